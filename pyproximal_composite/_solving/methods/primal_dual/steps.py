"""The relaxed primal-dual iteration of Chambolle and Pock.

With the weights ``W`` of the data, which may be 0, and a metric ``M``, one iteration is::

    x+ = x - inv(M) (W (x - y) + tau C'v),    v+ = prox(v + mu (C (2 x+ - x) + b)),

and then both are over-relaxed. `dual_step_scale` multiplies ``mu``. ``M - W`` is
`primal_metric_scale` times a bound on ``tau mu C'C`` for the unscaled ``mu``. A diagonal ``M``
takes the prox of ``g`` along. A spectral one gives ``g`` a dual of its own, which makes it ADMM.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from ...._backends.arrays import Array
from ..base import Run
from .dual_steps import DualStep


class Pace(NamedTuple):
    dual_step_scale: float
    primal_metric_scale: float
    #: The relaxation, less 1.
    momentum: float
    #: The step of the dual of ``g``.
    g_step: float
    #: The part of the dual step for each block that takes one. Without any, they share equally.
    shares: tuple[float, ...]


class State(NamedTuple):
    x: Array
    #: ``tau`` times the dual of ``g``, if it has one.
    s: Array | None
    duals: list[Array]


class LastStep(NamedTuple):
    """The norms that tell how far a minimisation is from rest, in the units of ``x``."""

    move: float
    #: How far the primal step missed its own conditions.
    residual: float
    #: The largest force on ``x`` that is known, times the primal step.
    force: float
    #: That step times the subgradient of ``g``, if it is at hand.
    subgradient: Array | None = None


class SpectralMove(NamedTuple):
    """The last move of ``x`` and where it ended, before its relaxation and the prox of ``g``."""

    move: Array
    end: Array


class Steps(ABC):
    """The iterations of one run.

    Attributes
    ----------
    dual_steps : mapping
        The blocks whose dual steps go through their products, by their index.
    groups : list of list of int
        The blocks that take each part of the dual step.
    """

    #: About how many iterations a measurement by products costs.
    measurement = 3
    dual_steps: Mapping[int, DualStep] = MappingProxyType({})
    groups: Sequence[Sequence[int]] = ()

    @abstractmethod
    def begin(self, x: Array, duals: list[Array] | None) -> None: ...

    @abstractmethod
    def run(self, count: int, pace: Pace, run: Run) -> None:
        """Take `count` iterations, and announce them as those of the `run`."""

    @abstractmethod
    def state(self) -> State:
        """Return the last outputs, before their relaxation. No later step changes them."""

    def first_gain(self, pace: Pace) -> float:
        """Return a factor on the dual step of a cold start, which would have this `pace`."""
        return 1.0

    def point(self) -> Array:
        """Return the ``x`` of `state`. The next step may overwrite it."""
        return self.state().x

    def dual_of_g(self) -> Array | None:
        """Return the ``s`` of `state`."""
        return self.state().s

    def last_step(self, pace: Pace) -> LastStep:
        """Describe it. Only the steps of a minimisation can."""
        raise NotImplementedError

    def spectral_move(self) -> SpectralMove:
        """Return it, if the metric is spectral."""
        raise NotImplementedError

    def blame(self) -> None:
        """Raise an error that names the source of a NaN in the last step."""
        raise ValueError("the iteration has overflowed. Rescale the problem")

    def polished(self, duals: list[Array]) -> list[Array]:
        """Return duals with a smaller gap, if such are cheap to get."""
        return duals

    @property
    def inner_cycles(self) -> int:
        """The length of the inner iteration of the primal step, if it has one."""
        return 0

    def hold(self, inner_cycles: int) -> None:  # noqa: B027
        """Give each inner iteration this length, whatever its error."""

    def refine(self) -> None:  # noqa: B027
        """Go on in the full precision."""
