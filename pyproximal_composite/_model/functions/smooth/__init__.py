"""A convex function that is known by the user's value and gradient. Its prox is solved for."""

from .function import Smooth
from .oracle import Oracle

__all__ = ["Oracle", "Smooth"]
