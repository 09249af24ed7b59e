"""A preconditioner that cosine, sine and Fourier transforms invert, from the taps of local terms.

Its symbol is the mean of those of the rows, scaled up to the strongest row. For differences that
makes it ``C'C`` itself, or a little more.
"""

import math
from functools import reduce
from itertools import combinations

import numpy as np
from scipy import fft

from ...._backends.arrays import Array, Shape
from ...._model.linear import coefficients
from ...._model.linear.taps import Field
from ...._stencil.grid import wrapping
from ...._stencil.locality import Local
from ...._stencil.symbols import correlations

#: Keeps the preconditioner invertible on a channel that has no data.
_LEAST = 1e-9
#: A border is clamped if its rows sum to this part of a tap more than the inner ones do.
_CLAMPED = 0.05


def _periods(fields: list[Field], axes: list[int]) -> list[int]:
    """Return into how many independent lattices each axis falls. A centred difference makes two."""
    distances = [
        np.subtract(one, other)
        for field in fields
        for ((_, one), a), ((_, other), b) in combinations(field.items(), 2)
        if coefficients.multiply(a, b).any()
    ]
    return [math.gcd(*(int(d[k]) for d in distances)) for k in axes]


def _is_clamped(field: Field, axis: int) -> bool:
    """Say whether the rows at the ends of `axis` take zeros from beyond it, as Dirichlet's do."""
    if not field:
        return False
    sums = np.abs(reduce(coefficients.add, field.values())).swapaxes(axis, 0)
    line = sums[:, *(n // 2 for n in sums.shape[1:])]
    quarter = len(line) // 4
    largest = max(np.abs(values).max() for values in field.values())
    return bool(line.max() > line[quarter : len(line) - quarter].max() + _CLAMPED * largest)


class FFTPreconditioner:
    """Solves with ``mass + primal_metric_scale * S``, for ``S`` near ``sum(share C'C)``."""

    def __init__(self, local: Local, shares: list[float]) -> None:
        self._dims = dims = local.found.dims
        fields = [(t.block, f) for t in local.found.terms for f in t.vector.fields.values()]
        taps = [(offset, values) for _, field in fields for (_, offset), values in field.items()]
        axes = list(range(len(dims)))
        periodic = [k for k in axes if any(wrapping(v, k, o[k], dims) is not None for o, v in taps)]
        periods = _periods([field for _, field in fields], axes)
        mirrored = [k for k in axes if periods[k] and k not in periodic]
        # A cosine would take a constant to be free, and the steps would be far too long for it.
        clamped = [k for k in mirrored if any(_is_clamped(field, k) for _, field in fields)]
        # The border rules hold at the edge of x. A margin beyond it has no unknowns.
        margins = [local.found.margin * (n > 1 and k not in periodic) for k, n in enumerate(dims)]
        self._inner = np.s_[:, *(slice(m, n - m) for m, n in zip(margins, dims, strict=True))]
        lengths = [n - 2 * m for m, n in zip(margins, dims, strict=True)]
        # Each axis becomes two: the position within a lattice, and the lattice.
        split = [(n, 1) for n in lengths]
        angles = {}
        for k in mirrored:
            n = -(-lengths[k] // periods[k])
            # A few more samples beyond a mirror change little, and spare a slow length.
            n = n if k in clamped else fft.next_fast_len(n, True)
            split[k] = n, periods[k]
            angles[k] = np.pi * (np.arange(n) + (k in clamped)) / (n * periods[k])
        for k in periodic:
            angles[k] = 2 * np.pi * (fft.rfftfreq if k == periodic[-1] else fft.fftfreq)(dims[k])
        angles = {k: a.reshape(-1, *[1] * (2 * (len(dims) - k) - 1)) for k, a in angles.items()}

        totals: list[dict[Shape, float]] = [{} for _ in local.found.x.fields]
        for block, field in fields:
            for (channel, distance), mean in correlations(field, dims).items():
                totals[channel][distance] = totals[channel].get(distance, 0) + shares[block] * mean
        totals = totals[:1] if totals.count(totals[0]) == len(totals) else totals
        shape = np.broadcast_shapes((1,) * 2 * len(dims), *(a.shape for a in angles.values()))
        symbols = np.zeros((len(totals), *shape))
        for symbol, total in zip(symbols, totals, strict=True):
            for distance, mean in total.items():
                waves = (np.cos(angles[k] * distance[k]) for k in mirrored)
                phase = sum(angles[k] * distance[k] for k in periodic)
                symbol += reduce(np.multiply, waves, mean * np.cos(phase))
        parts = len(local.grid.channels) // len(totals) if len(totals) > 1 else 1
        self._symbols = np.repeat(np.maximum(symbols, 0), parts, axis=0)
        self._mirrored = [2 * k + 1 for k in mirrored if k not in clamped]
        self._clamped = [2 * k + 1 for k in clamped]
        self._periodic = [2 * k + 1 for k in periodic]
        self._split = np.ravel(split).tolist()
        self._padded = tuple(map(math.prod, split))
        self._inverse: tuple[object, Array] | None = None

    def solve(self, planes: Array, masses: Array, primal_metric_scale: float) -> Array:
        """Return the solution for these channels, which it overwrites. Each has its own mass."""
        key = primal_metric_scale, *masses, planes.dtype
        if self._inverse is None or self._inverse[0] != key:
            masses = masses[:1] if masses.min() == masses.max() else masses
            masses = np.maximum(masses, _LEAST * primal_metric_scale).reshape(
                -1, *[1] * len(self._split)
            )
            self._inverse = (
                key,
                (1 / (masses + primal_metric_scale * self._symbols)).astype(planes.dtype),
            )
        whole = planes.reshape(-1, *self._dims)
        values = inner = whole[self._inner]
        own = tuple(map(slice, inner.shape))
        if self._padded != inner.shape[1:]:
            values, given = np.zeros((len(values), *self._padded), planes.dtype), values
            values[own] = given
        values = values.reshape(-1, *self._split)
        options = {"overwrite_x": True}
        if self._mirrored:
            values = fft.dctn(values, axes=self._mirrored, **options)
        if self._clamped:
            values = fft.dstn(values, axes=self._clamped, **options)
        if self._periodic:
            values = fft.rfftn(values, axes=self._periodic, **options)
        values *= self._inverse[1]
        if self._periodic:
            lengths = [self._split[k - 1] for k in self._periodic]
            values = fft.irfftn(values, lengths, self._periodic, **options)
        if self._clamped:
            values = fft.idstn(values, axes=self._clamped, **options)
        if self._mirrored:
            values = fft.idctn(values, axes=self._mirrored, **options)
        values = values.reshape(-1, *self._padded)[own]
        if inner.shape != whole.shape:
            values, solved = np.zeros_like(whole), values
            values[self._inner] = solved
        return np.ascontiguousarray(values).reshape(planes.shape)
