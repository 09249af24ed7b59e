"""Measuring a problem whose only missing entries are an auxiliary field, strip by strip.

This takes the gap of `evidence.filling`, for a dual that is repaired so that ``C'v`` vanishes on
the field. It reads the iterate in its own precision, computes in double, and needs little memory.

The repair pushes the dual a little beyond its bounds, at a few points. Scaling all of it back by
the worst excess would waste most of the gap. So it is first tapered around those points.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._backends.arrays import EPS, Array, consecutive_slices, epsilon, inner
from ...._model.functions.parts import PenaltyKind
from ...._model.problem import Problem
from ...._stencil.grid import Grid
from ...._stencil.locality import Local
from ...._stencil.strips import Strip, strips
from ...evidence.measurement import Gap, GapSizes, Measurement
from ...evidence.progress import ROUNDING
from . import tuning
from .measuring import Check

#: With weights further apart than this, a repaired dual may prove nothing.
_WEIGHT_RANGE = 100
#: On a grid with fewer points, the calls for each strip cost more than they save.
_SMALLEST = 2**15
#: The taper is this many times the excess, and fades at this rate if the two weights are equal.
_TAPER = 1.6
_FADING = 0.2


class _Pivot(NamedTuple):
    """A row whose only tap on the field is at its own point, on this channel."""

    row: int
    channel: int
    values: Array


def _find_pivots(grid: Grid, field: range) -> list[_Pivot]:
    found: dict[int, _Pivot] = {}
    for index, row in enumerate(grid.rows):
        taps = [tap for tap in row.taps if tap.channel in field]
        if len(taps) == 1 and not any(taps[0].offset):
            found.setdefault(taps[0].channel, _Pivot(index, taps[0].channel, taps[0].values))
    return list(found.values())


def _cones(excess: Array, rate: float) -> Array:
    """Return the least array above `excess` whose logarithm has no slope steeper than `rate`."""
    logs = np.log(np.maximum(excess, EPS, out=excess), out=excess)
    for axis, length in enumerate(logs.shape):
        ramp = rate * np.arange(length).reshape(-1, *[1] * (logs.ndim - 1))
        for along in (logs.swapaxes(axis, 0), logs.swapaxes(axis, 0)[::-1]):
            along += ramp
            np.maximum.accumulate(along, axis=0, out=along)
            along -= ramp
    cones: Array = np.exp(logs, out=logs)
    return cones


def _lengths(rows: Array) -> Array:
    lengths: Array = np.sqrt(np.einsum("i...,i...->...", rows, rows))
    return lengths


def _dot(a: Array, b: Array) -> float:
    return sum(inner(p.ravel(), q.ravel()) for p, q in zip(a, b, strict=True))


class _Sums(NamedTuple):
    #: ``f(c)``, and ``<v, c>`` for the dual as it is and as it is repaired, all times ``tau``.
    value: float
    pairing: float
    repaired_pairing: float
    #: Squared norms: of the dual, of its next move, and of what no pivot removes from ``C'v``.
    dual: float
    residual: float
    leftover: float


class AuxiliaryCheck:
    """All duals are in the kernel's units here. `of` builds one, if the problem suits it."""

    def __init__(self, grid: Grid, field: range, pivots: list[_Pivot]) -> None:
        self._grid = grid
        self._field = field
        self._known = range(field.start)
        self._pivots = pivots
        # One product needs a halo of the radius, and one of the repaired dual needs two.
        self._narrow = strips(grid, grid.radius)
        self._wide = strips(grid, 2 * grid.radius)
        self._slices = consecutive_slices([len(group.rows) for group in grid.groups])
        units = [group.unit for group in grid.groups for _ in group.rows]
        taps = zip(units, grid.rows, strict=True)
        push = max(
            u * abs(t.values).max() for u, row in taps for t in row.taps if t.channel in field
        )
        room = min(units[pivot.row] * abs(pivot.values).max() for pivot in pivots)
        self._fading = _FADING * room / push

    @classmethod
    def of(cls, local: Local | None) -> "AuxiliaryCheck | None":
        if not (local and local.whole and local.form.has_duality_gap and local.form.space.alone):
            return None
        grid = local.grid
        if grid.size < _SMALLEST:
            return None
        model = local.form.model
        norms = all(group.kind is PenaltyKind.NORM for group in grid.groups)
        if not (model.hidden and norms) or grid.wraps or set(grid.g) - {"lower", "upper"}:
            return None
        if any(slot.scattering for slot in (*grid.channels, *(row.slot for row in grid.rows))):
            return None
        least = min(group.unit * group.parameters[0].min() for group in grid.groups)
        if not 0 < max(group.unit for group in grid.groups) <= _WEIGHT_RANGE * least:
            return None
        field = range(len(grid.channels) * model.size // local.form.unknowns, len(grid.channels))
        pivots = _find_pivots(grid, field)
        return cls(grid, field, pivots) if len(pivots) == len(field) else None

    def _duals(self, strip: Strip, duals: list[Array], tau: float) -> Array:
        v = np.empty((len(self._grid.rows), *strip.shape))
        for group, rows in zip(self._grid.groups, self._slices, strict=True):
            slots = [row.slot for row in group.rows]
            np.multiply(strip.read(slots, duals[group.block]), tau * group.scale, out=v[rows])
        return v

    def _weights(self, strip: Strip, tau: float) -> list[Array]:
        return [tau * group.unit * strip.cut(group.parameters[0]) for group in self._grid.groups]

    def _repair(self, strip: Strip, v: Array) -> float:
        """Make ``C'v`` vanish on the field, in place. Return the square of what is left."""
        back = strip.adjoint(v, self._field)
        leftover = 0.0
        for row, channel, values in self._pivots:
            values = strip.cut(values)
            v[row] -= back[channel] * np.divide(1, values, 0 * values, where=values != 0)
            stuck = (back[channel] * (values == 0))[strip.inner].ravel()
            leftover += inner(stuck, stuck)
        return leftover

    def _excess(self, strip: Strip, v: Array, tau: float) -> Array:
        """Return the factor by which the dual exceeds its bounds, at each owned point."""
        each = zip(self._slices, self._weights(strip, tau), strict=True)
        return np.asarray(np.max([(_lengths(v[s]) / w)[strip.inner] for s, w in each], axis=0))

    def _taper(self, duals: list[Array], tau: float) -> Array:
        excess = np.empty(self._grid.dims)
        for strip in self._narrow:
            v = self._duals(strip, duals, tau)
            self._repair(strip, v)
            excess[strip.owned] = self._excess(strip, v, tau) - 1
        taper = _cones(excess, self._fading)
        taper *= _TAPER
        taper += 1
        return np.reciprocal(taper, out=taper)

    def _primal(self, strip: Strip, x: Array) -> tuple[Array, list[Array]]:
        """Return the channels of `x`, and marks of those on a lower and on an upper bound."""
        channels = strip.read(self._grid.channels, x)
        marks = []
        for name, beyond in (("lower", np.less_equal), ("upper", np.greater_equal)):
            marks.append(np.zeros(channels.shape, bool))
            for own, mark, values in zip(
                channels, marks[-1], self._grid.g.get(name, ()), strict=False
            ):
                bound = strip.cut(values)
                # A kernel in single precision holds x at the bound as it has rounded it.
                mark[:] = beyond(own, bound) | (own == bound.astype(np.float32))
                np.copyto(own, bound, where=mark)
        return channels, marks

    def _on_rows(
        self, strip: Strip, channels: Array, v: Array, tau: float, step: float
    ) -> tuple[Array, list[float]]:
        """Return ``C x + b`` on the owned planes, and its sums with the dual `v`."""
        c = strip.forward(channels)
        for own, row in zip(c, self._grid.rows, strict=True):
            if row.offset is not None:
                own += strip.cut(row.offset)
        c, v = c[:, strip.inner], v[:, strip.inner]
        value = residual = 0.0
        each = zip(self._grid.groups, self._slices, self._weights(strip, tau), strict=True)
        for group, rows, weight in each:
            weight = np.broadcast_to(weight, strip.shape)[strip.inner]
            value += float((weight * _lengths(c[rows])).sum())
            move = v[rows] + step * c[rows]
            move *= weight / np.maximum(_lengths(move), weight)
            move -= v[rows]
            residual += _dot(move, move) * (group.scale / step) ** 2
        return c, [value, _dot(v, c), _dot(v, v), residual]

    def __call__(
        self, problem: Problem, x: Array, duals: list[Array], dual_step_scale: float
    ) -> Check:
        grid = self._grid
        tau = problem.largest_tau
        known = slice(len(self._known))
        taper = self._taper(duals, tau)
        totals = np.zeros(len(_Sums._fields))
        excess = 1.0
        # These wait for the excess, by which the repaired dual is divided.
        back = np.empty((len(self._known), *grid.dims))
        for strip in self._wide:
            v = self._duals(strip, duals, tau)
            channels = self._primal(strip, x)[0]
            c, (value, pairing, dual, residual) = self._on_rows(
                strip, channels, v, tau, tuning.FITTED.gentle * dual_step_scale
            )
            v *= taper[strip.held]
            leftover = self._repair(strip, v)
            excess = max(excess, float(self._excess(strip, v, tau).max()))
            back[:, strip.owned] = strip.adjoint(v, self._known)[known, strip.inner]
            totals += _Sums(value, pairing, _dot(v[:, strip.inner], c), dual, residual, leftover)
        if not math.isfinite(totals.sum()):
            return Check(Measurement.diverged(x), duals, [])
        back /= excess * (1 + ROUNDING * EPS)
        return self._conclude(problem, x, duals, _Sums(*totals.tolist()), excess, back)

    def _mismatches(self, problem: Problem, x: Array, duals: list[Array], back: Array) -> Array:
        """Return the norms of ``x - y``, its mismatch with each dual, and its move to bounds."""
        grid = self._grid
        known = slice(len(self._known))
        squares = np.zeros(4)
        for strip in self._narrow:
            channels, (low, high) = self._primal(strip, x)
            moved = (channels[known] - strip.read(grid.channels[known], problem.y))[:, strip.inner]
            slots = [slot._replace(imaginary=False) for slot in grid.channels[known]]
            steps = strip.read(slots, np.asarray(problem.tau))[:, strip.inner] / problem.largest_tau
            plain = strip.adjoint(self._duals(strip, duals, problem.largest_tau), self._known)
            squares[0] += _dot(moved, moved)
            if grid.g:
                apart = (channels[known] - strip.read(grid.channels[known], x))[:, strip.inner]
                squares[3] += _dot(apart, apart)
            for k, own in enumerate((plain[known, strip.inner], back[:, strip.owned]), 1):
                e = moved / steps + own
                # On a bound, the normal cone takes up a force that points outwards.
                e *= ~np.where(e > 0, low[known, strip.inner], high[known, strip.inner])
                squares[k] += _dot(e, e * steps)
        return np.sqrt(squares)

    def _conclude(
        self,
        problem: Problem,
        x: Array,
        duals: list[Array],
        sums: _Sums,
        excess: float,
        back: Array,
    ) -> Check:
        displacement, mismatch, repaired_mismatch, distance = self._mismatches(
            problem, x, duals, back
        ).tolist()
        x_size = problem.data_norm + problem.space.norm(x)
        dual_scale = self._grid.norm * math.sqrt(sums.dual)
        sizes = GapSizes(sums.value, dual_scale * x_size, problem.form.size)
        precision = epsilon(x.dtype)
        rounding = ROUNDING * sizes.rounding()
        partial = Gap(
            sums.value - sums.pairing, rounding, EPS, distance, mismatch, sizes.noise(precision)
        )
        value = sums.value - sums.repaired_pairing / (excess * (1 + ROUNDING * EPS))
        repaired = partial._replace(value=value, mismatch=repaired_mismatch)
        is_repaired = math.sqrt(sums.leftover) <= ROUNDING * EPS * dual_scale
        measured = Measurement(
            x,
            displacement,
            math.sqrt(sums.residual),
            precision,
            term_size=x_size,
            dual_scale=dual_scale,
            adjoint_norm=displacement,
            gaps=[repaired] * is_repaired,
            partial_gap=partial,
        )
        primal_error = mismatch**2 + tuning.FITTED.repair_share * max(value - partial.value, 0.0)
        return Check(measured, duals, [], abs(partial.value), primal_error)
