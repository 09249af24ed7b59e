"""The accelerated dual step and its certificate, fused, for one-sided differences.

The grid is flat and cut into lines. Each pass over a line is a simple loop that vectorises
and stays in the first-level cache, so one kernel serves any number of axes and channels.

Difference ``b`` pairs entry ``j`` with ``j + offset``. Row ``b`` of `geometry` holds that
offset if the pair lies within a line (else 0), the offset in lines if it does not (else 0), and
the length of the axis. Entries with no pair have a zero dual, so that reading across the
edge of the grid adds nothing. Duals have one row for each difference and channel, with `pad`
zeros at both ends.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

# NaN and infinity keep their meaning.
_FLAGS = {"contract", "arcp", "reassoc", "nsz", "afn"}
_inline = njit(inline="always", fastmath=_FLAGS, error_model="numpy")
# The kernels allocate nothing, and counting references to slices would cost a third of the time.
_kernel = njit(cache=True, nogil=True, fastmath=_FLAGS, error_model="numpy", _nrt=False)


@_inline
def _line_of(values: NDArray, row: int, start: int, length: int) -> NDArray:
    """A line of parameters, which are stored as one line if they do not vary."""
    at = 0 if values.shape[1] == length else start
    return values[row, at : at + length]


@_inline
def _primal_line(
    x: NDArray,
    source: NDArray,
    dual: NDArray,
    channel: int,
    line: int,
    pad: int,
    geometry: NDArray,
    pulls: NDArray,
) -> None:
    """``x = source - C' dual`` on one line of one channel."""
    length = x.size
    channels = dual.shape[0] // pulls.size
    lines = (dual.shape[1] - 2 * pad) // length
    start = pad + line * length
    for b in range(pulls.size):
        row, pull = dual[b * channels + channel], pulls[b]
        own = row[start : start + length]
        keep = pull
        across = start - geometry[b, 0] - geometry[b, 1] * length
        if not 0 <= line - geometry[b, 1] < lines:
            keep, across = pull - pull, start
        other = row[across : across + length]
        if b == 0:
            for j in range(length):
                x[j] = source[j] + (pull * own[j] - keep * other[j])
        else:
            for j in range(length):
                x[j] += pull * own[j] - keep * other[j]


@_inline
def _clip_line(x: NDArray, lower: NDArray, upper: NDArray) -> None:
    for j in range(x.size):
        x[j] = min(max(x[j], lower[j]), upper[j])


