"""The dual active-set method of Goldfarb and Idnani (1983), on the Gram matrix of a few rows.

Importing this imports Numba. The rows have length 1, and say ``A x <= b``, or ``A x = b`` where
`equal`. ``L`` is Cholesky's factor for the first ``k`` rows in `active`.
"""

import math

from ...._backends.arrays import EPS, Array
from ...._backends.handwritten import compiled

#: A row with a smaller pivot counts as dependent on the active ones.
_LEAST_PIVOT = 1e-8
#: A row's value is taken to be off by this many units of precision, times the size of its terms.
_ROUNDING = 4 * EPS

_kernel = compiled(error_model="numpy", fastmath={"contract", "reassoc"})


@_kernel
def _dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@_kernel
def _add(target: Array, factor: float, source: Array, count: int) -> None:
    for j in range(count):
        target[j] += factor * source[j]


@_kernel
def _forward(L: Array, values: Array, k: int) -> None:
    for i in range(k):
        values[i] = (values[i] - _dot(L[i], values, i)) / L[i, i]


@_kernel
def _backward(L: Array, values: Array, k: int) -> None:
    for i in range(k - 1, -1, -1):
        values[i] /= L[i, i]
        _add(values, -values[i], L[i], i)


@_kernel
def _drop(L: Array, active: Array, duals: Array, at: int, k: int) -> None:
    """Take out one row, and rotate the factor back into a triangle."""
    for i in range(at, k - 1):
        active[i] = active[i + 1]
        duals[i] = duals[i + 1]
        for j in range(i + 2):
            L[i, j] = L[i + 1, j]
    for i in range(at, k - 1):
        size = math.sqrt(L[i, i] ** 2 + L[i, i + 1] ** 2)
        cos = L[i, i] / size
        sin = L[i, i + 1] / size
        for j in range(i, k - 1):
            L[j, i], L[j, i + 1] = (
                cos * L[j, i] + sin * L[j, i + 1],
                cos * L[j, i + 1] - sin * L[j, i],
            )


@_kernel
def _search(
    gram: Array, equal: Array, L: Array, active: Array, notes: Array, work: Array, slack: float
) -> int:
    """Find the active rows and their duals, from the last ones. Return their number, or -1."""
    values = work[0]
    duals = work[1]
    left = work[2]
    column = work[3]
    direction = work[4]
    m = equal.size
    k = int(notes[0])
    while k:
        for i in range(k):
            duals[i] = values[active[i]]
        _forward(L, duals, k)
        _backward(L, duals, k)
        worst = -1
        for i in range(k):
            if not equal[active[i]] and duals[i] < (duals[worst] if worst >= 0 else 0.0):
                worst = i
        if worst < 0:
            break
        _drop(L, active, duals, worst, k)
        k = k - 1
        notes[2] = notes[2] + 1

    for _ in range(4 * m + 8):
        for j in range(m):
            left[j] = values[j]
        for i in range(k):
            _add(left, -duals[i], gram[active[i]], m)
        for i in range(k):
            left[active[i]] = 0.0
        row = -1
        violation = slack
        for j in range(m):
            if (abs(left[j]) if equal[j] else left[j]) > violation:
                row = j
                violation = abs(left[j])
        if row < 0:
            return k
        sign = math.copysign(1.0, left[row])
        gained = 0.0
        while True:
            for i in range(k):
                column[i] = gram[row, active[i]]
            _forward(L, column, k)
            pivot = gram[row, row] - _dot(column, column, k)
            for i in range(k):
                direction[i] = column[i]
            _backward(L, direction, k)
            step = violation / pivot if pivot > _LEAST_PIVOT and k < len(L) else math.inf
            blocking = -1
            for i in range(k):
                fall = sign * direction[i]
                if not equal[active[i]] and fall > 1e-12 and duals[i] < step * fall:
                    step = duals[i] / fall
                    blocking = i
            if step == math.inf:
                return -1
            _add(duals, -step * sign, direction, k)
            gained = gained + step * sign
            violation = violation - step * pivot
            if blocking < 0:
                break
            _drop(L, active, duals, blocking, k)
            k = k - 1
            notes[2] = notes[2] + 1
        for i in range(k):
            L[k, i] = column[i]
        L[k, k] = math.sqrt(pivot)
        active[k] = row
        duals[k] = gained
        notes[1] += (1 + _dot(direction, direction, k)) / pivot
        k += 1
    return -1


