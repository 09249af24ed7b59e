"""Minimising by primal-dual steps that spend one pair of products on each costly operator."""

from .method import Splitting

__all__ = ["Splitting"]
