"""How hard the automatic tolerance tries, beyond what it promises."""

import math

from .._model.problem import Problem
from .evidence.progress import Progress
from .iterate import PreviousCall
from .options import Options

_EXTRA_ITERATIONS = 200
#: Up to this many primal and dual entries, a call may spend the `spare_work` of its options.
#: The overhead of an iteration counts as `_OVERHEAD` entries.
SMALL_SIZE = 4096
_OVERHEAD = 2000
#: An input is near the last if it moved by less than this part of ``norm(y - x)``.
_NEARBY = 0.1
#: Where there is no bound, we aim as if the error were this many times the residual.
_ASSUMED_CONDITION = 1e3
#: A step of the proximal point method tries for its own tolerance for this many times the
#: iterations of the first step, and at least `_CHAIN_ITERATIONS`.
_CHAIN_FACTOR = 6
_CHAIN_ITERATIONS = 1000
#: Errors that fall like the step's number to this power have a finite sum.
_SUMMABLE = 1.1


class Effort:
    """The effort of one run. With a given `rtol` it adds and spares nothing."""

    def __init__(self, problem: Problem, options: Options, previous: PreviousCall) -> None:
        self._form = problem.form
        self._options = options
        self._previous = previous
        self._met_at: int | None = None

    def allowance(self, progress: Progress, done: int, at_floor: bool) -> float:
        """Return the error that a step of the proximal point method may settle for by now."""
        chain = self._previous.chain
        if chain is None or self._options.rtol is not None:
            return 0.0
        late = at_floor or done >= max(_CHAIN_FACTOR * chain.niter, _CHAIN_ITERATIONS)
        # The exact steps of that method never grow, but a computed one may, by its own error.
        error = progress.bound or (progress.rounding_error if progress.at_rounding else 0.0)
        if not late or progress.displacement > self._previous.displacement + error:
            return 0.0
        return float(chain.tolerance / (chain.length + 1) ** _SUMMABLE)

    def is_enough(self, progress: Progress, run: int) -> bool:
        """Say whether to stop, now that the tolerance is met."""
        if self._options.rtol is not None:
            return True
        self._met_at = run if self._met_at is None else self._met_at
        form = self._form
        moved = self._previous.moved
        aim = self._options.atol
        extra = _EXTRA_ITERATIONS
        if form.size <= SMALL_SIZE:
            # Calls with nearby inputs hand their progress on, so each needs less.
            if moved is None or moved >= _NEARBY * progress.displacement:
                extra = max(self._options.spare_work // (form.size + _OVERHEAD), extra)
        elif form.has_duality_gap or progress.bound is None:
            # An outer solver needs the error to be below its own step.
            aim += moved or math.inf
        error = progress.bound
        if error is None:
            error = _ASSUMED_CONDITION * progress.measured.watched.norm
        return error <= aim or run - self._met_at >= extra
