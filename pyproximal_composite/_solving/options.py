"""The keyword options of the two classes, checked."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyproximal_composite._backends.arrays import Space
from pyproximal_composite._reading.inputs import count, number


@dataclass
class Options:
    """Settings of one solve. `CompositeProx` documents each."""

    rtol: float | None = None
    atol: float = 0.0
    niter: int | None = None
    method: str = "auto"
    mu: float | None = None
    alpha: float | Callable[[int], float] | None = None
    warm: bool = True
    check_adjoint: bool = True
    callback: Callable[[Any], object] | None = None
    show: bool = False

    def __post_init__(self) -> None:
        self.atol = number(self.atol, "atol", zero=True)
        if self.rtol is not None:
            self.rtol = number(self.rtol, "rtol", zero=True)
        if self.niter is not None:
            self.niter = count(self.niter, "niter")
        if self.mu is not None:
            self.mu = number(self.mu, "mu")
        if self.alpha is not None and not callable(self.alpha):
            self.alpha = number(self.alpha, "alpha")
            if self.alpha > 1:
                raise ValueError(f"alpha must be in (0, 1], got {self.alpha}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {type(self.callback).__name__}")
        for name in ("warm", "check_adjoint", "show"):
            if not isinstance(getattr(self, name), int | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.method != "km" and (self.mu is not None or self.alpha is not None):
            raise ValueError(f'mu and alpha belong to method="km", but method is {self.method!r}')

    def check_shared(self, space: Space) -> None:
        """Refuse settings that would take the ranks down different branches."""
        if space.ranks > 1:
            settings = self.rtol, self.atol, self.niter, self.method, self.warm, self.check_adjoint
            digest = zlib.crc32(repr(settings).encode())
            if space.max(digest) != -space.max(-digest):
                raise ValueError("rtol, atol, niter, method and warm must be the same on all ranks")

    @property
    def fixed_budget(self) -> bool:
        return self.rtol == 0 and self.atol == 0 and self.niter is not None
