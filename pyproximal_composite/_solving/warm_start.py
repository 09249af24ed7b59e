"""What one call hands to the next."""

import copy
import math
from typing import NamedTuple

from .._backends.arrays import Array, DType
from .._model.problem import Problem, Resumption
from .driver import Outcome
from .evidence.estimate import Inheritance
from .stopping import History, Tolerance

_SAMPLES = 2**14
#: After a larger change of scale, the old dual's rounding errors would swamp the new one.
_SCALE_CHANGE = 1e4
#: Step ``k`` of the proximal point method may have the first step's tolerance over ``k`` to this
#: power. Any power above 1 makes the errors summable, so that the method converges.
_DECAY = 1.1
#: It must first try for its own tolerance, for this many times the first step's iterations and
#: for at least `_LEAST_PATIENCE`.
_PATIENCE = 6
_LEAST_PATIENCE = 1000


class Chain(NamedTuple):
    """Calls that each take the last one's output as their input, and facts of the first."""

    length: int
    target: float
    niter: int
    cold_residual: float


class Start:
    """The last duals, which are all that an exact method has time to leave."""

    def __init__(self, problem: Problem, duals: list[Array], method: str) -> None:
        self.duals = duals
        self.method = method
        self._kind = (problem.form.spec.xp.ndarray, problem.y.dtype.kind)
        self._size = problem.y.size
        self._y_norm = problem.y_norm
        self._tau = problem.largest_tau

    def suits(self, problem: Problem) -> bool:
        fits = (
            self._kind == (problem.form.spec.xp.ndarray, problem.y.dtype.kind)
            and self._size == problem.y.size
            and [v.size for v in self.duals] == [b.map.node.shape[0] for b in problem.blocks]
            # The user can reach the duals through the last result, and may have changed them.
            and all(math.isfinite(abs(complex(v.sum()))) for v in self.duals)
            and self._y_norm <= _SCALE_CHANGE * problem.y_norm
            and problem.largest_tau <= _SCALE_CHANGE * self._tau
        )
        return not problem.space.any(not fits)

    def resumption(self, problem: Problem) -> Resumption | None:
        return None

    def for_another_problem(self) -> "Start":
        """Return this start for a problem that has changed, so that its old error means nothing."""
        return self

    def history(self, problem: Problem) -> tuple[History, Chain | None]:
        """Return what the last call tells of this one, and the chain that this one continues."""
        return History(), None


class WarmStart(Start):
    """The same with samples of the last input and output, which take less memory than copies."""

    def __init__(
        self,
        problem: Problem,
        outcome: Outcome,
        dtype: DType,
        rule: Tolerance,
        chain: Chain | None,
        history: History,
    ) -> None:
        progress = outcome.progress
        converged = outcome.status == "converged"
        super().__init__(problem, outcome.duals, outcome.method)
        self._niter = 0 if history.moved is None else outcome.niter
        self._stride = self._size // _SAMPLES + 1
        while math.gcd(self._stride, self._size) > 1:
            self._stride += 1
        self._y = problem.y[:: self._stride].copy()
        self._x = progress.x[:: self._stride].astype(dtype).astype(self._y.dtype)
        self._displacement = progress.displacement
        self._resumption = outcome.resumption
        self._same_problem = True
        estimated = converged and rule.criterion == "estimate" and isinstance(problem.tau, float)
        self._estimate = rule.error if estimated else None
        self._duration = rule.estimate.duration if rule.estimate else 0
        first = Chain(0, rule.target(progress), outcome.niter, progress.cold_residual)
        self._chain = (chain or first) if converged else None

    def resumption(self, problem: Problem) -> Resumption | None:
        """Return the last point, if it fills gaps or if the step is much the same."""
        similar = self._same_problem and 1 / 3 < problem.largest_tau / self._tau < 3
        return self._resumption if similar or problem.missing is not None else None

    def for_another_problem(self) -> Start:
        other = copy.copy(self)
        other._estimate = None
        other._same_problem = False
        return other

    def history(self, problem: Problem) -> tuple[History, Chain | None]:
        stride = self._stride
        space = problem.space
        last_x = self._x

        def distance(whole: Array, sample: Array) -> float:
            return math.sqrt(stride) * space.norm(whole[::stride] - sample)

        moved = distance(problem.y, self._y)
        inheritance = Inheritance(self._duration)
        if self._estimate is not None and isinstance(problem.tau, float):
            # A resolvent moves no further than its input, or than y - x times the change of tau.
            known = self._estimate + moved + abs(1 - problem.tau / self._tau) * self._displacement
            inheritance = inheritance._replace(error_of=lambda x: known + distance(x, last_x))
        history = History(moved, self._niter, inheritance)
        if self._chain is None or distance(problem.y, last_x) > 0:
            return history, None
        history = history._replace(own_output=True)
        if problem.largest_tau != self._tau:
            return history, None
        chain = self._chain._replace(length=self._chain.length + 1)
        history = history._replace(
            inheritance=inheritance._replace(cold_residual=chain.cold_residual),
            step=self._displacement,
            allowance=chain.target / (chain.length + 1) ** _DECAY,
            patience=max(_PATIENCE * chain.niter, _LEAST_PATIENCE),
        )
        return history, chain
