"""Balancing the primal and the dual step by the two errors."""

import math

from .measuring import Check
from .metrics import Metric
from .steps import Pace

_MOMENTUM = 0.8
#: The dual step follows the ratio of the two errors to this power, by at most this factor.
#: Each check comes later than the last, so the iteration keeps its convergence.
_GAIN = 0.25
_MOST_CHANGE = 3.0
_LEAST_SCALE = 1e-9
_MOST_SCALE = 1e9
#: The dual of ``g`` gets a longer step, by this factor, as its share of ``y - x`` grows.
_G_STEP = 0.7


class StepBalancer:
    def __init__(self, metric: Metric, dual_step_scale: float) -> None:
        self._metric = metric
        self.dual_step_scale = dual_step_scale
        #: How many times heavier the primal metric is than it should need to be.
        self.safety_factor = 1.0
        self._g_step = 1.0

    def pace(self, slowdown: float = 1.0) -> Pace:
        scale = self.dual_step_scale / slowdown
        return Pace(scale, self.safety_factor * scale, _MOMENTUM, self._g_step)

    def rebalance(self, found: Check, g_share: float | None) -> None:
        """`g_share` is the norm of the subgradient of ``g``, over that of ``y - x``."""
        ratio = self._metric.error_ratio * found.dual_error / (found.primal_error or 1e-300)
        change = min(max(ratio**_GAIN, 1 / _MOST_CHANGE), _MOST_CHANGE)
        # For a smooth f both errors measure the error of x, and their ratio says nothing.
        least = max(self._metric.natural_scale(found.duals) / _MOST_CHANGE, _LEAST_SCALE)
        self.dual_step_scale = min(max(self.dual_step_scale * change, least), _MOST_SCALE)
        if g_share is not None:
            self._g_step = 1 + _G_STEP * min(g_share, 1.0) * math.sqrt(self.dual_step_scale)
