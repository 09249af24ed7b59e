"""The step of one block's dual, through the products of its operator."""

import math

from ...._backends.arrays import Array
from ...._model.formulation import Block
from . import tuning


class DualStep:
    """A block that takes a dual step. Its dual is ``mu * u``.

    Attributes
    ----------
    z, residual, output : array
        The point of the last step of a run, its ``C x + b - z``, and its ``u`` before relaxation.
    force : float
        The norm of ``C'u`` before that step.
    """

    def __init__(self, block: Block, dual: Array) -> None:
        self.block = block
        self.products = block.map.prepared()
        self.u = self.output = self.z = self.residual = dual
        self.mu = 1.0
        self.force = 0.0
        self._radial_gain = 0.0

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

    def length(self, change: Array) -> float:
        """Return the norm of a change of the dual. A part that has a longer step counts less."""
        space = self.block.map.range
        square = space.dot(change, change)
        if self._radial_gain and (size := space.norm(self.u)):
            along = space.dot(self.u, change) / size
            square -= along**2 * self._radial_gain / (1 + self._radial_gain)
        return math.sqrt(square)

    def take(self, x: Array, relaxation: float, last: bool) -> None:
        block = self.block
        c = self.products.forward(x)
        c = c if block.offset is None else c + block.offset
        a = self.u + c
        z = block.function.prox(a, 1 / self.mu).astype(c.dtype, copy=False)
        residual = c - z
        if last:
            self.z, self.residual, self.output = z.copy(), residual, a - z
        space = block.map.range
        if self._radial_gain and (square := space.dot(self.u, self.u)):
            change = relaxation * self._radial_gain * space.dot(self.u, residual) / square
            most = tuning.FITTED.most_radial_change
            self.u *= 1 + min(max(change, -most), most)
        self.u += relaxation * residual
