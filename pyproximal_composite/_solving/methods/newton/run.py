"""One solve by Newton steps: the order in which they are tried, and the best point so far."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError

from ...._backends.arrays import EPS, Array, inner
from ... import costs
from ...evidence.finish import UNMOVED
from ...evidence.measurement import Measurement
from ...evidence.progress import ROUNDING, Progress, assess
from ...iterate import Iterate
from ...options import Options
from ..base import Run
from ..matrices import length
from .active_set import active_set, distance_to_solved, drift_on_face, proves_infeasibility
from .interior import Interior
from .library import guesses, solve_by_piqp
from .program import Point, Program
from .systems import Factoring
from .tuning import FITTED


def _is_final(progress: Progress) -> bool:
    bound = progress.bound
    return progress.at_rounding or (
        bound is not None and bound <= FITTED.near_floor * progress.floor
    )


def _merit(progress: Progress) -> float:
    return progress.measured.scaled_residual if progress.bound is None else progress.bound


class NewtonRun(Run):
    """Each iteration is one factorisation, or one call to PIQP."""

    def __init__(
        self,
        program: Program,
        options: Options,
        start: list[Array] | None,
        library_first: bool,
        library_at_all: bool,
    ) -> None:
        self._program = program
        self._library_first = library_first
        self._library = library_at_all
        self._options = options
        self._point = Point(np.zeros(program.A.shape[1]), np.zeros_like(program.e))
        self._progress = assess(program.measure(self._point))
        self._faces_by: Factoring = "quasidefinite" if library_first else "reduced"
        if self._has_hidden_work():
            start = None
        self._ended = _is_final(self._progress)
        self._infeasible = False
        self._interior: Interior | None = None
        #: The sides of the final point, if it came from a face, and how that was factored.
        self._face: tuple[Array, Factoring] | None = None
        self._steps = self._run(start and list(start))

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

    def _try_faces(self, start: Point, sides: Array, limit: int, by: Factoring) -> Iterator[None]:
        with suppress(LinAlgError):
            for point, sensitivity in active_set(self._program, start, sides, limit, by):
                if sensitivity is not None and self._offer(point, sensitivity):
                    self._ended = True
                    self._face = self._sides_of(point.p), by
                elif sensitivity is not None:
                    # Rows that contradict each other leave a residual, and blow their duals up.
                    self._test_feasibility(point, by)
                yield

    def _test_feasibility(self, point: Point, by: Factoring) -> None:
        with suppress(LinAlgError):
            if self._progress.bound is None and proves_infeasibility(self._program, point, by):
                self._infeasible = self._ended = True

    def _sides_of(self, p: Array) -> Array:
        near = 1e-12 * np.abs(p)
        sides: Array = (p + near >= self._program.high) * 1 - (p - near <= self._program.low)
        return sides

    def drift(self) -> float:
        """Return how far the last point would move on its face, if it were not tied to ``y``."""
        face = self._face
        if face is None and (interior := self._interior):
            face = interior.sides(), "unreduced" if interior.unreduced else "reduced"
        with suppress(LinAlgError), np.errstate(all="ignore"):
            return drift_on_face(self._program, self._point, *face) if face else math.inf
        return math.inf

    def _run(self, start: list[Array] | None) -> Iterator[None]:
        """Yield after each iteration. The caller stops asking once the run has ended."""
        program = self._program
        if start:
            p = program.from_duals(start)
            sides = self._sides_of(p)
            limit = FITTED.finish_steps if self._library_first else FITTED.warm_steps
            yield from self._try_faces(
                Point(-program.adjoint_term(p), p), sides, limit, self._faces_by
            )
        routes = [self._own_steps, self._library_steps] if self._library else [self._own_steps]
        for route in routes[:: -1 if self._library_first else 1]:
            with suppress(LinAlgError):
                yield from route()
            if _is_final(self._progress):
                return
        self._settle_for_perturbation()

    def _library_steps(self) -> Iterator[None]:
        self._interior = None
        size = self._program.first_step[1]
        for tolerance in FITTED.tolerances:
            point = solve_by_piqp(self._program, size, tolerance)
            yield
            for sides in guesses(self._program, point):
                yield from self._try_faces(point, sides, FITTED.finish_steps, "quasidefinite")
            self._offer(point)
            self._test_feasibility(point, "quasidefinite")
            if tolerance == FITTED.tolerances[0] and self._progress.bound is None:
                yield from self._elastic_steps(size)
            if min(self._program.A.shape) > costs.PIVOTING_LARGEST:
                self._settle_for_perturbation()
                yield
            # Pivoting is slower, but resolves rows that are nearly dependent.
            sides = next(guesses(self._program, point))
            yield from self._try_faces(point, sides, FITTED.finish_steps, "unreduced")
            size = length(point.d) / math.sqrt(point.d.size) or size

    def _settle_for_perturbation(self) -> None:
        """End the run if the best point is good enough as the answer for bounds that are near."""
        progress = self._progress
        error = self._program.perturbation_error(self._point)
        problem = self._program.problem
        scale = self._options.scale(problem, progress.displacement, lambda: progress.measured.x)
        if progress.bound is None and error <= self._options.tolerance(scale):
            self._progress = assess(progress.measured._replace(solve_error=error))
            self._ended = True

    def _elastic_steps(self, size: float) -> Iterator[None]:
        """Replace the constraints by stiff penalties, whose dual nearly proves an empty set."""
        for softness in FITTED.softnesses:
            elastic = copy.copy(self._program)
            elastic.curvature = np.where(elastic.hard, softness, elastic.curvature)
            elastic.hard = np.zeros_like(elastic.hard)
            self._test_feasibility(
                solve_by_piqp(elastic, size, FITTED.tolerances[0]), "quasidefinite"
            )
            yield

    def _own_steps(self) -> Iterator[None]:
        with suppress(LinAlgError):
            yield from self._follow_path(unreduced=False)
        if not _is_final(self._progress) and not (self._interior and self._interior.unreduced):
            yield from self._follow_path(unreduced=True)

    def _follow_path(self, unreduced: bool) -> Iterator[None]:
        program = self._program
        headrooms = list(FITTED.headrooms)
        interior = self._interior = Interior(program, unreduced, headrooms.pop(0))
        tried_at = np.inf
        idle = 0
        # The step at which the gap or the error was last halved, and the gap then.
        halved = 0, np.inf
        runaway = FITTED.runaway
        for done in range(FITTED.interior_steps):
            if headrooms and interior.outgrown:
                interior = self._interior = Interior(program, interior.unreduced, headrooms.pop(0))
                halved = done, np.inf
            before = interior.complementarity
            merit = _merit(self._progress)
            interior.step()
            by: Factoring = "unreduced" if interior.unreduced else "reduced"
            gap = interior.complementarity
            scale = inner(interior.d, interior.d)
            if not program.certified and inner(interior.p, program.e) > runaway * scale:
                runaway *= FITTED.runaway**0.5
                self._test_feasibility(interior.point, by)
            # The error is about the root of the gap, so early points are not worth assessing.
            floor = self._progress.floor
            late = gap <= max(1e-6 * scale, 1e4 * floor**2)
            # Nor are those that are still improving fast, until their face is tried.
            late &= gap > 0.7 * before or gap < max(FITTED.face_gap * scale, 1e4 * floor**2)
            final = late and self._offer(interior.point)
            yield
            improving = _merit(self._progress) < 0.5 * merit
            exhausted = late and gap <= max(1e-2 * floor**2, 1e-16 * scale)
            exhausted &= final or not improving
            idle = 0 if improving or gap < 0.99 * before else idle + 1
            if exhausted or gap < min(FITTED.face_gap * scale, 1e-4 * tried_at):
                tried_at = gap
                yield from self._try_faces(
                    interior.point, interior.sides(), FITTED.finish_steps, by
                )
            if gap < 0.5 * halved[1] or improving:
                halved = done, gap
            if exhausted or idle >= (5 if late else 20) or done > halved[0] + FITTED.patience:
                break
        if not _is_final(self._progress):
            self._test_feasibility(interior.point, by)

    def check_interval(self, asked: int) -> int:
        return FITTED.interior_steps

    def _worth_measuring(self) -> bool:
        interior = self._interior
        if interior is None or not self._program.certified:
            return False
        # The last digits take only a few more steps, so the automatic tolerance has them all.
        tolerance = self._options.tolerance(length(interior.d), automatic=0.0)
        return interior.complementarity < 4 * tolerance**2

    def advance(self, count: int) -> int:
        done = 0
        with np.errstate(all="ignore"):
            while done < count and not self._ended:
                self.announce()
                try:
                    next(self._steps)
                except StopIteration:
                    self._ended = True
                    break
                done += 1
                if self._worth_measuring():
                    break
        return max(done, 1)

    def current(self) -> Array:
        if self._interior is None or _is_final(self._progress):
            return self._progress.measured.x
        return self._program.x_of(self._interior.d)

    def measure(self) -> Measurement:
        if self._interior is not None and not _is_final(self._progress):
            with np.errstate(all="ignore"):
                self._offer(self._interior.point)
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
