"""Relaxed primal-dual steps. The primal step is diagonal, spectral, or the prox of a kernel."""

from .method import Admm, PrimalDual
from .spectral import SpectralPrimalDual

__all__ = ["Admm", "PrimalDual", "SpectralPrimalDual"]
