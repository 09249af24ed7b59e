"""A minimisation of squares alone is a linear system, which conjugate gradients solve."""

from .method import LeastSquares

__all__ = ["LeastSquares"]
