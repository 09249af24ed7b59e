"""One interior-point path: which of its points are worth judging, and when it is over."""

import math

from ...._backends.arrays import inner
from .interior import Interior
from .program import Program
from .systems import Factoring
from .tuning import FITTED


class Path:
    """The caller alternates `step` and `review`, and acts on the attributes that each sets.

    All rules compare the gap, which is about the squared error, with the squared move of ``x`` or
    with the squared floor of the bound.

    Attributes
    ----------
    duals_run_off, is_worth_judging : bool
        After `step`: whether the set may be empty, and whether the point may be the answer.
    shows_face, is_over : bool
        After `review`: whether to try the point's active rows, and whether to take no more steps.
    """

    def __init__(self, program: Program, unreduced: bool) -> None:
        self._program = program
        self._headrooms = list(FITTED.headrooms)
        self._restart(unreduced)
        self.duals_run_off = False
        self.is_worth_judging = False
        self.shows_face = False
        self.is_over = False
        self._steps = 0
        self._runaway = FITTED.runaway
        self._gap_at_last_face = math.inf

    def _restart(self, unreduced: bool) -> None:
        self.interior = Interior(self._program, unreduced, self._headrooms.pop(0))
        self._gap_when_halved = math.inf
        self._steps_since_halved = 0

    @property
    def factoring(self) -> Factoring:
        return "unreduced" if self.interior.unreduced else "reduced"

    def step(self, floor: float) -> None:
        """Raises `LinAlgError` if no step can be taken."""
        if self._headrooms and self.interior.outgrown:
            self._restart(self.interior.unreduced)
        interior = self.interior
        interior.step()
        self._steps += 1
        self._gap = gap = interior.complementarity
        self._squared_move = move = inner(interior.d, interior.d)

        dual_growth = 0.0 if self._program.certified else inner(interior.p, self._program.e)
        self.duals_run_off = dual_growth > self._runaway * move
        if self.duals_run_off:
            self._runaway *= math.sqrt(FITTED.runaway)

        late_gap = max(FITTED.late_gap * move, FITTED.near_squared_floors * floor**2)
        self.is_worth_judging = gap <= late_gap
        self._last_gap = max(FITTED.last_gap * move, FITTED.last_squared_floors * floor**2)

    def review(self, error_has_halved: bool, is_final: bool) -> None:
        """Take in what the caller has found out about the point of the last step."""
        gap = self._gap
        is_exhausted = gap <= self._last_gap and (is_final or not error_has_halved)

        next_face = FITTED.fall_between_faces * self._gap_at_last_face
        self.shows_face = is_exhausted or gap < min(FITTED.face_gap * self._squared_move, next_face)
        if self.shows_face:
            self._gap_at_last_face = gap

        self._steps_since_halved += 1
        if error_has_halved or gap < self._gap_when_halved / 2:
            self._gap_when_halved = gap
            self._steps_since_halved = 0
        is_stuck = self._steps_since_halved > FITTED.patience
        self.is_over = is_exhausted or is_stuck or self._steps >= FITTED.interior_steps
