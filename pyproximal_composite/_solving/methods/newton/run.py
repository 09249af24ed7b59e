"""One solve by Newton steps: the order in which they are tried, and the best point so far.

1. After a warm start, active-set steps begin from the last call's active rows.
2. Our own interior point and PIQP's follow, in the order that `Library` gives. Each only guesses
   the active rows, and active-set steps then finish from that guess.
3. If no point was exact, the best may still be the answer for bounds that are slightly moved.

The run ends as soon as a face gives a final point, or a dual proves that the set is empty.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import numpy as np
from scipy.linalg import LinAlgError

from ...._backends.arrays import EPS, Array
from ... import costs
from ...evidence.finish import UNMOVED
from ...evidence.measurement import Measurement
from ...evidence.progress import ROUNDING, Progress, assess
from ...iterate import Iterate
from ...options import Options
from ..base import Run
from ..matrices import length
from .active_set import active_set, distance_to_solved, drift_on_face, proves_infeasibility
from .library import guesses, solve_by_piqp
from .path import Path
from .program import Point, Program
from .systems import Factoring
from .tuning import FITTED

#: When PIQP is tried: before our own interior point, after it, or not at all.
Library = Literal["first", "last", "never"]

#: A dual that is within this part of a bound has been clipped to it, and rescaled since.
_ON_BOUND = 1e-12


def _is_final(progress: Progress) -> bool:
    """Say whether rounding leaves nothing to improve."""
    at_floor = progress.bound is not None and progress.bound <= FITTED.near_floor * progress.floor
    return progress.at_rounding or at_floor


def _merit(progress: Progress) -> float:
    return progress.measured.scaled_residual if progress.bound is None else progress.bound


class NewtonRun(Run):
    """Each iteration is one factorisation, or one call to PIQP.

    The methods that return an iterator yield after each iteration. `advance` stops resuming them
    once the run has ended, so they need not test that themselves.
    """

    def __init__(
        self, program: Program, options: Options, duals: list[Array], library: Library
    ) -> None:
        self._program = program
        self._library = library
        self._options = options
        #: The best point so far, and what is known of it.
        self._point = Point(np.zeros(program.A.shape[1]), np.zeros_like(program.e))
        self._progress = assess(program.measure(self._point))
        self._faces_by: Factoring = "quasidefinite" if library == "first" else "reduced"
        if self._has_hidden_work():
            duals = []
        self._ended = _is_final(self._progress)
        self._infeasible = False
        self._path: Path | None = None
        #: The sides of the final point, if it came from a face, and how that was factored.
        self._face: tuple[Array, Factoring] | None = None
        self._iterations = self._all_iterations(list(duals))

    def _has_hidden_work(self) -> bool:
        """If ``y`` misses the conditions by little more than rounding, judge ``x = y`` afresh."""
        rounding = EPS * self._program.problem.y_norm
        try:
            distance = distance_to_solved(self._program, self._faces_by)
        except LinAlgError:
            distance = math.inf
        if distance is None:
            return False
        hidden = distance > UNMOVED * rounding
        error = math.inf if hidden else 2 * distance + ROUNDING * rounding
        self._progress = assess(self._progress.measured._replace(solve_error=error))
        return hidden

    def _offer(self, point: Point, sensitivity: float = 0.0) -> bool:
        """Keep `point` if it is the best so far, or final. Say whether it is final."""
        measured = self._program.measure(point)
        assert measured.solve_error is not None
        progress = assess(measured._replace(solve_error=measured.solve_error + sensitivity))
        final = _is_final(progress)
        if final or (_merit(progress) < _merit(self._progress) and not _is_final(self._progress)):
            self._point = point
            self._progress = progress
        return final

    def _test_feasibility(self, point: Point, by: Factoring) -> None:
        with suppress(LinAlgError):
            if self._progress.bound is None and proves_infeasibility(self._program, point, by):
                self._infeasible = self._ended = True

    def _sides_of(self, p: Array) -> Array:
        """Return -1 or 1 for a dual on its lower or upper bound, and 0 for a free one."""
        near = _ON_BOUND * np.abs(p)
        sides: Array = (p + near >= self._program.high) * 1 - (p - near <= self._program.low)
        return sides

    def _settle_for_perturbation(self) -> None:
        """End the run if the best point is good enough as the answer for bounds that are near."""
        progress = self._progress
        error = self._program.perturbation_error(self._point)
        problem = self._program.problem
        scale = self._options.scale(problem, progress.displacement, lambda: progress.measured.x)
        if progress.bound is None and error <= self._options.tolerance(scale):
            self._progress = assess(progress.measured._replace(solve_error=error))
            self._ended = True

    def _all_iterations(self, duals: list[Array]) -> Iterator[None]:
        if duals:
            yield from self._warm_steps(duals)
        if self._library == "first":
            yield from self._library_steps()
        if not _is_final(self._progress):
            yield from self._follow_path(unreduced=False)
        # The normal equations square the condition number, so a second path avoids them.
        if not _is_final(self._progress) and not (self._path and self._path.interior.unreduced):
            yield from self._follow_path(unreduced=True)
        if not _is_final(self._progress) and self._library == "last":
            yield from self._library_steps()
        if not _is_final(self._progress):
            self._settle_for_perturbation()

    def _try_faces(self, start: Point, sides: Array, limit: int, by: Factoring) -> Iterator[None]:
        """Take up to `limit` active-set steps from these `sides`."""
        with suppress(LinAlgError):
            for point, sensitivity in active_set(self._program, start, sides, limit, by):
                if sensitivity is not None and self._offer(point, sensitivity):
                    self._ended = True
                    self._face = self._sides_of(point.p), by
                elif sensitivity is not None:
                    # Rows that contradict each other leave a residual, and get huge duals.
                    self._test_feasibility(point, by)
                yield

    def _warm_steps(self, duals: list[Array]) -> Iterator[None]:
        p = self._program.from_duals(duals)
        start = Point(-self._program.adjoint_term(p), p)
        limit = FITTED.finish_steps if self._library == "first" else FITTED.warm_steps
        return self._try_faces(start, self._sides_of(p), limit, self._faces_by)

    def _follow_path(self, unreduced: bool) -> Iterator[None]:
        with suppress(LinAlgError):
            path = self._path = Path(self._program, unreduced)
            while not path.is_over:
                merit = _merit(self._progress)
                path.step(self._progress.floor)
                interior = path.interior
                if path.duals_run_off:
                    self._test_feasibility(interior.point, path.factoring)
                is_final = path.is_worth_judging and self._offer(interior.point)
                yield
                path.review(_merit(self._progress) < merit / 2, is_final)
                if path.shows_face:
                    guess = interior.point, interior.sides()
                    yield from self._try_faces(*guess, FITTED.finish_steps, path.factoring)
            if not _is_final(self._progress):
                self._test_feasibility(path.interior.point, path.factoring)

    def _library_steps(self) -> Iterator[None]:
        program = self._program
        self._path = None
        size = program.first_step[1]
        with suppress(LinAlgError):
            for attempt, tolerance in enumerate(FITTED.tolerances):
                point = solve_by_piqp(program, size, tolerance)
                yield
                for sides in guesses(program, point):
                    yield from self._try_faces(point, sides, FITTED.finish_steps, "quasidefinite")
                self._offer(point)
                self._test_feasibility(point, "quasidefinite")
                if attempt == 0 and self._progress.bound is None:
                    yield from self._elastic_steps(size)
                if min(program.A.shape) > costs.PIVOTING_LARGEST:
                    self._settle_for_perturbation()
                    yield
                # Pivoting is slower, but resolves rows that are nearly dependent.
                sides = next(guesses(program, point))
                yield from self._try_faces(point, sides, FITTED.finish_steps, "unreduced")
                size = length(point.d) / math.sqrt(point.d.size) or size

    def _elastic_steps(self, size: float) -> Iterator[None]:
        """Replace the constraints by stiff penalties, whose dual nearly proves an empty set."""
        for softness in FITTED.softnesses:
            elastic = copy.copy(self._program)
            elastic.curvature = np.where(elastic.hard, softness, elastic.curvature)
            elastic.hard = np.zeros_like(elastic.hard)
            point = solve_by_piqp(elastic, size, FITTED.tolerances[0])
            self._test_feasibility(point, "quasidefinite")
            yield

    def drift(self) -> float:
        """Return how far the last point would move on its face, without the quadratic term."""
        face = self._face
        if face is None and self._path:
            face = self._path.interior.sides(), self._path.factoring
        with suppress(LinAlgError), np.errstate(all="ignore"):
            return drift_on_face(self._program, self._point, *face) if face else math.inf
        return math.inf

    def check_interval(self, asked: int) -> int:
        return FITTED.interior_steps

    def _worth_measuring(self) -> bool:
        """Say whether the path's point may already meet a tolerance that the user gave."""
        if self._path is None or not self._program.certified:
            return False
        interior = self._path.interior
        # The last digits take only a few more steps, so the automatic tolerance has them all.
        tolerance = self._options.tolerance(length(interior.d), automatic=0.0)
        return interior.complementarity < 4 * tolerance**2

    def advance(self, count: int) -> int:
        done = 0
        with np.errstate(all="ignore"):
            while done < count and not self._ended:
                self.announce()
                try:
                    next(self._iterations)
                except StopIteration:
                    self._ended = True
                    break
                done += 1
                if self._worth_measuring():
                    break
        return max(done, 1)

    def current(self) -> Array:
        if self._path is None or _is_final(self._progress):
            return self._progress.measured.x
        return self._program.x_of(self._path.interior.d)

    def measure(self) -> Measurement:
        if self._path is not None and not _is_final(self._progress):
            with np.errstate(all="ignore"):
                self._offer(self._path.interior.point)
        measured = self._progress.measured
        if self._infeasible:
            return measured._replace(failure="infeasible")
        if self._ended and not _is_final(self._progress):
            return measured._replace(failure="stalled")
        return measured._replace(finished=self._ended)

    def all_duals(self) -> list[Array]:
        return self._program.to_duals(self._point.p)

    def end(self) -> Iterate:
        return Iterate(self.all_duals()[: len(self._program.problem.blocks)])
