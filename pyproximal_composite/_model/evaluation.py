"""The value and the gradient of a sum of blocks."""

from pyproximal_composite._backends.arrays import Array, Space

from .functions.base import Function
from .problem import Block


def _distance_and_value(function: Function, c: Array, space: Space) -> tuple[float, float]:
    """How far `c` is from the domain, and the value at the nearest point of it."""
    inside = function.nearest(c).copy()
    return space.norm(c - inside), space.sum(function.value(inside))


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
    relative = max(8 * precision, 1e-9)
    x_slack = relative * space.norm(x) + 8 * precision * last_scale
    distance, total = (0.0, 0.0) if g is None else _distance_and_value(g, x, space)
    if distance > x_slack:
        return False
    for block in blocks:
        linear = block.map
        if block.function.real_only:
            block.examine()
        # Solvers evaluate every term, whichever method will run, so probes are a last resort.
        c = linear.forward(x) if block.function.real_only else linear.node.forward(x)
        c = c if block.offset is None else c + block.offset
        distance, value = _distance_and_value(block.function, c, linear.range)
        if distance > 2 * last_residual:
            block.examine()
            rounding = linear.norm * x_slack + relative * linear.range.norm(c)
            if distance > rounding * max(1.0, 8 * linear.precision / relative) + 2 * last_residual:
                return False
        total += value
    if all(f.indicator for f in [block.function for block in blocks] + ([g] if g else [])):
        return True
    return total


def gradient(g: Function | None, blocks: list[Block], x: Array) -> Array:
    summed = 0 * x if g is None else g.gradient(x)
    for block in blocks:
        block.examine()
        summed = summed + block.map.adjoint(block.function.gradient(block.argument(x)))
    return summed