@_inline
def _pair(
    ring: NDArray, line: int, pad: int, b: int, geometry: NDArray, masks: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The lines of ``x`` that difference `b` subtracts, and its coefficients there."""
    length = masks.shape[1]
    step = geometry[b, 1]
    mask = masks[b]
    if step != 0:
        position = line // abs(step) % geometry[b, 2]
        if position == (geometry[b, 2] - 1 if step > 0 else 0):
            step, mask = 0, masks[masks.shape[0] - 1]
    start = pad + geometry[b, 0]
    here = ring[line % ring.shape[0], pad : pad + length]
    there = ring[(line + step) % ring.shape[0], start : start + length]
    return here, there, mask


@_kernel
def sweep(
    y: NDArray,
    lower: NDArray,
    upper: NDArray,
    radii: NDArray,
    dual: NDArray,
    point: NDArray,
    geometry: NDArray,
    pulls: NDArray,
    masks: NDArray,
    group: int,
    constants: NDArray,
    momenta: NDArray,
    rings: NDArray,
    scratch: NDArray,
    first: int,
    ahead: int,
    owned_from: int,
    owned_to: int,
) -> tuple[float, float]:
    """Run one iteration for each of `momenta`, in place, in one pass over memory.

    Each iteration trails the one before by a few lines. `first` is the position of this slab
    in `y`, the bounds and `radii`. `group` consecutive rows of the dual share a ball.
    `constants` holds the shrink factor of Huber's function and a tiny number.

    Returns
    -------
    agreement, move : float
        ``<new - point, new - old>`` and ``|new - point|^2`` of the last iteration, over the
        owned lines.
    """
    length = masks.shape[1]
    pad = (rings.shape[3] - length) // 2
    lines = (dual.shape[1] - 2 * pad) // length
    channels = y.shape[0]
    lag = rings.shape[2] - 1
    shrink, tiny = constants[0], constants[1]
    factors = scratch[group]
    agreement = move = 0.0
    for front in range(lines + ahead + lag * (momenta.size - 1)):
        for level in range(momenta.size):
            line = front - lag * level
            if 0 <= line < lines:
                at = first + line * length
                for c in range(channels):
                    x = rings[level, c, line % (lag + 1), pad : pad + length]
                    _primal_line(x, y[c, at : at + length], point, c, line, pad, geometry, pulls)
                    if lower.size:
                        _clip_line(x, _line_of(lower, c, at, length), _line_of(upper, c, at, length))
            line -= ahead
            if not 0 <= line < lines:
                continue
            start = pad + line * length
            momentum = momenta[level]
            for head in range(0, dual.shape[0], group):
                for member in range(group):
                    b, c = divmod(head + member, channels)
                    here, there, mask = _pair(rings[level, c], line, pad, b, geometry, masks)
                    base, trial = point[head + member, start : start + length], scratch[member]
                    if member == 0:
                        for j in range(length):
                            value = base[j] + mask[j] * (there[j] - here[j])
                            trial[j] = value
                            factors[j] = value * value + tiny
                    else:
                        for j in range(length):
                            value = base[j] + mask[j] * (there[j] - here[j])
                            trial[j] = value
                            factors[j] += value * value
                radius = _line_of(radii, head // group, first + line * length, length)
                for j in range(length):
                    factors[j] = min(shrink, radius[j] / np.sqrt(factors[j]))
                for member in range(group):
                    old = dual[head + member, start : start + length]
                    base, trial = point[head + member, start : start + length], scratch[member]
                    if level == momenta.size - 1 and owned_from <= line < owned_to:
                        line_agreement = line_move = tiny - tiny
                        for j in range(length):
                            new = trial[j] * factors[j]
                            line_agreement += (new - base[j]) * (new - old[j])
                            line_move += (new - base[j]) * (new - base[j])
                        agreement += line_agreement
                        move += line_move
                    for j in range(length):
                        new = trial[j] * factors[j]
                        base[j] = new + momentum * (new - old[j])
                        old[j] = new
    return agreement, move


@_kernel
def certify(
    y: NDArray,
    lower: NDArray,
    upper: NDArray,
    radii: NDArray,
    dual: NDArray,
    geometry: NDArray,
    pulls: NDArray,
    masks: NDArray,
    group: int,
    smoothing: float,
    rings: NDArray,
    scratch: NDArray,
    out: NDArray,
    first: int,
    ahead: int,
    owned_from: int,
    owned_to: int,
) -> tuple[float, float, float, float]:
    """Write ``x(dual)`` to `out`, and sum the terms of its duality gap in double precision.

    Returns
    -------
    value, pairing, squared_dual, squared_displacement : float
        ``f(Cx)``, ``<dual, Cx>``, ``|dual|^2`` and ``|x - y|^2`` over the owned lines.
    """
    length = masks.shape[1]
    pad = (rings.shape[2] - length) // 2
    lines = (dual.shape[1] - 2 * pad) // length
    channels = y.shape[0]
    value = pairing = squared_dual = squared_displacement = 0.0
    for line in range(lines + ahead):
        if line < lines:
            at = first + line * length
            for c in range(channels):
                x, source = rings[c, line % rings.shape[1], pad : pad + length], y[c, at : at + length]
                _primal_line(x, source, dual, c, line, pad, geometry, pulls)
                if lower.size:
                    _clip_line(x, _line_of(lower, c, at, length), _line_of(upper, c, at, length))
                if owned_from <= line < owned_to:
                    target, partial = out[c, at : at + length], 0.0
                    for j in range(length):
                        target[j] = x[j]
                        partial += (x[j] - source[j]) * (x[j] - source[j])
                    squared_displacement += partial
        done = line - ahead
        if not owned_from <= done < owned_to:
            continue
        start = pad + done * length
        for head in range(0, dual.shape[0], group):
            for j in range(length):
                scratch[j] = 0.0
            for member in range(group):
                b, c = divmod(head + member, channels)
                here, there, mask = _pair(rings[c], done, pad, b, geometry, masks)
                own = dual[head + member, start : start + length]
                line_pairing = line_dual = 0.0
                for j in range(length):
                    difference, entry = mask[j] * (there[j] - here[j]), np.float64(own[j])
                    scratch[j] += difference * difference
                    line_pairing += entry * difference
                    line_dual += entry * entry
                pairing += line_pairing
                squared_dual += line_dual
            radius, partial = _line_of(radii, head // group, first + done * length, length), 0.0
            half_curvature = 0.5 / smoothing if smoothing > 0 else 0.0
            for j in range(length):
                size = np.sqrt(scratch[j])
                capped = min(size, smoothing)
                partial += radius[j] * (size - capped + half_curvature * capped * capped)
            value += partial
    return value, pairing, squared_dual, squared_displacement
