"""The value and the gradient of a sum of blocks."""

from ._arrays import Array, Space, epsilon
from ._functions.base import Function
from ._problem import Block


def _value_if_feasible(function: Function, c: Array, space: Space, slack: float) -> float | None:
    if function.finite:
        return space.sum(function.value(c))
    inside = function.nearest(c)
    return space.sum(function.value(inside)) if space.norm(c - inside) <= slack else None


def evaluate(
    g: Function | None,
    blocks: list[Block],
    x: Array,
    space: Space,
    precision: float,
    last_residual: float,
    last_scale: float,
) -> bool | float:
    """The value by the rules of PyProximal's `Sum`.

    A constraint counts as met within rounding, or within the residual that the last
    converged solve left. `last_scale` is the norm of that solve's input, whose rounding
    errors remain in an output that is itself near zero.
    """
    precision = max(precision, epsilon(x.dtype))
    relative = max(8 * precision, 1e-9)
    x_slack = relative * space.norm(x) + 8 * precision * last_scale
    values = [] if g is None else [_value_if_feasible(g, x, space, x_slack)]
    for block in blocks:
        if block.function.finite:
            # No probes here: solvers evaluate every term, whichever method will run.
            c = block.map.node.forward(x)
            c, slack = c if block.offset is None else c + block.offset, 0.0
        else:
            block.examine()
            c = block.argument(x)
            rounding = block.map.norm * x_slack + relative * block.map.range.norm(c)
            slack = rounding * max(1.0, 8 * block.map.precision / relative) + 2 * last_residual
        values.append(_value_if_feasible(block.function, c, block.map.range, slack))
    if None in values:
        return False
    if all(f.indicator for f in [block.function for block in blocks] + ([g] if g else [])):
        return True
    return sum(value for value in values if value is not None)


def gradient(g: Function | None, blocks: list[Block], x: Array) -> Array:
    summed = 0 * x if g is None else g.gradient(x)
    for block in blocks:
        block.examine()
        summed = summed + block.map.adjoint(block.function.gradient(block.argument(x)))
    return summed
