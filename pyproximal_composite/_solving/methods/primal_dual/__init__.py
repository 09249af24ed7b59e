"""Relaxed primal-dual steps, with a diagonal metric for missing data or a spectral one."""

from .method import Admm, PrimalDual

__all__ = ["Admm", "PrimalDual"]
