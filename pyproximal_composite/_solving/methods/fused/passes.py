"""The passes over the dual of a term that is not local. Importing this imports Numba."""

from ...._backends.arrays import Array
from ...._backends.handwritten import compiled


@compiled(fastmath={"contract", "reassoc"})
def finish_step(
    a: Array, z: Array, last: Array, point: Array, momentum: float
) -> tuple[float, float]:
    """Make ``a - z`` the `last` dual, and extrapolate `point` from it. Return two sums.

    They are ``<new - point, new - old>`` and ``|new - point|^2``.
    """
    agreement = moved = 0.0
    for j in range(point.size):
        new = a[j] - z[j]
        change = new - last[j]
        move = new - point[j]
        last[j] = new
        point[j] = new + momentum * change
        agreement += move * change
        moved += move * move
    return agreement, moved


@compiled(fastmath={"contract"})
def take_off(y: Array, back: Array, factor: float, out: Array) -> None:
    for j in range(out.size):
        out[j] = y[j] - factor * back[j]
