"""The accelerated step for total variation and its kin, in one compiled kernel."""

from .method import Fused

__all__ = ["Fused"]