@_kernel
def _trace_of_inverse(L: Array, k: int, scratch: Array) -> float:
    total = 0.0
    for i in range(k):
        for j in range(i + 1):
            scratch[j] = j == i
        _backward(L, scratch, i + 1)
        total += _dot(scratch, scratch, i + 1)
    return total


@_kernel
def project(
    A: Array,
    gram: Array,
    rows: Array,
    equal: Array,
    L: Array,
    active: Array,
    notes: Array,
    work: Array,
    y: Array,
    tau: float,
    x: Array,
    dual: Array,
) -> tuple[float, float, float, bool]:
    """Put the projection of `y` into `x`, and add to the user's `dual`.

    `rows` holds ``b``, and the entry and the factor that give each row's dual to the user. `notes`
    holds ``k``, a bound on the trace of the inverse Gram matrix, and the rows dropped since it was
    exact. Returns the error (infinite on failure), ``norm(y - x)``, the largest violation, and
    whether every row is clearly active or clearly not, which makes the error a proved bound.
    """
    m, n = A.shape
    b = rows[0]
    y_norm = math.sqrt(_dot(y, y, y.size))
    values = work[0]
    duals = work[1]
    marks = work[2]
    change = work[3]
    for j in range(m):
        values[j] = _dot(A[j], y, n) - b[j]
    k = _search(gram, equal, L, active, notes, work, _ROUNDING * y_norm)
    if k < 0:
        return math.inf, 0.0, 0.0, False
    if notes[2] > k:
        notes[1] = _trace_of_inverse(L, k, change)
        notes[2] = 0
    notes[0], gain = k, math.sqrt(notes[1])

    for j in range(n):
        x[j] = y[j]
    for i in range(k):
        _add(x, -duals[i], A[active[i]], n)
    # One round of refinement restores the digits that the Gram matrix has lost.
    for i in range(k):
        change[i] = _dot(A[active[i]], x, n) - b[active[i]]
    _forward(L, change, k)
    _backward(L, change, k)
    for i in range(k):
        _add(x, -change[i], A[active[i]], n)
        duals[i] += change[i]

    moved = squares = worst = 0.0
    for j in range(n):
        moved += (x[j] - y[j]) ** 2
    rounding = _ROUNDING * (y_norm + math.sqrt(moved) + math.sqrt(_dot(duals, duals, k)))
    for j in range(m):
        values[j] = _dot(A[j], x, n) - b[j]
        marks[j] = 0.0
        worst = max(worst, abs(values[j]) if equal[j] else values[j])
    for i in range(k):
        marks[active[i]] = 1.0
        squares += (abs(values[active[i]]) + rounding) ** 2
    error = gain * math.sqrt(squares) + rounding
    valid = worst <= 2 * rounding and squares <= 9 * k * rounding**2
    clear = True
    for j in range(m):
        clear &= marks[j] > 0 or (not equal[j] and values[j] < -2 * error)
    for i in range(k):
        row = active[i]
        valid &= equal[row] or duals[i] >= -gain * error
        clear &= equal[row] or duals[i] > gain * error
        if rows[1, row] < dual.size:
            dual[int(rows[1, row])] += (
                (duals[i] if equal[row] else max(duals[i], 0.0)) * rows[2, row] / tau
            )
    return error if valid else math.inf, math.sqrt(moved), worst, clear
