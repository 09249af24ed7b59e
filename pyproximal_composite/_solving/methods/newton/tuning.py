"""The fitted numbers of Newton steps on entrywise functions.

Each group names the suite of ``benchmarks/costs`` that shows its effect. Numbers that follow from
the rounding of a formula stand beside that formula.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The interior-point path. Suites: series and polyhedra.
    interior_steps: int = 200
    #: A path is given up after this many steps that have halved neither its gap nor its error.
    patience: int = 50
    #: How far above the data the duals of constraints start, in each attempt.
    headrooms: tuple[float, ...] = (1.0, 1e5, 1e9, 1e13)
    #: Gaps over the squared move. Below the first, each point is judged. The second shows the
    #: active rows, and the third is rounding.
    late_gap: float = 1e-6
    face_gap: float = 1e-10
    last_gap: float = 1e-16
    #: Gaps over the squared floor of the bound: each point is judged, and no more can be gained.
    near_squared_floors: float = 1e4
    last_squared_floors: float = 1e-2
    #: If a guess of the active rows fails, the next waits until the gap has fallen to this part.
    fall_between_faces: float = 1e-4
    #: A bound within this many times its floor cannot be improved.
    near_floor: float = 3.0
    #: Duals that are this many times their effect on ``x`` are searched for a certificate.
    runaway: float = 1e7

    # Active-set steps: from the last call's answer, and from an interior point. Suite: polyhedra.
    warm_steps: int = 20
    finish_steps: int = 6

    # PIQP. Suite: polyhedra.
    #: Its tolerance in each attempt. A tight one shows the active rows best, but on a set with no
    #: interior it can drive the duals to infinity.
    tolerances: tuple[float, ...] = (1e-10, 1e-13, 1e-7)
    #: The violation of an elastic row is its dual times one of these.
    softnesses: tuple[float, ...] = (1e-6, 1e-10)
    #: It does not see bounds that are this many units away, since they would ruin its start. If one
    #: matters after all, the active-set steps or the next attempt bring it back.
    far: float = 1e6
    #: The weights of a row's value against its dual, in the guesses of the active rows.
    weights: tuple[float, ...] = (1.0, 1e3, 1e6, 1e-3)

    # The proximal point method, where entries have no data. Suites: cube and whole-series.
    #: Its long step is this many times the problem's own.
    step_factor: float = 1e4
    #: That grows so much after a round that moves ``x`` by more than `slow` of the last move.
    growth: float = 100.0
    slow: float = 1e-2
    most_rounds: int = 40
    #: Beside entries with data, a larger factor would cost the normal equations all their digits.
    largest_factor: float = 1e10
    #: Once the moves shrink fast and are this part of the tolerance, further rounds gain nothing.
    ample: float = 1e-4
    #: Without any data and at a tolerance of at least `rough`, the factor starts here. The
    #: optimality conditions then hold to seven digits after one round.
    first_factor: float = 1e7
    rough: float = 1e-5
    #: What the finite step still holds back is taken as this many times the move that shows it.
    safety: float = 100.0
    #: After an estimate, a round gets so many steps to finish on the same face.
    face_steps: int = 2


FITTED = Tuning()
