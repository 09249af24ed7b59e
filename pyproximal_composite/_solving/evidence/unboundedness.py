"""The evidence that there is no minimiser: ``x`` has run off, along a ray on which all falls."""

import numpy as np

from ..._backends.arrays import Array, namespace
from ..._backends.space import Space
from ..._model.functions.base import Function
from ..._model.problem import Problem

#: Beyond this many times the first guess and the first step, ``x`` shows little but its ray.
_FAR = 1e9
#: A product with the ray counts as zero below this part of its largest possible size.
_VANISHED = 1e-6
#: The ray is followed for this many times the length of ``x``.
_FURTHER = 1e12


def _rise(f: Function, c: Array, ray: Array, size: float, space: Space) -> float:
    """Return how much `f` rises far along the `ray` from `c`. `size` is the most that it may be."""
    typical = size / space.sum(ray.size) ** 0.5
    far = c + _FURTHER * namespace(ray).where(abs(ray) > _VANISHED * typical, ray, 0)
    inside = f.nearest(far).copy()
    if space.norm(far - inside) > _VANISHED * _FURTHER * size:
        return np.inf
    return space.sum(f.value(inside) - f.value(f.nearest(c)))


def has_run_off(problem: Problem, x: Array, first_move: float = 0.0) -> bool:
    size = problem.space.norm(x)
    if not size > _FAR * (problem.data_norm + first_move) > 0:
        return False
    with np.errstate(all="ignore"):
        rise = _rise(problem.g, x, x, size, problem.space) if problem.g else 0.0
        for block in problem.blocks:
            block.examine()
            linear = block.map
            c = block.argument(x).copy()
            rise += _rise(block.function, c, linear.forward(x), linear.norm * size, linear.range)
    # An operator has no value that could fall.
    valueless = not all(f.convex and not f.opaque for f in problem.form.functions)
    return rise < 0 or (rise == 0 and valueless)
