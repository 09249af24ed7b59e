"""Reading PyLops and SciPy operators and matrices into trees of nodes."""

from .tree import forward_gradient, is_distributed, is_operator, read_operator

__all__ = ["forward_gradient", "is_distributed", "is_operator", "read_operator"]
