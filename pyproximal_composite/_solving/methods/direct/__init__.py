"""Total variation along one axis, solved exactly in linear time."""

from .method import Direct

__all__ = ["Direct"]
