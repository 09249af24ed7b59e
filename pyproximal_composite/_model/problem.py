"""A formulation together with one input and its step."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from .._backends.arrays import EPS, Array, Values, epsilon, is_complex, namespace
from .._backends.space import Space
from .formulation import Block, Formulation
from .functions.base import Function

#: Beyond these norms, squares vanish or overflow.
_SMALLEST_NORM = 1e-140
_LARGEST_NORM = 1e140
#: A point counts as constant if it varies by less than this part of `y`: if that holds data, and
#: if it is only a guess, which may vary far more than the answer.
_CONSTANT = {True: 1e-4, False: 1e-7}
#: It then counts as varying this many times as much, so the default tolerance is that very part.
_STAND_IN = 1e3
_ROUNDED_SPREAD = 1e3 * EPS
_ALL_MISSING = "no entry of y has any weight: tau is not finite, or y is masked, everywhere"
_NOT_FINITE = (
    "the input y is not finite: it holds NaN or inf. To have such entries filled in, set tau to "
    "inf there, or pass a masked array such as numpy.ma.masked_invalid(y)"
)


def spec_of_step(tau: Values, space: Space, hidden: int) -> tuple[bool, bool, bool]:
    """Return `uniform_tau`, `has_missing` and `uniform_where_known`, for an `InputSpec`."""
    if isinstance(tau, float) and tau == math.inf:
        raise ValueError(_ALL_MISSING)
    if hidden:
        return False, True, isinstance(tau, float)
    if isinstance(tau, float) or space.max(float(tau.max())) < math.inf:
        return isinstance(tau, float), False, False
    least = space.min(float(tau.min()))
    return False, True, not space.any(((tau > least) & (tau < math.inf)).any())


@dataclass(frozen=True, eq=False)
class Problem:
    """Find ``x`` with ``Q (y - x)`` in ``(g + sum_i C_i' M_i (C_i . + b_i)) x``.

    The diagonal ``Q`` of the quadratic term is ``weights / largest_tau``. That is ``1 / tau`` for a
    prox, and 0 at the `missing` entries. Without ``form.spec.has_quadratic`` it is 0 everywhere.
    Where it is 0, `y` holds a first guess, and `tau` a step that suits it.

    `pose` makes one from the user's input. `dataclasses.replace` makes a variant, with its norms.
    """

    form: Formulation
    g: Function | None
    blocks: list[Block]
    y: Array
    #: The step. An array is a diagonal metric, and `g` is then separable.
    tau: Values
    #: The rounding unit of the array that the user gets, which may be coarser than that of `y`.
    output_precision: float = 0.0
    #: The entries whose step was infinite, and the auxiliary unknowns. No norm counts them.
    missing: Array | None = None
    #: The weight that ties the missing entries to `y`. Only a derivative sets it, to push them.
    tie: float = 0.0
    #: A further force on ``x``. Only a derivative sets it, and only without a quadratic term is
    #: such a problem solved.
    force: Array | None = None
    y_norm: float = field(init=False)
    largest_tau: float = field(init=False)

    def __post_init__(self) -> None:
        tau = self.tau
        largest = tau if isinstance(tau, float) else self.space.max(float(tau.max()))
        vars(self).update(y_norm=self.space.norm(self.known(self.y)), largest_tau=largest)

    @property
    def space(self) -> Space:
        return self.form.space

    @cached_property
    def data_norm(self) -> float:
        """The size of `y` and of the linear term's pull on it. Rounding errors grow with it."""
        slope = self.form.slope
        return self.y_norm if slope is None else self.y_norm + self.space.norm(self.tau * slope)

    def pull(self, x: Array) -> Array:
        """Return ``Q (y - x)``, plus `force`."""
        pull = self.known(self.y - x) / self.tau if self.form.spec.has_quadratic else 0 * x
        return pull if self.force is None else pull + self.force

    def displacement(self, x: Array) -> float:
        """Return the distance of `x` from the data `y`, or from 0 if there are none."""
        return self.space.norm(self.known(x - self.y if self.form.spec.has_quadratic else x))

    def spread(self, x: Array) -> float:
        """Return the norm of `x` less its mean, without the auxiliary unknowns."""
        own = x[: self.form.model.size]
        return self.space.norm(own - self.space.total(own) / self.space.sum(own.size))

    def scale_of(self, x: Array) -> float:
        """Return the spread of `x`, or a figure that can stand in for it if `x` is constant."""
        spread = self.spread(x)
        size = min(self._y_spread, self.space.norm(self.known(x)))
        least = _CONSTANT[self.form.spec.has_quadratic] * size
        return spread if spread > least else _STAND_IN * least

    @cached_property
    def _y_spread(self) -> float:
        """The spread of `y`, or infinity if that is all rounding."""
        spread = self.spread(self.y)
        return spread if spread > _ROUNDED_SPREAD * self.y_norm else math.inf

    def distance(self, x: Array, other: Array) -> float:
        """Return how far `other` is from `x`, for a comparison with ``scale_of(x)``.

        If columns were scaled, it is the worse of that in our units and that in the user's.
        """
        change = self.known(x - other)
        distance = self.space.norm(change)
        if (units := self.form.units) is None or not (
            spread := self.spread(units * x[: units.size])
        ):
            return distance
        relative = self.space.norm(units * change[: units.size]) / spread
        return max(distance, relative * self.scale_of(x))

    def output_rounding(self, displacement: float) -> float:
        """Return the error of rounding an answer to the user's dtype, or of losing its square."""
        vanishing = self.y_norm < _SMALLEST_NORM and self.space.any(self.known(self.y).any())
        rounding = _SMALLEST_NORM if vanishing else 0.0
        if self.output_precision > EPS:
            origin = self.y_norm if self.form.spec.has_quadratic else 0.0
            rounding += self.output_precision / 2 * (origin + displacement)
        return rounding

    @property
    def can_be_widened(self) -> bool:
        """Whether it is in single precision, and the solver can go on in double."""
        return self.form.on_numpy and epsilon(self.y.dtype) > EPS

    def known(self, x: Array) -> Array:
        """Return `x` with zeros at the missing entries."""
        return x if self.missing is None else namespace(x).where(self.missing, 0, x)

    def new_weights(self) -> Values:
        """Return the weight of each entry of `y`. It is at least 1, or `tie` if it is missing."""
        if not self.form.spec.has_quadratic:
            return 0.0
        if isinstance(self.tau, float):
            return 1.0
        weights = self.largest_tau / self.tau
        return (
            weights
            if self.missing is None
            else namespace(weights).where(self.missing, self.tie, weights)
        )

    @cached_property
    def weights(self) -> Values:
        return self.new_weights()


def _filled(y: Array, tau: Array, space: Space, hidden: int) -> tuple[Array, Array, Array]:
    """Return a finite `y` and `tau`, and the missing entries."""
    xp = namespace(y)
    missing = xp.isinf(tau)
    known = xp.where(missing, 0, y)
    count = space.sum(int((~missing).sum()))
    if not count:
        raise ValueError(_ALL_MISSING)
    if space.finite(known):
        visible = xp.arange(missing.size) < missing.size - hidden
        guess = space.total(known) / count
        y = xp.where(missing & visible, guess, y).astype(known.dtype, copy=False)
    largest = space.max(float(xp.where(missing, 0, tau).max()))
    return y, xp.where(missing, largest, tau), missing


def _with_auxiliary(form: Formulation, y: Array, tau: Values) -> tuple[Array, Array]:
    """Append the auxiliary unknowns, as entries that have a first guess but no data."""
    xp = namespace(y)
    hidden = form.model.hidden
    steps = tau * xp.ones(y.size, y.real.dtype)
    guesses = [xp.zeros(hidden, y.dtype)]
    if form.space.finite(y) and form.space.finite(steps):
        pairs = [(s.auxiliary, s.node) for s in form.in_blocks if s.auxiliary]
        guesses = [auxiliary.first_guess(node.forward(y)) for auxiliary, node in pairs]
    if not is_complex(y) and any(map(is_complex, guesses)):
        raise ValueError("generalized variation of complex values needs a complex y")
    joined = xp.concatenate([y, *guesses]).astype(y.dtype, copy=False)
    return joined, xp.concatenate([steps, xp.full(hidden, math.inf, steps.dtype)])


def pose(form: Formulation, y: Array, tau: Values, precision: float = 0.0) -> Problem:
    """Check the input, and return the problem."""
    hidden = form.model.hidden
    if hidden:
        y, tau = _with_auxiliary(form, y, tau)
    missing = None
    if form.spec.has_missing:
        assert not isinstance(tau, float)
        y, tau, missing = _filled(y, tau, form.space, hidden)
    return checked(Problem(form, form.g, form.blocks, y, tau, precision, missing))


def checked(problem: Problem) -> Problem:
    form = problem.form
    g = problem.g
    y = problem.y
    if not math.isfinite(problem.y_norm) and not form.space.finite(problem.known(y)):
        raise ValueError(_NOT_FINITE)
    if not problem.y_norm < _LARGEST_NORM:
        raise ValueError("the input y is too large: its squares overflow. Rescale the problem")
    if g is not None and g.real_only and is_complex(y):
        raise ValueError("g is defined for real values only, but y is complex")
    if g is not None and g.complex_parameters and not is_complex(y):
        raise ValueError("g has complex parameters, but y is real; pass a complex y")
    return problem
