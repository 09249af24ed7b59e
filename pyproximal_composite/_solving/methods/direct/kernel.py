"""Exact one-dimensional total variation: ``|x - y|^2 / 2 + sum_i r_i |x[i + 1] - x[i]|``.

The dual ``p`` obeys ``p[i] = p[i - 1] + x[i] - y[i]`` and ``|p[i]| <= r_i``, and equals
``r_i`` times the sign of each jump. `before` and `after` are its values just outside the line.
`radii` has one entry if all are equal.

Two methods share the work. Condat's scan (2013, "A direct algorithm for 1-D total variation
denoising") is the faster on most data, but quadratic on smooth ramps. Once it has rescanned too
much, Johnson's dynamic programme (2013, "A dynamic programming algorithm for the fused lasso and
L0-segmentation") takes over, which is linear in the worst case.
"""

import numpy as np

from ...._backends.arrays import Array
from ...._backends.handwritten import compiled

_PLACE, _SLOPE, _INTERCEPT = range(3)
_RESCANS = 6

_kernel = compiled(error_model="numpy", fastmath={"contract"})


@_kernel
def _scan(y: Array, radii: Array, before: float, after: float, x: Array, p: Array) -> int:
    """Grow each segment while one level keeps the dual in bounds. Returns the samples done."""
    n = np.uint64(y.size)
    varying = np.uint64(radii.size > 1)
    one = np.uint64(1)
    start = work = np.uint64(0)
    # The jump into a segment has a known sign, which rounding must not reverse.
    least = -np.inf
    most = np.inf
    while start < n and work <= _RESCANS * start + n:
        centre = y[start]
        total = -before
        count = 0.0
        low = -np.inf
        high = np.inf
        low_at = start
        high_at = start
        k = start
        while True:
            total += y[k] - centre
            count += 1.0
            if k + one < n:
                radius = radii[k * varying]
                lower = (total - radius) * (1 / count)
                upper = (total + radius) * (1 / count)
            else:
                lower = upper = (total + after) / count
            if lower > high or upper < low or k + one == n:
                break
            low_at = k if lower >= low else low_at
            high_at = k if upper <= high else high_at
            low = max(low, lower)
            high = min(high, upper)
            k = k + one
        work += k - start
        rises = lower > high
        falls = upper < low
        end = high_at if rises else low_at if falls else k
        level = high if rises else low if falls else lower
        stored = min(max(level + centre, least), most)
        for i in range(start, end):
            before += level - (y[i] - centre)
            radius = radii[i * varying]
            x[i] = stored
            p[i] = min(max(before, -radius), radius)
        before = after if end + one == n else radii[end * varying] * (1.0 if rises else -1.0)
        x[end] = stored
        p[end] = before
        start = end + one
        least = stored if rises else -np.inf
        most = np.inf if rises else stored
    return int(start)


@_kernel
def _programme(y: Array, radii: Array, before: float, after: float, x: Array, p: Array) -> None:
    """Carry the derivative of the cost of a prefix, as a function of its last value.

    It is piecewise linear and increasing. Crossing an edge clips it to the edge's radius, which
    adds two knots and drops those outside; each knot is added and dropped once.
    """
    n = y.size
    varying = int(radii.size > 1)
    centre = y[0]
    knots = np.empty((2 * n, 3))
    # No dual can exceed this, and a larger radius would only cost precision.
    ceiling = 2 * (n * (y.max() - y.min()) + abs(before) + abs(after))
    left = n
    right = n - 1
    bottom = before
    top = before
    for i in range(n):
        radius = min(radii[i * varying], ceiling) if i < n - 1 else 0.0
        lower, upper = (-radius, radius) if i < n - 1 else (after, after)
        slope = 1.0
        intercept = bottom - lower - (y[i] - centre)
        while left <= right and slope * knots[left, _PLACE] + intercept < 0:
            slope += knots[left, _SLOPE]
            intercept += knots[left, _INTERCEPT]
            left += 1
        top_slope = 1.0
        top_intercept = top - upper - (y[i] - centre)
        while left <= right and top_slope * knots[right, _PLACE] + top_intercept > 0:
            top_slope -= knots[right, _SLOPE]
            top_intercept -= knots[right, _INTERCEPT]
            right -= 1
        left = left - 1
        right = right + 1
        bottom = lower
        top = upper
        # Until the way back, x and p hold the range in which each sample follows the next.
        x[i] = knots[left, _PLACE] = -intercept / slope
        p[i] = knots[right, _PLACE] = -top_intercept / top_slope
        knots[left, _SLOPE] = slope
        knots[left, _INTERCEPT] = intercept
        knots[right, _SLOPE] = -top_slope
        knots[right, _INTERCEPT] = -top_intercept

    level = x[n - 1]
    for i in range(n - 1, 0, -1):
        radius = radii[(i - 1) * varying]
        previous = min(max(level, x[i - 1]), p[i - 1])
        x[i] = level + centre
        p[i] = after
        after = min(max(after - level + (y[i] - centre), -radius), radius)
        if previous != level and radius <= ceiling:
            after = radius if previous < level else -radius
        level = previous if radius <= ceiling else level
    x[0] = level + centre
    p[0] = after


@compiled(fastmath={"contract", "reassoc"})
def _sums(y: Array, before: float, x: Array, p: Array) -> tuple[float, float, float]:
    change = x[0] - y[0]
    residual = (change - (p[0] - before)) ** 2
    displacement = change**2
    dual = p[0] ** 2
    rest_y = y[1:]
    rest_x = x[1:]
    rest_p = p[1:]
    for i in range(rest_y.size):
        change = rest_x[i] - rest_y[i]
        residual += (change - (rest_p[i] - p[i])) ** 2
        displacement += change**2
        dual += rest_p[i] ** 2
    return residual, displacement, dual


@_kernel
def solve_between(
    y: Array, radii: Array, before: float, after: float, x: Array, p: Array
) -> tuple[float, float, float]:
    """Solve each row. ``p`` comes out as an exact subgradient at ``x``.

    Returns
    -------
    residual, displacement, dual : float
        The squared norms of ``x - y + D'p``, of ``x - y``, and of ``p``.
    """
    residual = displacement = dual = 0.0
    for line in range(y.shape[0]):
        own = radii[line if radii.shape[0] > 1 else 0]
        if _scan(y[line], own, before, after, x[line], p[line]) < y.shape[1]:
            _programme(y[line], own, before, after, x[line], p[line])
        sums = _sums(y[line], before, x[line], p[line])
        residual = residual + sums[0]
        displacement = displacement + sums[1]
        dual = dual + sums[2]
    return residual, displacement, dual


@_kernel
def solve_lines(
    y: Array, weights: Array, scale: float, x: Array, p: Array
) -> tuple[float, float, float]:
    """Solve whole rows for the radii ``|scale| * weights``, and divide the dual by `scale`."""
    sums = solve_between(y, weights * abs(scale), 0.0, 0.0, x, p)
    if scale != 1:
        for row in p:
            for i in range(row.size):
                row[i] /= scale
    return sums
