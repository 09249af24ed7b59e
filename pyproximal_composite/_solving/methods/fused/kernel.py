"""The accelerated dual step and its certificate, fused, for one-sided differences.

The grid is flat and cut into lines. Each pass over a line is a simple loop that vectorises
and stays in the first-level cache, so one kernel serves any number of axes and channels.

The dual has a row for each difference and channel, with ``pad`` zeros at both ends. The same
row of `geometry` holds the difference, the channel, and where the other entry of each pair
lies: that many entries along the line, or that many lines on. `unpaired` marks the lines of
each difference that have no such neighbour, and `masks` holds its coefficients along a line,
with a last row of zeros. An entry with no pair has a zero dual, so reading across the edge of
the grid adds nothing.
"""

import numpy as np

from ...._backends.arrays import Array
from ...._backends.compilation import compiled

DIFFERENCE, CHANNEL, ENTRIES, LINES = range(4)
_Pair = tuple[Array, Array, Array]
#: These are (y, lower, upper, radii), and (geometry, unpaired, pulls, masks).
_Data = tuple[Array, Array, Array, Array]
_Tables = _Data
_Position = tuple[int, int, int, int, int]

# These flags allow reordering, but NaN and infinity keep their meaning.
_FLAGS = {"contract", "arcp", "reassoc", "nsz", "afn"}
# The kernels allocate nothing, so they need not count references to every slice.
_inline = compiled(inline="always")
_kernel = compiled(fastmath=_FLAGS, error_model="numpy", _nrt=False)


@_inline
def _parameters(values: Array, row: int, start: int, length: int) -> Array:
    """Return a line of parameters, which are stored as one line if they do not vary."""
    at = 0 if values.shape[1] == length else start
    return values[row, at : at + length]


@_inline
def _pull(
    dual: Array, row: int, start: int, length: int, geometry: Array, pulls: Array
) -> tuple[Array, Array, float, float]:
    """Return the two lines of a row of the dual that act on a line of ``x``, and their weights."""
    across = start - geometry[row, ENTRIES] - geometry[row, LINES] * length
    pull = keep = pulls[geometry[row, DIFFERENCE]]
    if across < 0 or across + length > dual.shape[1]:
        across, keep = start, pull - pull
    return dual[row, start : start + length], dual[row, across : across + length], pull, keep


@_inline
def _primal_line(
    x: Array, data: _Data, tables: _Tables, channel: int, at: int, dual: Array, start: int
) -> None:
    """Set ``x = clip(y - C' dual)`` on the line that lies `at` in `y` and at `start` in `dual`."""
    (y, lower, upper, _), (geometry, _, pulls, _) = data, tables
    length, channels = x.size, y.shape[0]
    source = y[channel, at : at + length]
    for b in range(0, pulls.size, 2):
        # Two differences share a pass; an odd one out is paired with itself, at no weight.
        row, next_row = b * channels + channel, min(b + 1, pulls.size - 1) * channels + channel
        own, other, pull, keep = _pull(dual, row, start, length, geometry, pulls)
        own2, other2, pull2, keep2 = _pull(dual, next_row, start, length, geometry, pulls)
        if next_row == row:
            pull2 = keep2 = pull - pull
        if b == 0:
            for j in range(length):
                x[j] = (
                    pull * own[j]
                    - keep * other[j]
                    + pull2 * own2[j]
                    - keep2 * other2[j]
                    + source[j]
                )
        else:
            for j in range(length):
                x[j] += pull * own[j] - keep * other[j] + pull2 * own2[j] - keep2 * other2[j]
    if lower.size:
        least, most = (
            _parameters(lower, channel, at, length),
            _parameters(upper, channel, at, length),
        )
        for j in range(length):
            x[j] = min(max(x[j], least[j]), most[j])


@_inline
def _pair(
    rings: Array, row: int, line: int, geometry: Array, unpaired: Array, masks: Array
) -> _Pair:
    """Return the lines of ``x`` that a row of the dual subtracts, and its coefficients there."""
    length, wrap = masks.shape[1], rings.shape[1] - 1
    pad = (rings.shape[2] - length) >> 1
    b, channel, step = geometry[row, DIFFERENCE], geometry[row, CHANNEL], geometry[row, LINES]
    if unpaired[b, line]:
        b, step = masks.shape[0] - 1, 0
    start = pad + geometry[row, ENTRIES]
    here = rings[channel, line & wrap, pad : pad + length]
    return here, rings[channel, (line + step) & wrap, start : start + length], masks[b]


