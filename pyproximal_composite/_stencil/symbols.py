"""What the taps of a local term tell of ``C'C`` at each frequency."""

from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from .._backends.arrays import Array, Shape, is_complex
from .._model.linear import coefficients
from .._model.linear.taps import Field

#: Coefficients that agree to this part count as equal.
_EQUAL = 1e-9


def _mean(values: Array, dims: Shape) -> float:
    """Return the mean over the grid, without the rules of its borders."""
    inner = (
        n // 2 if n < length else slice(None) for n, length in zip(values.shape, dims, strict=True)
    )
    return float(np.mean(values[*inner].real))


def correlations(field: Field, dims: Shape) -> dict[tuple[int, Shape], float]:
    """Return the mean product of two taps of a row, for each channel and each distance."""
    if not field:
        return {}
    energy = reduce(coefficients.add, (np.abs(values) ** 2 for values in field.values()))
    # A row that joins several channels is at most the sum of its parts, times their number.
    gain = len({channel for channel, _ in field}) * float(energy.max()) / (_mean(energy, dims) or 1)
    found: dict[tuple[int, Shape], float] = {}
    for ((channel, one), a), ((same, other), b) in combinations_with_replacement(field.items(), 2):
        if channel == same:
            key = channel, tuple(np.subtract(one, other).tolist())
            mean = _mean(coefficients.multiply(a, b.conj()), dims)
            found[key] = found.get(key, 0.0) + gain * mean * (1 if one == other else 2)
    return found


def is_weighted_convolution(field: Field, dims: Shape) -> bool:
    """Say whether the rows are multiples of one real row. The `correlations` then bound them."""
    taps = list(field.values())
    if not taps or any(map(is_complex, taps)):
        return not taps
    energy = reduce(coefficients.add, (values**2 for values in taps))
    first, *others = (coefficients.add(values, 0 * energy).ravel() for values in taps)
    parallel = ((a @ first) ** 2 >= (1 - _EQUAL) * (a @ a) * (first @ first) for a in others)
    return bool(first.any()) and _mean(energy, dims) > 0 and all(parallel)
