"""Lifting constraints from the rows of zeros with which PyLops pads a derivative.

Those rows only make the output as long as the input. A bound such as ``Dx >= 0.1`` is not meant
for them, and no point could meet it there.
"""

import copy
import math

from .._backends.arrays import Array, Constant, namespace
from .functions.base import Function
from .functions.calculus import Multiple, Shifted, Stretched, Tilted
from .functions.sets import Interval
from .functions.stacked import Stacked
from .linear.map import LinearMap
from .linear.probing import Probes


def _freed(f: Function, c: Array, rows: Array) -> Function:
    """Return `f` without those entrywise constraints on `rows` that `c` violates.

    If there are none, `f` itself is returned.
    """
    if f.finite:
        return f
    if isinstance(f, Stacked):
        each = zip(f.functions, f.slices, strict=True)
        freed = [_freed(inner, c[s], rows[s]) for inner, s in each]
        return f if freed == f.functions else Stacked(freed, f.slices)
    if isinstance(f, Multiple | Shifted | Stretched | Tilted):
        c = f.scale * c + f.shift if isinstance(f, Shifted) else c
        inside = _freed(f.f, f.scales * c if isinstance(f, Stretched) else c, rows)
        if inside is f.f:
            return f
        wrapper = copy.copy(f)
        wrapper.f = inside
        return wrapper
    if not (f.indicator and f.separable):
        return f
    xp = namespace(c)
    move = xp.where(rows, f.nearest(c) - c, 0)
    if not move.any():
        return f
    if isinstance(f, Interval) and f.real_only:
        return Interval(xp.where(rows, -math.inf, f.lower), xp.where(rows, math.inf, f.upper))
    # A set of complex numbers has no bounds to drop, so it is moved to where the row is.
    return Shifted(f, 1.0, move, c.size)


def _at_zero(linear: LinearMap, offset: Constant | None) -> Array:
    return linear.xp.zeros(linear.node.shape[0]) + (0.0 if offset is None else offset)


def constrains_padding(f: Function, linear: LinearMap, offset: Constant | None) -> bool:
    """Say whether a row of zeros would violate `f`. If not, the padding need not be found."""
    if f.finite or not linear.node.has_derivative:
        return False
    c = _at_zero(linear, offset)
    return linear.range.any(_freed(f, c, linear.xp.ones(c.size, bool)) is not f)


def drop_padding_constraints(f: Function, linear: LinearMap, offset: Constant | None) -> Function:
    """Return `f` as it applies to ``linear x + offset``, with no constraint on the padding."""
    node = linear.node
    xp = linear.xp
    rows = node.padding(xp)
    probes = Probes(xp)
    for _ in range(2):
        rows = rows & (node.forward(probes.draw(node.shape[1], linear.dtype, linear.domain)) == 0)
    return _freed(f, _at_zero(linear, offset), rows)
