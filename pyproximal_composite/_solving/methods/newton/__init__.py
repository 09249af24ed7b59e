"""Interior-point and active-set steps, for entrywise functions of an explicit operator."""

from .method import Newton

__all__ = ["Newton"]
