"""A first guess at a minimiser, and a step that suits it.

Both come from the terms alone, and change with their units as the minimiser does. So no scaling of
the data, an operator or a weight changes the course of a solve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backends.arrays import EPS, Array, Constant, epsilon, is_complex, namespace
from .._backends.space import Space
from .formulation import Formulation
from .functions.base import Function
from .functions.calculus import Tilted
from .functions.parts import is_zero
from .linear.map import LinearMap
from .placement import placed
from .problem import Problem, checked

#: With this step, a prox gives the nearest minimiser. A result above ``step**0.75`` means that
#: there is none.
_ENDLESS = {True: 1e100, False: 1e14}
#: A smaller relative change of a value may be rounding.
_NOTICEABLE = 1e-6
#: A product or a spread within so many roundings of zero counts as zero.
_ROUNDINGS = 100


class _Term(NamedTuple):
    """A function with its linear term put back. `linear` is None for ``g``."""

    function: Function
    linear: LinearMap | None
    offset: Constant | None
    space: Space

    def forward(self, x: Array) -> Array:
        return x if self.linear is None else self.linear.forward(x).copy()

    def adjoint(self, v: Array) -> Array:
        return v if self.linear is None else self.linear.adjoint(v).copy()

    def argument(self, x: Array) -> Array:
        return self.forward(x) + (0.0 if self.offset is None else self.offset)


def _terms(form: Formulation) -> Iterator[_Term]:
    def tilted(function: Function, slope: Constant, size: int) -> Function:
        return function if is_zero(slope) else Tilted(function, placed(slope, form.spec.xp), size)

    for summand, block in zip(form.in_blocks, form.blocks, strict=True):
        function = tilted(block.function, summand.slope, summand.rows)
        yield _Term(function, block.map, block.offset, block.map.range)
    if (g := form.untilted_g) is not None:
        slope = form.in_g[0].slope if len(form.in_g) == 1 else 0.0
        if np.size(slope) not in (1, form.unknowns):
            slope = 0.0
        # A purely linear term has no function of its own to join.
        slope = form.slope if form.dropped and form.slope is not None else slope
        yield _Term(tilted(g, slope, form.unknowns), None, None, form.space)


def _is_reliable(f: Function) -> bool:
    """Say whether its value is right, and its prox is for any step."""
    return f.exact or (f.is_known_by_gradient and f.separable)


def _data_of(term: _Term, zero: Array) -> Array | None:
    """Return the ``C x`` that minimises the term, or None if that is 0 or there is none."""
    f = term.function
    rows = zero if term.linear is None else term.linear.zeros()
    start = rows + (0.0 if term.offset is None else term.offset)
    endless = _ENDLESS[epsilon(start.dtype) <= EPS]
    with np.errstate(all="ignore"):
        data = f.prox(start, endless if f.exact else 1.0) - start
        if _is_reliable(f) and not f.exact:
            # A loss without a minimum, such as the logistic one, goes further with each step.
            near, far = (f.prox(start, step).copy() - start for step in (endless**0.5, endless))
            has_settled = abs(far - near) <= _NOTICEABLE * abs(near)
            if has_settled.mean() > 0.5:
                data = namespace(far).where(has_settled, far, data)
        size = term.space.norm(data)
    return data if 0 < size < endless**0.75 else None


def _limits_of(term: _Term, downhill: Array) -> Array | None:
    """Return the value of ``C x`` at the bounds that a linear term pushes it to, if any."""
    endless = _ENDLESS[epsilon(downhill.dtype) <= EPS] ** 0.5
    far = term.forward(downhill)
    far = far * (endless / (term.space.norm(far) or 1.0))
    offset = 0.0 if term.offset is None else term.offset
    data = term.function.nearest(far + offset) - offset
    data = namespace(data).where(abs(data) < endless**0.75, data, 0)
    return data if term.space.norm(data) else None


def _is_seen(term: _Term, image: Array, x: Array, data: Array) -> bool:
    """Say whether the `image` of `x` is more than the rounding of a product."""
    if (linear := term.linear) is None:
        return True
    gain = linear.norm or linear.domain.norm(term.adjoint(data)) / term.space.norm(data)
    return term.space.norm(image) > _ROUNDINGS * linear.precision * gain * linear.domain.norm(x)


def _fit(term: _Term, data: Array, constant: Array) -> Array:
    """Fit the data by a constant, and then by one step of steepest descent."""

    def share(image: Array, wanted: Array) -> float:
        return term.space.dot(image, wanted) / (term.space.dot(image, image) or 1.0)

    image = term.forward(constant)
    level = share(image, data) if _is_seen(term, image, constant, data) else 0.0
    rest = data - level * image
    direction = term.adjoint(rest)
    return level * constant + share(term.forward(direction), rest) * direction


def _step(terms: list[_Term], near: Problem) -> float:
    """Return the squared spread of the guess, over a typical change in the value of a term."""
    y = near.y
    varies = near.spread(y) > _ROUNDINGS * epsilon(y.dtype) * near.y_norm
    spread = near.spread(y) if varies else near.y_norm
    own = near.known(y)
    flat = near.known(0 * y + near.space.total(own) / near.space.sum(near.form.model.size))
    changes = []
    for term in terms:
        f = term.function
        if _is_reliable(f) and f.convex and not f.indicator:
            points = (term.argument(x) for x in (y, flat if varies else 0 * y))
            with np.errstate(all="ignore"):
                first, second = (term.space.sum(f.value(f.nearest(c))) for c in points)
            change = abs(first - second)
            if _NOTICEABLE * abs(first) < change < math.inf:
                changes.append(change)
    if not changes and near.form.slope is not None:
        changes = [spread * near.space.norm(near.form.slope)]
    if not (spread and changes and min(changes)):
        return 1.0
    return spread**2 / math.sqrt(min(changes)) / math.sqrt(max(changes))


def pose_minimum(form: Formulation, like: Array, precision: float) -> Problem:
    """Return the problem of minimising `form`, over arrays `like` the user's start."""
    xp = form.spec.xp
    hidden = form.model.hidden
    zero = xp.zeros(form.unknowns, like.dtype)
    missing = xp.arange(form.unknowns) >= form.model.size if hidden else None

    def problem(y: Array, tau: float = 1.0) -> Problem:
        return Problem(form, form.g, form.blocks, y, tau, precision, missing)

    empty = checked(problem(zero))
    for block in form.blocks:
        block.find_range()
    terms = list(_terms(form))
    guesses = []
    # A prox that may be inexact gets only a short step, and so says little of its data.
    found = [_data_of(term, zero) if _is_reliable(term.function) else None for term in terms]
    if all(data is None for data in found):
        found = [_data_of(term, zero) for term in terms]
    if form.slope is not None and all(data is None for data in found):
        found = [_limits_of(term, -form.slope) for term in terms]
    for term, data in zip(terms, found, strict=True):
        if data is not None:
            guess = _fit(term, data, empty.known(zero + 1))
            if not form.space.finite(guess):
                assert term.linear is not None
                raise term.linear.not_finite()
            guesses.append(guess if is_complex(zero) else guess.real)
    guesses = guesses or [xp.pad(like, (0, hidden))]
    y = max(guesses, key=lambda x: (empty.spread(x), form.space.norm(x)))
    y = y.astype(like.dtype) if form.g is None else form.g.nearest(y).astype(like.dtype)
    return checked(problem(y, _step(terms, problem(y))))
