"""The fitted numbers of this method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Set by the suite whole-small, and by the random problems of ``tests/known_answers.py``."""

    #: A condition counts as met within this many roundings of its terms.
    roundings: float = 32.0
    #: The ridge of the Newton steps, which dependent rows and flat directions need. It shrinks by
    #: its factor if a step leaves more than `slow` of the residual, and moves ``x`` beyond `rest`.
    ridge: float = 1e-10
    ridge_factor: float = 1e-4
    slow: float = 0.2
    rest: float = 1e-8
    #: The steps end after so many, or after so many slow ones.
    newton_steps: int = 14
    setbacks: int = 3
    #: Below this relative residual, the error is estimated as `safety` times the distance that the
    #: following steps get from a point, or that one step gets with the `least_ridge` on the dual.
    near: float = 1e-9
    followers: int = 3
    safety: float = 100.0
    least_ridge: float = 1e-16
    #: An estimate within this part of the tolerance is not improved upon.
    ample: float = 0.1

    #: The rounds of the method of multipliers, and the Newton steps in each.
    rounds: int = 40
    inner_steps: int = 30
    #: Its penalty grows by this factor in each round, up to this many times the natural one.
    growth: float = 5.0
    largest_penalty: float = 1e9
    #: It starts at this many times the natural one after Clarabel.
    warm_penalty: float = 1e3
    #: A round ends once its gradient is this part of the change in the forces.
    inner_share: float = 0.1
    #: Plain Newton steps are tried after a round that leaves this relative residual.
    promising: float = 1e-3
    #: A line search ends once its slope is this part of the first, or after so many trials.
    flattened: float = 0.1
    trials: int = 40

    #: Clarabel's tolerance. It does not see bounds that are `far` times further away than the data.
    clarabel: float = 1e-10
    far: float = 1e8
    #: A dual runs off beyond this many times the first guess at a force.
    runaway: float = 1e6
    #: The steps that may turn such a dual into a certificate of infeasibility.
    certificate_steps: int = 1000


FITTED = Tuning()
