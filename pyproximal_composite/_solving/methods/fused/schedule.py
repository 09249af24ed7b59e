"""The step factors ``tau * mu * norm(C)^2`` of the fused iterations, and their batches.

Momentum is proved for a factor of 1, and is stable on quadratics up to 4/3. Like a Chebyshev
cycle, these four factors are stable together, for any momentum, though their mean is near 2.
They save over a quarter of the iterations.
"""

from collections.abc import Iterator

CYCLE = (1.77, 1.32, 3.99, 0.83)
_ODD_STEP = 1.3


def batches(count: int, depth: int, cycles: bool) -> Iterator[tuple[list[float], bool]]:
    """Yield the factors of `count` iterations, `depth` at a time, and whether a cycle ends."""
    period = len(CYCLE)
    odd = count % len(CYCLE)
    done = 0
    while done < count:
        end = min(done + depth, count)
        whole = end - (end - odd) % period
        end = whole if whole > done else end
        factors = [_ODD_STEP if k < odd else CYCLE[(k - odd) % period] for k in range(done, end)]
        yield factors if cycles else [1.0] * len(factors), end == whole
        done = end
