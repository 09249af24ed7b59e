"""Balancing the primal step and the dual ones by how far each variable has moved.

The bound on the iteration's error is least if ``tau`` is the distance that ``x`` has to go, over
that of the duals. The recent moves stand in for these distances (Applegate et al., 2021).
"""

import math

from ...iterate import StepSizes

#: The first step is this part of the problem's own.
_FIRST = 0.1
#: The kernel settles its duals within each step, so their moves count this many times less.
_INNER_DISCOUNT = 60
#: A short step makes the recent moves of ``x`` short too, and could shrink without end. So it stays
#: above this part of the ratio of all moves so far.
_FLOOR = 0.5
_MOST_CHANGE = 10.0
_COASTING_CHANGE = 1.5
#: No block gets less than this part of an equal share of the dual steps.
_LEAST_SHARE = 0.1


def first_steps(tau: float, count: int) -> StepSizes:
    return StepSizes(_FIRST * tau, (1 / max(count, 1),) * count)


class Balancer:
    def __init__(self, steps: StepSizes) -> None:
        self.steps = steps
        self._primal_path = 0.0
        self._dual_path = 0.0

    def lengthen(self) -> None:
        self.steps = self.steps._replace(tau=_MOST_CHANGE * self.steps.tau)

    def rebalance(
        self, primal: float, outer: list[float], inner: list[float], coasting: bool
    ) -> None:
        """Take in the move of ``x``, and that of each dual times the norm of its operator.

        If ``x`` may be `coasting` on a dual that lags behind, a longer step would fling it away.
        """
        tau, shares = self.steps
        dual = sum(outer) + sum(inner) / _INNER_DISCOUNT
        if not (primal or dual):
            return
        self._primal_path += primal
        self._dual_path += dual
        wanted = math.inf
        if dual:
            wanted = max(primal / dual, _FLOOR * self._primal_path / self._dual_path)
        tau *= min(
            max(math.sqrt(wanted / tau), 1 / _MOST_CHANGE),
            _COASTING_CHANGE if coasting else _MOST_CHANGE,
        )
        if total := sum(outer):
            least = _LEAST_SHARE / len(outer)
            pairs = zip(shares, outer, strict=True)
            mixed = [max(math.sqrt(share * move / total), least) for share, move in pairs]
            shares = tuple(share / sum(mixed) for share in mixed)
        self.steps = StepSizes(tau, shares)
