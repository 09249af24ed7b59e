"""The value and the gradient of a sum of blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .._backends.arrays import Array, namespace
from .._backends.space import Space
from .formulation import Block, Formulation
from .functions.base import Function
from .functions.parts import PenaltyKind

_DIFFERENTIABLE = (PenaltyKind.SQUARE, PenaltyKind.HUBER, PenaltyKind.LOG)
#: The relative distance from the domain that a value overlooks, besides rounding.
leeway = ContextVar("leeway", default=0.0)


@contextmanager
def within(relative: float) -> Iterator[None]:
    """Let a point this near to the domain have the value of the nearest point of it."""
    token = leeway.set(relative)
    try:
        yield
    finally:
        leeway.reset(token)


def is_differentiable(function: Function) -> bool:
    """Say whether it has a `gradient` wherever it is finite."""
    return function.smooth or all(part.kind in _DIFFERENTIABLE for part in function.parts(1))


def _examine_afresh(block: Block) -> None:
    block.map.recheck()
    block.examine()


def _distance_and_value(function: Function, c: Array, space: Space) -> tuple[float, float]:
    """Return how far `c` is from the domain, and the value at the nearest point of it."""
    inside = function.nearest(c).copy()
    return space.norm(c - inside), space.sum(function.value(inside))


def with_best_auxiliary(form: Formulation, x: Array, last: Array | None) -> Array:
    """Append to `x` the best of some auxiliary unknowns: zero, a fit, and the `last` solve's."""
    xp = namespace(x)
    runs = [x]
    for summand, block in zip(form.in_blocks, form.blocks, strict=True):
        if summand.auxiliary and (where := block.auxiliary):
            c = summand.node.forward(x).copy()
            fit = summand.auxiliary.best_fit(c)
            c = c if block.offset is None else c + block.offset
            candidates = [xp.zeros_like(fit), fit]
            if last is not None and type(last) is type(x) and last.dtype.kind == x.dtype.kind:
                candidates.append(last[where.start - x.size : where.stop - x.size])
            operator = summand.auxiliary.operator
            values = [block.function.value(c + operator.forward(w)) for w in candidates]
            runs.append(candidates[values.index(min(values))])
    return xp.concatenate(runs)


def evaluate(
    form: Formulation, x: Array, precision: float, last_residual: float, last_scale: float
) -> bool | float:
    """Return the value, by the rules of PyProximal's `Sum`.

    A constraint counts as met within rounding, or within the residual that the last converged
    solve left. `last_scale` is the norm of that solve's input. Its rounding errors remain even
    in an output that is near zero.
    """
    g = form.g
    space = form.space
    if any(f.convex and not f.finite for f in form.functions) and not space.finite(x):
        return False
    relative = max(8 * precision, 1e-9, leeway.get())
    x_slack = relative * space.norm(x) + 8 * precision * last_scale
    distance, total = (0.0, 0.0) if g is None else _distance_and_value(g, x, space)
    if distance > x_slack:
        return False
    for block in form.blocks:
        linear = block.map
        if block.function.real_only:
            _examine_afresh(block)
        # PyProximal's solvers always ask for a value, so we avoid the cost of probing if we can.
        c = linear.forward(x) if block.function.real_only else linear.node.forward(x)
        c = c if block.offset is None else c + block.offset
        distance, value = _distance_and_value(block.function, c, linear.range)
        if distance > 2 * last_residual:
            if not block.function.real_only:
                _examine_afresh(block)
            rounding = linear.norm * x_slack + relative * linear.range.norm(c)
            if distance > rounding * max(1.0, 8 * linear.precision / relative) + 2 * last_residual:
                return False
        total += value
    return all(function.indicator for function in form.functions) or total


def gradient(form: Formulation, x: Array) -> Array:
    summed = 0 * x if form.g is None else form.g.gradient(x)
    for block in form.blocks:
        _examine_afresh(block)
        summed = summed + block.map.adjoint(block.function.gradient(block.argument(x)))
    return summed