@_inline
def _start_group(
    trial: Array, squares: Array, base: Array, pair: _Pair, step: float, opens: bool
) -> None:
    """Take a gradient step on one row, kept in `trial` while the squares of its group add up."""
    here, there, mask = pair
    for j in range(trial.size):
        value = base[j] + step * mask[j] * (there[j] - here[j])
        trial[j] = value
        squares[j] = value * value if opens else squares[j] + value * value


@_inline
def _finish_group(
    first: tuple[Array, Array, _Pair],
    second: tuple[Array, Array, _Pair],
    factors: Array,
    radius: Array,
    constants: tuple[float, float, float, float],
    rows: int,
) -> None:
    """Step, project and extrapolate the last two rows of a group of `rows`, in registers.

    If there are earlier rows, `factors` brings their squares and takes back the projection.
    """
    old, base, (here, there, mask) = first
    old2, base2, (here2, there2, mask2) = second
    step, momentum, shrink, tiny = constants
    for j in range(factors.size):
        value = base[j] + step * mask[j] * (there[j] - here[j])
        value2, previous, previous2 = value, old[j], old[j]
        squares = value * value + tiny
        if rows > 1:
            value2, previous2 = base2[j] + step * mask2[j] * (there2[j] - here2[j]), old2[j]
            squares += value2 * value2
        if rows > 2:
            squares += factors[j]
        factor = min(shrink, radius[j] / np.sqrt(squares))
        old[j], base[j] = _extrapolate(value * factor, previous, momentum)
        if rows > 1:
            old2[j], base2[j] = _extrapolate(value2 * factor, previous2, momentum)
        if rows > 2:
            factors[j] = factor


@_inline
def _extrapolate(new: float, old: float, momentum: float) -> tuple[float, float]:
    return new, new + momentum * (new - old)


@_kernel
def sweep(
    data: _Data,
    dual: Array,
    point: Array,
    tables: _Tables,
    schedule: Array,
    rings: Array,
    scratch: Array,
    position: _Position,
) -> tuple[float, float]:
    """Run one iteration for each row of `schedule`, in place, in one pass over memory.

    Each iteration computes ``x`` `ahead` lines in front of the dual, into its own ring of
    lines, and trails the one before by `lag`. `first` is the position of this slab in `y`,
    the bounds and `radii`. `scratch` has two lines for each row of the dual.
    A row of `schedule` is the step, the momentum, Huber's shrink factor and a tiny number.

    Returns
    -------
    agreement, move : float
        A multiple of ``<new - point, new - old>``, and ``|new - point|^2``, of the last
        iteration over the owned lines.
    """
    (y, _, _, radii), (geometry, unpaired, _, masks) = data, tables
    first, ahead, lag, owned_from, owned_to = position
    length, lines, group = masks.shape[1], unpaired.shape[1], dual.shape[0] // radii.shape[0]
    pad, wrap = (rings.shape[3] - length) >> 1, rings.shape[2] - 1
    trials, starts, factors = scratch[0], scratch[1], scratch[0, group - 1]
    agreement = move = 0.0
    for front in range(lines + ahead + lag * (schedule.shape[0] - 1)):
        for level in range(schedule.shape[0]):
            line = front - lag * level
            if 0 <= line < lines:
                at, start = first + line * length, pad + line * length
                for c in range(y.shape[0]):
                    x = rings[level, c, line & wrap, pad : pad + length]
                    _primal_line(x, data, tables, c, at, point, start)
            line -= ahead
            if not 0 <= line < lines:
                continue
            start, ring = pad + line * length, rings[level]
            stop, step, momentum = start + length, schedule[level, 0], schedule[level, 1]
            numbers = step, momentum, schedule[level, 2], schedule[level, 3]
            measured = level == schedule.shape[0] - 1 and owned_from <= line < owned_to
            for row in range(dual.shape[0] if measured else 0):
                base, saved = point[row, start:stop], starts[row]
                for j in range(length):
                    saved[j] = base[j]
            for ball in range(radii.shape[0]):
                head = ball * group
                for row in range(head, head + group - 2):
                    pair = _pair(ring, row, line, geometry, unpaired, masks)
                    # Constant arguments give each loop a body without branches.
                    if row == head:
                        _start_group(trials[0], factors, point[row, start:stop], pair, step, True)
                    else:
                        _start_group(
                            trials[row - head], factors, point[row, start:stop], pair, step, False
                        )
                radius = _parameters(radii, ball, first + line * length, length)
                row, row2 = head + max(group - 2, 0), head + group - 1
                pair = _pair(ring, row, line, geometry, unpaired, masks)
                pair2 = _pair(ring, row2, line, geometry, unpaired, masks)
                one = dual[row, start:stop], point[row, start:stop], pair
                two = dual[row2, start:stop], point[row2, start:stop], pair2
                if group == 1:
                    _finish_group(one, two, factors, radius, numbers, 1)
                elif group == 2:
                    _finish_group(one, two, factors, radius, numbers, 2)
                else:
                    _finish_group(one, two, factors, radius, numbers, 3)
                for row in range(head, head + group - 2):
                    old, base, trial = (
                        dual[row, start:stop],
                        point[row, start:stop],
                        trials[row - head],
                    )
                    for j in range(length):
                        old[j], base[j] = _extrapolate(trial[j] * factors[j], old[j], momentum)
            for row in range(dual.shape[0] if measured else 0):
                new, base, saved = dual[row, start:stop], point[row, start:stop], starts[row]
                line_agreement = line_move = momentum - momentum
                for j in range(length):
                    line_agreement += (new[j] - saved[j]) * (base[j] - new[j])
                    line_move += (new[j] - saved[j]) * (new[j] - saved[j])
                agreement += line_agreement
                move += line_move
    return agreement, move


