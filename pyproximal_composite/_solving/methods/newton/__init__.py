"""Interior-point and active-set steps, for entrywise functions of an explicit operator."""

from .lifting import LiftedNewton
from .method import Newton

__all__ = ["LiftedNewton", "Newton"]
