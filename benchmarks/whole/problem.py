"""A reconstruction under total variation, as plain data that any solver can read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pyproximal as pp

from pyproximal_composite import Poisson, SumCompositeProx, TotalVariation

from .cache import digest


class Blur(NamedTuple):
    """A convolution with a black border, of whose output these pixels are `kept`."""

    kernel: np.ndarray
    kept: tuple[slice, slice] = np.s_[:, :]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``misfit(Ax) + weight * TV(x)`` over ``x >= lower``."""

    A: Any
    data: np.ndarray
    #: Rows and columns, and then the colours if there are any.
    dims: tuple[int, ...]
    weight: float
    misfit: Literal["squares", "absolute", "Poisson", "ball"] = "squares"
    radius: float | None = None
    lower: float | None = None
    isotropic: bool = True
    periodic: bool = False
    #: The pixels on which errors are measured, if not all.
    seen: np.ndarray | None = None
    #: What the data were made from, and the standard deviation of their noise if it is Gaussian.
    truth: np.ndarray | None = None
    noise: float | None = None
    #: Only a specialist is told what `A` is: a blur, or these samples of an FFT.
    blur: Blur | None = None
    samples: np.ndarray | None = None

    def prior(self) -> TotalVariation:
        return TotalVariation(
            self.dims,
            self.weight,
            channel_axis=2 if len(self.dims) == 3 else None,
            isotropic=self.isotropic,
            periodic=self.periodic,
            lower=self.lower,
        )

    def statement(self, **options: Any) -> SumCompositeProx:
        """Return a new operator, which has yet to read the problem."""
        misfit = {
            "squares": lambda: pp.L2(b=self.data),
            "absolute": lambda: pp.L1(g=self.data),
            "Poisson": lambda: Poisson(self.data),
            "ball": lambda: pp.EuclideanBall(self.data, self.radius),
        }[self.misfit]()
        return SumCompositeProx(self.prior(), misfit, self.A, **options)

    @cached_property
    def norm(self) -> float:
        """The norm of `A`, which a peer is given for nothing."""
        x = np.random.default_rng(0).standard_normal(self.A.shape[1])
        for _ in range(40):
            x = self.A.rmatvec(self.A.matvec(x / np.linalg.norm(x)))
        return float(np.linalg.norm(x)) ** 0.5

    def dual_step(self, v: np.ndarray, step: float) -> np.ndarray:
        """Return the prox of the misfit's conjugate, with no help from the package."""
        if self.misfit == "Poisson":
            return (1 + v - np.sqrt((v - 1) ** 2 + 4 * step * self.data)) / 2
        v = v - step * self.data
        if self.misfit == "squares":
            return v / (1 + step)
        if self.misfit == "absolute":
            return np.clip(v, -1, 1)
        return v * (1 - step * self.radius / max(np.linalg.norm(v), step * self.radius))

    def project(self, field: np.ndarray, radius: float) -> np.ndarray:
        """Project a pair of pictures onto the dual ball of the norm in total variation."""
        squares = field.real**2 + field.imag**2 if np.iscomplexobj(field) else field**2
        if self.isotropic:
            squares = squares[0] + squares[1]
            if len(self.dims) == 3:
                squares = squares.sum(axis=2, keepdims=True)
        return field * (radius / np.maximum(np.sqrt(squares), radius))

    @cached_property
    def key(self) -> str:
        """A name that changes with the problem. One product stands for the operator."""
        probe = self.A @ np.random.default_rng(0).standard_normal(self.A.shape[1])
        settings = self.dims, self.weight, self.misfit, self.radius, self.lower, self.isotropic
        rare = [self.periodic, self.seen] if self.periodic or self.seen is not None else []
        return digest([probe, self.data, settings, *rare])