@_kernel
def certify(
    data: _Data,
    dual: Array,
    tables: _Tables,
    smoothing: float,
    rings: Array,
    squares: Array,
    out: Array,
    position: _Position,
) -> tuple[float, float, float, float]:
    """Write ``x(dual)`` to `out`, and sum the terms of its duality gap in double precision.

    Returns
    -------
    value, pairing, squared_dual, squared_displacement : float
        ``f(Cx)``, ``<dual, Cx>``, ``|dual|^2`` and ``|x - y|^2`` over the owned lines.
    """
    (y, _, _, radii), (geometry, unpaired, _, masks) = data, tables
    first, ahead, lag, owned_from, owned_to = position
    length, lines, group = masks.shape[1], unpaired.shape[1], dual.shape[0] // radii.shape[0]
    pad, wrap = (rings.shape[2] - length) >> 1, rings.shape[1] - 1
    half_curvature = 0.5 / smoothing if smoothing > 0 else 0.0
    value = pairing = squared_dual = squared_displacement = 0.0
    for front in range(max(owned_from - lag, 0), owned_to + ahead):
        if front < lines:
            at, start = first + front * length, pad + front * length
            for c in range(y.shape[0]):
                x = rings[c, front & wrap, pad : pad + length]
                _primal_line(x, data, tables, c, at, dual, start)
                if owned_from <= front < owned_to:
                    source, target, partial = y[c, at : at + length], out[c, at : at + length], 0.0
                    for j in range(length):
                        target[j] = x[j]
                        partial += (x[j] - source[j]) * (x[j] - source[j])
                    squared_displacement += partial
        line = front - ahead
        if line < owned_from:
            continue
        start = pad + line * length
        for ball in range(radii.shape[0]):
            for j in range(length):
                squares[j] = 0.0
            for row in range(ball * group, (ball + 1) * group):
                here, there, mask = _pair(rings, row, line, geometry, unpaired, masks)
                own = dual[row, start : start + length]
                line_pairing = line_dual = 0.0
                for j in range(length):
                    difference, entry = mask[j] * (there[j] - here[j]), np.float64(own[j])
                    squares[j] += difference * difference
                    line_pairing += entry * difference
                    line_dual += entry * entry
                pairing += line_pairing
                squared_dual += line_dual
            radius, partial = _parameters(radii, ball, first + line * length, length), 0.0
            for j in range(length):
                size = np.sqrt(squares[j])
                capped = min(size, smoothing)
                partial += radius[j] * (size - capped + half_curvature * capped * capped)
            value += partial
    return value, pairing, squared_dual, squared_displacement
