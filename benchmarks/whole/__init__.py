"""Whole problems for `minimize`, their references, and the peers that solve them too."""
