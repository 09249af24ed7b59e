"""Narrow bands, for which LAPACK spends more on each call than on the arithmetic.

Importing this imports Numba. Row ``i`` of a band holds the diagonal entry, and then those below it.
Row ``i`` of a factor holds the inverse pivot, and then the multipliers of the rows before it.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...._backends.arrays import Array
from ...._backends.handwritten import compiled, inlined

_kernel = compiled(error_model="numpy", fastmath={"contract", "nsz"})
_inlined = inlined(error_model="numpy", fastmath={"contract", "nsz"})


@_inlined
def _factor_row(
    band: Array, diagonal: float, factor: Array, raw: Array, i: int, width: int
) -> bool:
    """Eliminate row `i`, and say whether its pivot is positive. `raw` is scratch."""
    pivot = band[i, 0] + diagonal
    for k in range(width, 0, -1):
        entry = multiplier = 0.0
        if k <= i:
            entry = band[i - k, k]
            for other in range(k + 1, width + 1):
                entry -= raw[other] * factor[i - k, other - k]
            multiplier = entry * factor[i - k, 0]
        raw[k] = entry
        factor[i, k] = multiplier
        pivot -= entry * multiplier
    factor[i, 0] = 1 / pivot
    return bool(pivot > 0)


@_inlined
def _forward_row(factor: Array, value: float, x: Array, i: int, width: int) -> None:
    for k in range(width, 0, -1):
        if k <= i:
            value -= factor[i, k] * x[i - k]
    x[i] = value


@_inlined
def _backward_row(factor: Array, x: Array, i: int, width: int) -> float:
    value = x[i] * factor[i, 0]
    for k in range(width, 0, -1):
        if i + k < x.size:
            value -= factor[i + k, k] * x[i + k]
    x[i] = value
    return float(value)


class BandKernels(NamedTuple):
    factor: Callable[[Array, Array, Array], bool]
    solve: Callable[[Array, Array], Array]


@cache
def band_kernels(width: int) -> BandKernels:
    @_kernel
    def factor_band(band: Array, diagonal: Array, factor: Array) -> bool:
        raw = np.zeros(width + 1)
        definite = True
        for i in range(diagonal.size):
            definite &= _factor_row(band, diagonal[i], factor, raw, i, width)
        return definite

    @_kernel
    def solve_band(factor: Array, right: Array) -> Array:
        x = np.empty_like(right)
        for i in range(x.size):
            _forward_row(factor, right[i], x, i, width)
        for i in range(x.size - 1, -1, -1):
            _backward_row(factor, x, i, width)
        return x

    return BandKernels(factor_band, solve_band)


@cache
def interior_kernel(width: int, sides: int) -> Callable[..., float]:
    """Return a whole step of `Interior`, for duals that all have one bound or all have two."""

    @_kernel
    def step(
        band: Array,
        e: Array,
        curvature: Array,
        signs: Array,
        least_diagonal: float,
        p: Array,
        slack: Array,
        multiplier: Array,
        new_slack: Array,
        new_multiplier: Array,
        factor: Array,
        work: Array,
    ) -> float:
        """Return the length of the step, or 0 with `p` unchanged if the system is too weak."""
        size = p.size
        raw = np.zeros(width + 1)
        right = work[0]
        dp = work[1]
        trial = work[2]
        now = 0.0
        sound = True
        for i in range(size):
            diagonal = curvature[i]
            value = e[i] - (curvature[i] + band[i, 0]) * p[i]
            for k in range(1, width + 1):
                value -= band[i - k, k] * p[i - k] if k <= i else 0.0
                value -= band[i, k] * p[i + k] if i + k < size else 0.0
            for s in range(sides):
                # Until the update, the new slack holds the inverse of the old.
                new_slack[s, i] = 1 / slack[s, i]
                diagonal += multiplier[s, i] * new_slack[s, i]
                now += multiplier[s, i] * slack[s, i]
            sound &= _factor_row(band, diagonal, factor, raw, i, width) & (
                diagonal > least_diagonal
            )
            right[i] = value
            _forward_row(factor, value, trial, i, width)
        if not sound:
            return 0.0

        fall = 1.0
        products = 0.0
        for i in range(size - 1, -1, -1):
            change = _backward_row(factor, trial, i, width)
            for s in range(sides):
                relative = signs[s] * change * new_slack[s, i]
                fall = max(fall, max(-relative, 1 + relative))
                products -= signs[s] * change * multiplier[s, i] * (1 + relative)
        step_length = 1 / fall
        centre = now / (sides * size) * (1 - step_length + step_length**2 * products / now) ** 3

        for i in range(size):
            value = right[i]
            for s in range(sides):
                relative = signs[s] * trial[i] * new_slack[s, i]
                corrector = centre * new_slack[s, i] + step_length * relative * multiplier[s, i] * (
                    1 + relative
                )
                new_multiplier[s, i] = corrector
                value += signs[s] * corrector
            _forward_row(factor, value, dp, i, width)
        fall = 1e-3
        total = 0.0
        for i in range(size - 1, -1, -1):
            change = _backward_row(factor, dp, i, width)
            total += change
            for s in range(sides):
                relative = signs[s] * change * new_slack[s, i]
                new_multiplier[s, i] -= multiplier[s, i] * (1 + relative)
                fall = max(fall, max(-relative, -new_multiplier[s, i] / multiplier[s, i]))
        if not np.isfinite(total):
            return 0.0

        step_length = min(0.995 / fall, 1.0)
        for i in range(size):
            p[i] += step_length * dp[i]
            for s in range(sides):
                new_slack[s, i] = slack[s, i] + step_length * signs[s] * dp[i]
                new_multiplier[s, i] = multiplier[s, i] + step_length * new_multiplier[s, i]
        return step_length

    return step
