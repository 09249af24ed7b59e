"""The step of one block's dual, through the products of its operator."""

import math

import numpy as np

from ...._backends.arrays import Array, Values
from ...._model.formulation import Block
from ...._model.functions.base import Function
from ...._model.functions.calculus import Shifted
from ...._model.functions.parts import PenaltyKind
from ...._model.functions.sets import Ball
from . import tuning
from .dual_filter import DualFilter


def _radius(f: Function) -> float:
    """Return the radius of a ball, or 0 for any other function."""
    if isinstance(f, Shifted):
        return _radius(f.f) / abs(f.scale)
    return f.radius if isinstance(f, Ball) else 0.0


class DualStep:
    """A block that takes a dual step. Its dual is ``mu * u``.

    Attributes
    ----------
    z, residual, output : array
        The point of the last step of a run, its ``C x + b - z``, and its ``u`` before relaxation.
    force : float
        The norm of ``C'u`` before that step.
    load : float
        That of its `DualFilter`, or 1 without one.
    most_momentum : float
        The most relaxation that suits the step, less 1.
    """

    def __init__(self, block: Block, dual: Array, may_filter: bool) -> None:
        self.block = block
        self.products = block.map.prepared()
        self.u = self.output = self.z = self.residual = dual
        self.mu = 1.0
        self.force = 0.0
        self.load = 1.0
        self.most_momentum = math.inf
        self._radial_gain = 0.0
        self._filter: DualFilter | None = None
        self._radius = self._weight = 0.0
        self._shares: Values = 1.0
        linear = block.map
        # A filter would magnify the mismatch of an adjoint.
        suits = may_filter and linear.check_adjoint and linear.norm and not linear.tight
        on_numpy = linear.xp.ndarray is np.ndarray and linear.domain.alone and linear.range.alone
        if suits and on_numpy and dual.size >= tuning.FITTED.fewest_rows:
            part = block.function.only_part(dual.size)
            self._radius = _radius(block.function)
            if part.kind is PenaltyKind.SQUARE and np.any(part.weight):
                self._weight = float(np.max(part.weight))
                self._shares = part.weight / self._weight

    def _slope(self, u: Array) -> float:
        """Return the slope of the prox where it leaves this dual, or 1 if that is not known."""
        # Along its surface, a ball acts as a square whose weight grows with the dual.
        if self._radius:
            return self._radius / (self._radius + self.block.map.range.norm(u))
        return self.mu / (self.mu + self._weight)

    def _choose_filter(self) -> None:
        """Take up the filter if it lengthens the step enough. A short step gains nothing."""
        fitted = tuning.FITTED
        slope = self._slope(self.u)
        # Before the first step, no force is known.
        most = fitted.most_load * (fitted.late_share if self.force else 1)

        def pays(load: float) -> bool:
            return slope + (1 - slope) * load < most

        if pays(fitted.best_load):
            found = DualFilter.of(self.block.map, self._shares)
            if pays(found.load):
                self._filter = found
                self.load = found.load
                self.most_momentum = fitted.filtered_momentum

    def back_off(self) -> None:
        """Shorten the step if the residual, which has grown, shows it to be too long."""
        if self._filter:
            self._filter.back_off(self.products, self.residual)
        else:
            self.block.map.back_off(self.residual)

    def set_step(self, mu: float, radial: bool) -> None:
        """Set the step, which may be `radial`: longer along the dual of a ball or a similar set.

        The conjugate of a constraint is linear along ``u``, so only ``C'u`` corrects the length of
        ``u``. That is slow where ``C'u`` is small, as for the residual of a fit to noisy data. The
        metric ``mu (I + gain uu'/u'u)`` mends it, and is scaled to the norm that ``mu`` had.
        """
        linear = self.block.map
        self._radial_gain = 0.0
        f = self.block.function
        if radial and f.indicator and not f.separable and self.force:
            fitted = tuning.FITTED
            seen = (self.force / max(linear.norm * linear.range.norm(self.u), self.force)) ** 2
            gain = fitted.radial_share * (1 - seen)
            self._radial_gain = gain / max(seen, gain / fitted.most_radial_gain)
            mu /= 1 + self._radial_gain * seen
        self.u = self.u * (self.mu / mu)
        self.mu = mu
        if not self._filter:
            self._choose_filter()

    def length(self, change: Array) -> float:
        """Return the norm of a change of the dual. A part that has a longer step counts less."""
        space = self.block.map.range
        weighted = self._filter.weighted if self._filter else lambda v: v
        square = space.dot(change, weighted(change))
        if (gain := self._radial_gain) and (size := space.norm(self.u)):
            unit = self.u / size
            pull = weighted(unit)
            square -= gain * space.dot(pull, change) ** 2 / (1 + gain * space.dot(pull, unit))
        return math.sqrt(square)

    def take(self, x: Array, relaxation: float, last: bool) -> None:
        block = self.block
        # The last run's go first, to keep the peak memory down.
        self.output = self.z = self.residual = self.u
        c = self.products.forward(x)
        c = c if block.offset is None else c + block.offset
        a = self.u + c
        z = block.function.prox(a, 1 / self.mu).astype(c.dtype, copy=False)
        residual = c - z
        del c
        if last:
            self.z, self.residual, self.output = z.copy(), residual, a - z
        space = block.map.range
        if self._radial_gain and (square := space.dot(self.u, self.u)):
            change = relaxation * self._radial_gain * space.dot(self.u, residual) / square
            most = tuning.FITTED.most_radial_change
            self.u *= 1 + min(max(change, -most), most)
        if self._filter:
            residual = self._filter.step(residual, self._slope(a - z if self._radius else a))
        self.u += relaxation * residual
