"""What one call leaves for the next."""

import math
from typing import NamedTuple

from .._backends.arrays import Array, DType
from .._model.problem import Problem
from .driver import Outcome
from .iterate import Chain, Iterate, PreviousCall
from .methods.base import Method
from .options import Options

_SAMPLES = 2**14
#: After a larger change of scale, the old dual's rounding errors would swamp the new one.
_SCALE_CHANGE = 1e4
#: Within this factor of the last step, the last primal point is still a good start.
_SIMILAR_STEP = 3


class Trace(NamedTuple):
    """How an iterative solve went, with samples of its input and output in place of copies."""

    stride: int
    y: Array
    x: Array
    facts: PreviousCall
    #: Its error, if that was an estimate.
    estimate: float | None


def trace_of(
    problem: Problem, outcome: Outcome, dtype: DType, options: Options, previous: PreviousCall
) -> Trace:
    progress = outcome.progress
    criteria = outcome.criteria
    converged = outcome.status == "converged"
    stride = problem.y.size // _SAMPLES + 1
    while math.gcd(stride, problem.y.size) > 1:
        stride += 1
    y = problem.y[::stride].copy()
    x = outcome.x[::stride].astype(dtype).astype(y.dtype)
    tolerance = options.tolerance(progress.scale)
    first = Chain(0, tolerance, outcome.niter, progress.measured.watched.cold)
    facts = PreviousCall(
        niter=0 if previous.moved is None else outcome.niter,
        displacement=progress.displacement,
        chain=(previous.chain or first) if converged else None,
        test_length=criteria.estimate.test_length if criteria.estimate else 0,
    )
    estimated = converged and criteria.name == "estimate" and isinstance(problem.tau, float)
    return Trace(stride, y, x, facts, criteria.error if estimated else None)


def _kind_of(problem: Problem) -> object:
    spec = problem.form.spec
    return spec.xp.ndarray, spec.dtype.kind, problem.y.size, spec.has_quadratic


class WarmStart(NamedTuple):
    iterate: Iterate
    method: type[Method]
    #: The library, the field and the size of the input, and whether it counts.
    kind: object
    y_norm: float
    tau: float
    #: None after an exact method, which has no time to leave one.
    trace: Trace | None = None
    #: Whether the functions and operators are still the same.
    same_model: bool = True
    #: What is left of the trace without it. See `PreviousCall`.
    test_length: int = 0

    @classmethod
    def after(
        cls, problem: Problem, iterate: Iterate, method: type[Method], trace: Trace | None = None
    ) -> "WarmStart":
        return cls(iterate, method, _kind_of(problem), problem.y_norm, problem.largest_tau, trace)

    def without_input(self) -> "WarmStart":
        if self.trace is None:
            return self
        return self._replace(trace=None, test_length=self.trace.facts.test_length)

    def suits(self, problem: Problem) -> bool:
        duals = self.iterate.duals
        fits = (
            self.kind == _kind_of(problem)
            and [v.size for v in duals] == [b.map.node.shape[0] for b in problem.blocks]
            # The user can reach the duals through the last result, and may have changed them.
            and all(math.isfinite(abs(complex(v.sum()))) for v in duals)
            and self.y_norm <= _SCALE_CHANGE * problem.y_norm
            and problem.largest_tau <= _SCALE_CHANGE * self.tau
        )
        return not problem.space.any(not fits)

    def start(self, problem: Problem) -> Iterate:
        """Return the duals, and the primal point if they do not fix it or the step is similar."""
        similar = 1 / _SIMILAR_STEP < problem.largest_tau / self.tau < _SIMILAR_STEP
        duals = list(self.iterate.duals)
        if (similar and self.same_model) or not problem.form.spec.is_definite:
            return self.iterate._replace(duals=duals)
        return Iterate(duals)

    def previous_call(self, problem: Problem) -> PreviousCall:
        if self.trace is None:
            return PreviousCall(self.method, test_length=self.test_length)
        stride, last_y, last_x, facts, estimate = self.trace
        space = problem.space

        def distance(whole: Array, sample: Array) -> float:
            return math.sqrt(stride) * space.norm(whole[::stride] - sample)

        moved = distance(problem.y, last_y)
        own_output = facts.chain is not None and distance(problem.y, last_x) == 0
        chain = None
        if facts.chain and own_output and problem.largest_tau == self.tau:
            chain = facts.chain._replace(length=facts.chain.length + 1)
        facts = facts._replace(method=self.method, moved=moved, own_output=own_output, chain=chain)
        if estimate is None or not self.same_model or not isinstance(problem.tau, float):
            return facts
        # A resolvent moves no further than its input, or than y - x times the change of tau.
        known = estimate + moved + abs(1 - problem.tau / self.tau) * facts.displacement
        return facts._replace(error_of=lambda x: known + distance(x, last_x))
