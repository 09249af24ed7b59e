"""Convex functions in the form that the methods use: exact proxes and honest values."""
