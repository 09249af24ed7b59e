"""Balancing the primal and the dual steps by the errors that a check finds.

Each check comes later than the last, so the iteration keeps its convergence.
"""

import math

from ...._model.problem import Problem
from ...iterate import Balance
from . import tuning
from .measuring import Check
from .metrics import Metric
from .steps import Pace

#: The dual step stays within this factor of 1. Without data, 1 is no more than a guess.
_RANGE = {True: 1e9, False: 1e100}


class Balancer:
    def __init__(self, problem: Problem, metric: Metric, start: Balance) -> None:
        self._has_data = problem.form.spec.has_quadratic
        self._metric = metric
        self.dual_step_scale = start.dual_step_scale
        self.shares = start.shares
        #: How many times heavier the primal metric is than it should need to be.
        self.safety_factor = 1.0
        self._g_step = 1.0

    def pace(self, slowdown: float = 1.0) -> Pace:
        fitted = tuning.FITTED
        scale = self.dual_step_scale / slowdown
        momentum = fitted.momentum if self._has_data else fitted.momentum_without_data
        # Without a quadratic term, a dual of g takes the last share.
        g_step = scale * self.shares[-1] if self.shares else self._g_step
        return Pace(scale, self.safety_factor * scale, momentum, g_step, self.shares)

    def rebalance(self, found: Check, g_share: float | None) -> None:
        """`g_share` is the norm of the subgradient of ``g``, over that of ``y - x``."""
        fitted = tuning.FITTED
        ratio = self._metric.error_ratio * found.dual_error / (found.primal_error or 1e-300)
        change = min(max(ratio**self._metric.gain, 1 / fitted.most_change), fitted.most_change)
        most = _RANGE[self._has_data]
        # For a smooth f both errors measure the error of x, and their ratio says nothing.
        least = max(fitted.least_spectral_share * self._metric.natural_scale(found.duals), 1 / most)
        self.dual_step_scale = min(max(self.dual_step_scale * change, least), most)
        if g_share is not None:
            root = math.sqrt(self.dual_step_scale)
            most_share = max(fitted.most_g_share * root, 1.0)
            self._g_step = 1 + fitted.g_step * min(g_share, most_share) * root
        if total := sum(found.block_errors):
            equal = 1 / len(found.block_errors)
            shares = self.shares or [equal] * len(found.block_errors)
            pairs = zip(shares, found.block_errors, strict=True)
            mixed = [max(math.sqrt(s * e / total), fitted.least_share * equal) for s, e in pairs]
            self.shares = tuple(share / sum(mixed) for share in mixed)
