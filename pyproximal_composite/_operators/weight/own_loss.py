"""What the score needs to know of a loss that is the user's own code."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._backends.arrays import Array
from ..._model.functions.base import Function
from .tuning import FITTED

#: A prox whose step is so many times the typical one all but minimises.
_LONG = 1e6


class OwnLoss:
    """The loss `f`, examined from the arguments of a rough `fit` and of a `flat` one.

    Attributes
    ----------
    least : float
        About its least value. A likelihood may carry any constant, which no score should.
    """

    def __init__(self, f: Function, fit: Array, flat: Array) -> None:
        self._f = f
        best = f.prox(fit, _LONG * self._step_between(fit, flat))
        self.least = f.value(best)
        self._step = self._step_between(best, np.full_like(best, best.mean()))

    def _step_between(self, first: Array, second: Array) -> float:
        """Return the inverse of the curvature that the two values suggest."""
        f = self._f
        rise = abs(f.value(f.nearest(first)) - f.value(f.nearest(second)))
        return float(np.linalg.norm(first - second) ** 2 / (rise or 1.0)) or 1.0

    def inside(self, z: Array) -> Array:
        """Return `z`, with any entry that is outside the domain moved a little way into it."""
        is_inside = self._f.nearest(z) == z
        if is_inside.all():
            return z
        return np.where(is_inside, z, self._f.prox(z, self._step / FITTED.curvature_range))

    def gains(self, z: Array) -> Array:
        """Return the inverse curvature of each entry's loss near its minimum, up to a factor.

        That of one datum varies with its noise, so data whose fit `z` is alike share their mean.
        """
        f = self._f
        if not f.separable or np.iscomplexobj(z):
            return np.ones(z.size)
        step = FITTED.curvature_range * self._step
        nudge = 1e-4 * (abs(z).mean() or 1.0)
        slopes = (f.prox(z + nudge, step) - f.prox(z, step)) / nudge
        order = np.argsort(z)
        window = max(z.size // FITTED.alike, FITTED.alike)
        gains = np.empty_like(slopes)
        gains[order] = uniform_filter1d(slopes[order], window)
        return np.asarray(np.maximum(gains, 0))
