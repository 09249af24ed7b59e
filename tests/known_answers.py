"""Random problems whose answer is known, because ``y`` is derived from ``x`` and a dual.

Run this file with a range of seeds, as ``python known_answers.py 0 10000``, for a long hunt.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from oracles import conditioned, dense, difference, gradient, norm, opaque

from pyproximal_composite import CompositeProx, LinearMonotone, SumCompositeProx


class OwnNorm(pp.ProxOperator):
    """The l1 norm, as a user would write it. Nothing vouches for it, so it has no bound."""

    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def prox(self, x, tau):
        return x - np.clip(x, -tau * self.weight, tau * self.weight)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def operator(rng, largest):
    """Return an operator, its matrix, and the rows in a group."""
    kind, n = rng.integers(6), int(np.exp(rng.uniform(1.2, np.log(largest))))
    if kind < 2:
        n = min(n, 60)
        matrix = conditioned(
            rng, max(int(n * rng.uniform(0.4, 2)), 1), n, pick(rng, 1, 30, 1e4, 1e7)
        )
        matrix *= 10 ** (pick(rng, 0, 0, 3, 7) * rng.uniform(-1, 0, (len(matrix), 1)))
        return pick(rng, matrix, sp.csr_array(matrix), opaque(matrix)), matrix, 1
    if kind == 2:
        C = gradient((int(np.sqrt(n)) + 1, int(np.sqrt(n)) + 2))
        return pick(rng, C, C, opaque(C)), sp.csr_array(dense(C)), 2
    if kind == 3:
        matrix = sp.diags_array([np.append(-np.ones(n - 1), 0), np.ones(n - 1)], offsets=[0, 1])
        return pick(rng, difference(n), opaque(difference(n))), sp.csr_array(matrix), 1
    if kind == 4:
        matrix = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n, n + 2), format="csr")
    else:
        mask = rng.random((2 * min(n, 150), min(n, 150))) < 3 / min(n, 150)
        matrix = sp.csr_array(mask * rng.standard_normal(mask.shape))
    return pick(rng, matrix, matrix, opaque(pylops.MatrixMult(matrix))), matrix, 1


def signal(rng, n):
    """Return a mix of a smooth part, which differences hardly see, and a rough one."""
    smooth = np.sin(np.pi * pick(rng, 1, 2, 5) * np.linspace(0, 1, n + 2)[1:-1]) ** 2
    rough = pick(rng, rng.standard_normal(n), (-1.0) ** np.arange(n))
    return pick(rng, 0, 1, 1) * smooth + pick(rng, 1e-9, 1e-4, 0.1, 1) * rough


def function(rng, c, group, size):
    """Return ``f``, an offset, and a dual of about this `size` that is a subgradient there."""
    m, kind = c.size, rng.integers(8)
    active = pick(rng, np.ones(m, bool), rng.random(m) < 0.5, np.arange(m) < m // 2 + 1)
    shape, width = signal(rng, m), np.abs(c).max() + 1e-6 * size
    shape /= np.abs(shape).max()
    if kind < 3:
        group = group if kind == 0 else 1
        # Without an offset the fast methods apply, and the zeros of c are the free duals.
        b = pick(rng, None, None, -c * active)
        columns = (c if b is None else c + b).reshape(group, -1)
        lengths = norm(columns, axis=0)
        signs = columns / np.where(lengths > 0, lengths, 1)
        v = size * np.where(lengths > 0, signs, shape.reshape(group, -1) / group).ravel()
        return OwnNorm(size) if kind == 2 else pp.L21(group, size), b, v
    if kind == 3:
        return pp.Box(upper=0.0), -c - width * rng.random(m) * ~active, size * abs(shape) * active
    if kind == 4:
        lower = np.where(active & (shape < 0), c, np.minimum(c, 0) - width)
        upper = np.where(active & (shape > 0), c, np.maximum(c, 0) + width)
        return pp.Box(lower, upper), None, size * shape * active
    if kind == 5:
        return pp.EuclideanBall(0.0, norm(c)), None, size * c / width
    if kind == 6:
        return pp.L1Ball(m, norm(c, 1)), None, size * np.where(c == 0, shape, np.sign(c))
    turn = sp.diags_array([1.0, pick(rng, 0.0, 0.1), -1], offsets=[-1, 0, 1], shape=(m + 1, m + 1))
    turn = size / width * turn.tocsr()[:m, :m]
    return LinearMonotone(turn, size * shape - turn @ c), None, size * shape


@dataclass
class Case:
    P: object
    y: np.ndarray
    tau: object
    x: np.ndarray
    #: How far the rounding of the data may have moved the answer from `x`.
    doubt: float


def case(seed, largest=400, niter=600):
    rng = np.random.default_rng(seed)
    C, matrix, group = operator(rng, largest)
    n, scale = matrix.shape[1], 2.0 ** pick(rng, 0, 0, -30, 30)
    # These steps are exact in binary, so that differences of equal entries are exactly zero.
    x = np.round(pick(rng, 0, 2, 64, 2**20) * signal(rng, n)) / pick(rng, 2, 64, 2**20)
    x = scale * (x + pick(rng, 0, 0, 256, 2**17))
    c, tau = matrix @ x, pick(rng, 1.0, 1e-3, 50.0, 10 ** rng.uniform(-1, 1, n))
    f, b, v = function(rng, c, group, scale * pick(rng, 1e-4, 0.1, 1, 100, 1e5) / np.max(tau))
    pull, g = tau * (matrix.T @ v), None
    y = x + pull
    if rng.random() < 0.3:
        held = rng.random(n) < 0.3
        g = pp.Box(np.where(held, x, -np.inf), np.inf)
        y -= held * rng.random(n) * np.abs(pull).max()
    options = {
        "rtol": pick(rng, None, None, 1e-1, 1e-3, 1e-6, 1e-9, 1e-13),
        "atol": pick(rng, 0.0, 0.0, 0.0, 1e-3 * norm(y - x)),
        "method": pick(rng, "auto", "auto", "auto", "anderson", "km", "accelerated"),
        "niter": niter,
    }
    if isinstance(f, LinearMonotone) and options["method"] == "accelerated":
        options["method"] = "auto"
    P = (
        CompositeProx(f, C, b=b, **options)
        if g is None
        else SumCompositeProx(g, f, C, b=b, **options)
    )
    rounded = y.astype(pick(rng, "f8", "f8", "f4"))
    for _ in range(pick(rng, 0, 0, 1, 2)):
        change = pick(rng, 1e-6, 1e-2, 1, 1e3) * norm(y - x) / np.sqrt(n) * signal(rng, n)
        P.solve((y + change).astype(rounded.dtype), pick(rng, 1, 1, 0.1) * tau)

    # A change r of the offset moves the answer by at most sqrt(tau |dv| |r|), and for a matrix of
    # full row rank by at most |r| over its least singular value.
    eps, moduli = np.finfo(float).eps, abs(matrix)
    doubt = np.sqrt(np.max(tau) / np.min(tau)) * (
        norm(rounded - y) + 4 * eps * norm(abs(y) + tau * (moduli.T @ abs(v)))
    )
    return Case(P, rounded, tau, x, doubt + offset_doubt(matrix, x, tau, v))


def offset_doubt(matrix, x, tau, v):
    """Bound how far the rounding of ``c``, which the bounds are made of, moves the answer."""
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    c = matrix.astype(np.longdouble) @ x
    lengths = norm(matrix, axis=1)
    if np.array_equal(matrix, np.round(matrix)):
        return 0.0
    errors = (np.abs(c) + abs(matrix) @ abs(x)).astype(float) * np.finfo(float).eps
    values = np.linalg.svd(matrix[lengths > 0] / lengths[lengths > 0, None], compute_uv=False)
    least = values[values > 1e-13].min(initial=1.0)
    return 4 * norm(errors[lengths > 0] / lengths[lengths > 0]) / least


def faults(problem):
    """Solve `problem`, and return the result and the promises that it breaks."""
    P, y = problem.P, problem.y
    result = P.solve(y, problem.tau)
    x, y = result.x.astype(float), y.astype(float)
    error, found = norm(x - problem.x) - problem.doubt, []
    # This much is allowed to the automatic tolerance once rounding has stopped the solve.
    resolution = (6e-8 + np.finfo(result.x.dtype).eps) * norm(y)
    automatic = P.atol + 1e-2 * norm(y - x) + resolution
    tolerance = automatic if P.rtol is None else P.atol + P.rtol * norm(y - x)
    if result.converged and error > tolerance:
        found.append(f"converged with the error {error:.1e} above {tolerance:.1e}")
    if result.error_bound is not None and error > result.error_bound:
        found.append(f"the error {error:.1e} is above the bound")
    if result.status == "rounding_floor" and error > automatic:
        found.append(f"the error {error:.1e} is no rounding")
    if result.status in ("infeasible", "diverged"):
        found.append("the problem has a solution")
    return result, found


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        largest = pick(np.random.default_rng(seed), 60, 300, 2000)
        result, found = faults(case(seed, largest=largest, niter=1500))
        print(seed, result.status, result.method, *found, flush=True)
