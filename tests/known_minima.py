"""Random whole problems whose minimiser is known, because the data balance the forces there.

Run this file with a range of seeds, as ``python known_minima.py 0 10000``, for a long hunt.
A further word forces that method.
"""

import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from known_answers import OwnNorm, function, offset_doubt, operator, pick, signal
from oracles import gradient, norm, opaque
from scipy.fft import dct, idct
from scipy.sparse.linalg import spsolve

from pyproximal_composite import CompositeProx, ConvergenceWarning, LinearMonotone, Quantile

ROBUST = ("L1", "Huber", "Quantile")


def forward_model(rng, rows, columns, is_complex):
    """Return a matrix whose singular values fall steadily or have a gap, and its condition."""
    condition = pick(rng, 1, 10, 300, 1e4, 1e5)
    values = np.geomspace(1, 1 / condition, columns)
    if rng.random() < 0.3:
        values = np.geomspace(1, 0.05, columns)
        values[-1 - columns // 10 :] = 1 / condition
    left, right = (
        np.linalg.qr(rng.standard_normal((k, 2 * columns)).view(complex) if is_complex
                     else rng.standard_normal((k, columns)))[0]
        for k in (rows, columns)
    )  # fmt: skip
    return left * values @ right.T, values.max() / values.min()


def robust_loss(rng, kind, A, fit, force, rows):
    """Return a loss that most rows meet exactly, and that a few wild ones pull at."""
    weight = 4 * abs(np.linalg.pinv(A.T.conj()) @ force).max() or 1.0
    q = 0.3 if kind == "Quantile" else 0.5
    for count in range(len(A) // 8, -1, -1):
        signs = np.sign(rng.standard_normal(2 * len(A)).view(A.dtype)[:count])
        pulls = weight * (signs + 1 - 2 * q)
        others = np.linalg.pinv(A[count:].T.conj()) @ (force - A[:count].T.conj() @ pulls)
        if abs(others).max() < 0.5 * weight:
            break
    size = norm(fit) / np.sqrt(fit.size) or norm(A, 2)
    wild = pick(rng, 10 * size, 1e4 * size, 1e9 * size, 1e20 + size, 9.97e36)
    data = fit - np.append(wild * signs, 0 * others)
    if kind == "L1":
        return pp.L1(weight / rows, rows * data), None
    if kind == "Quantile":
        return Quantile(rows * data, q, 2 * weight / rows), None
    data[count:] -= 0.1 * size * others / weight
    return float(weight) * pp.Huber(0.1 * size), -data


def misfit(rng, kind, A, x, force, rows):
    """Return a function of ``rows * (A x)`` and its offset. Its force on `x` is `force`."""
    fit = A @ x
    if kind in ROBUST:
        return robust_loss(rng, kind, A, fit, force, rows)
    u = np.linalg.pinv(A.T.conj()) @ force
    if kind == "L2":
        return pp.L2(b=rows * (fit - u), sigma=1 / rows**2), None
    # A residual outside the range of A makes the minimiser unique.
    outside = np.linalg.svd(A)[0][:, -1]
    u = u + outside * (norm(u) or norm(fit) or 1.0)
    residual = u * (0.1 * (norm(fit) or norm(A, 2)) / norm(u))
    if kind == "ball":
        return pp.EuclideanBall(fit - residual, norm(residual)), None
    return pp.Euclidean(norm(u)), residual - fit


@dataclass
class Minimum:
    terms: list
    #: The operators as they were drawn, as matrices, and known only by their products.
    operators: dict
    offsets: list
    rtol: float | None
    start: np.ndarray | None
    #: The minimiser is ``x / units``, up to what the rounding of the data may have done.
    x: np.ndarray
    units: np.ndarray
    doubt: float
    #: How far the forces could move x.
    size: float
    #: Whether finite differences stand in for a derivative, and lack the digits that it needs.
    is_beyond_differences: bool
    label: str


def complex_prior(rng, c, size):
    active = rng.random(c.size) < 0.5
    inside = 0.5 * np.exp(1j * np.arange(c.size))
    return pp.L1(size), -c * active, size * np.where(active | (c == 0), inside, np.sign(c))


def minimum(seed, largest=40):
    rng = np.random.default_rng(seed)
    C, matrix, group = operator(rng, largest)
    n, scale = matrix.shape[1], 2.0 ** pick(rng, 0, 0, -20, 20)
    kind = pick(rng, "L2", "L2", "L2", "ball", "norm", *ROBUST)
    is_complex = kind != "Quantile" and rng.random() < 0.2
    x = np.round(pick(rng, 2, 64, 2**20) * signal(rng, n)) / pick(rng, 2, 64, 2**20)
    x = scale * (x + pick(rng, 0, 0, 256) + (1j * np.roll(x, 1) if is_complex else 0))
    gain = pick(rng, 1.0, 1.0, 1e-6, 1e6)
    m = 4 * n + 16 if kind in ROBUST else n + (kind != "L2") + rng.integers(n)
    A, condition = forward_model(rng, m, n, is_complex)
    A = gain * A
    size = scale * gain**2 * pick(rng, 1e-6, 1e-3, 0.1, 10)
    c = matrix @ x
    f, b, v = complex_prior(rng, c, size) if is_complex else function(rng, c, group, size)
    force = -(matrix.T @ v)

    def units(count):
        exponents = rng.uniform(-12, 12, count) * pick(rng, 1, np.arange(count) == count // 2)
        return 2.0 ** np.round(pick(rng, 0, 0, 1) * exponents * np.log2(10))

    columns = units(n)
    rows = units(m) if kind in ("L2", "L1", "Quantile") else np.ones(m)
    loss, offset = misfit(rng, kind, A, x, force, rows)
    scaled = [matrix @ sp.diags_array(columns), rows[:, None] * A * columns]
    operators = {
        "drawn": [C if (columns == 1).all() else scaled[0], scaled[1]],
        "matrices": scaled,
        "products": [opaque(pylops.MatrixMult(own, dtype=A.dtype)) for own in scaled],
    }
    pulled = norm(np.linalg.pinv(A.T.conj()) @ force) / gain * (kind == "L2")
    doubt = 1e-14 * (
        condition**2 * (pulled + 0.1 * (norm(x) or 1) * (kind != "L2")) + condition * norm(x)
    )
    doubt += offset_doubt(matrix, abs(x), 1.0, v)
    reach = max(pulled, 1.0 if kind != "L2" else 0.0) or scale
    start = pick(rng, None, None, scale * rng.standard_normal(n).astype(x.dtype) / columns)
    label = f"{type(f).__name__} {kind} {condition:.0e} n={n}" + " complex" * is_complex
    label += " columns" * (columns != 1).any().item() + " rows" * (rows != 1).any().item()
    is_beyond = isinstance(f, OwnNorm | LinearMonotone) and condition > 1e3
    rtol = pick(rng, None, None, 1e-2, 1e-5)
    return Minimum(
        [f, loss], operators, [b, offset], rtol, start, x, columns, doubt, reach, is_beyond, label
    )


def picture_minimum(seed, side=48):
    """Return a deblurring under total variation, which is too large for an exact finish."""
    rng = np.random.default_rng(seed)
    x = np.kron(rng.integers(0, 4, (4, 4)), np.ones((side // 4,) * 2)).ravel() / 4
    scale, gain = 2.0 ** pick(rng, 0, -20, 20), pick(rng, 1.0, 1e-6, 1e6)
    x = scale * (x + pick(rng, 0, 256))
    D = gradient((side, side))
    c = (D @ x).reshape(2, -1)
    lengths = norm(c, axis=0)
    weight = scale * gain**2 * pick(rng, 1e-3, 1e-2)
    v = weight * np.where(
        lengths > 0, c / np.where(lengths > 0, lengths, 1), rng.uniform(-0.5, 0.5, c.shape)
    )
    width = pick(rng, 0.2, 0.4)
    along = sp.diags_array([width, 1, width], offsets=[-1, 0, 1], shape=(side, side))
    A = sp.csr_array(gain * sp.kron(along, along))
    data = A @ x + spsolve(A.T.tocsc(), D.H @ v.ravel())
    operators = {"matrices": [D, A], "products": [D, opaque(pylops.MatrixMult(A))]}
    terms = [pp.L21(2, weight), pp.L2(b=data)]
    rtol, units = pick(rng, None, 1e-2, 1e-4), np.ones(x.size)
    return Minimum(
        terms, operators, [None, None], rtol, None, x, units, 0.0, scale, False, "picture"
    )


def large_minimum(seed, size=3000):
    """Return a sparse or bounded fit, by products, that is too large for an exact finish.

    The singular values fall steadily or have a gap, and no single column is weak.
    """
    rng = np.random.default_rng(seed)
    condition = pick(rng, 3, 10, 30, 100)
    values = np.geomspace(1, 1 / condition, size)
    if has_gap := rng.random() < 0.5:
        condition *= 10
        values = np.geomspace(1, pick(rng, 1, 0.3, 0.1), size)
        values[: size // 50] = 1 / condition
    values, signs = rng.permutation(values), rng.choice([-1.0, 1.0], size)
    A = pylops.FunctionOperator(
        lambda x: values * dct(signs * x, norm="ortho"),
        lambda v: signs * idct(values * v, norm="ortho"),
        size,
    )
    kind = pick(rng, "lasso", "positive", "free")
    is_zero = rng.random(size) < (kind != "free") * pick(rng, 0.3, 0.6, 0.9)
    x = np.where(is_zero, 0, rng.standard_normal(size))
    weight = 10 ** rng.uniform(-4, -1) / condition
    f, force = pp.Box(-1e3, 1e3), 0 * x
    if kind == "lasso":
        f, force = pp.L1(weight), weight * np.where(is_zero, rng.uniform(-1, 1, size), np.sign(x))
    elif kind == "positive":
        f, x, force = pp.Box(0.0), abs(x), -weight * is_zero * rng.random(size)
    data = A @ x + dct(signs * force, norm="ortho") / values
    operators = {"products": [pylops.Identity(size), A]}
    rtol, label = pick(rng, None, None, 0.1, 1e-2, 1e-5), f"{kind} {condition}" + " gap" * has_gap
    terms = [f, pp.L2(b=data)]
    return Minimum(
        terms, operators, [None, None], rtol, None, x, np.ones(size), 0.0, 1.0, False, label
    )


def faults(problem, given_as, method="auto", niter=2000):
    """Minimise `problem`, and return the result and the promises that it breaks."""
    P = CompositeProx(problem.terms, problem.operators[given_as], b=problem.offsets, method=method)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = P.minimize(problem.start, rtol=problem.rtol, niter=niter)
    x = problem.x
    error, found = norm(problem.units * result.x.ravel() - x) - problem.doubt, []
    # The manual lets a part of its norm stand in for the spread of a constant. With units, the
    # entries have no common level, so the whole norm counts.
    spread = norm(x - x.mean()) if (problem.units == 1).all() else norm(x)
    scale = spread if spread > 1e-7 * norm(x) else 1e-4 * norm(x)
    tolerance = (problem.rtol or 1e-3) * scale or 1e-6 * problem.size
    # No tolerance relative to the spread of x can be shown if rounding hides that spread.
    well_posed = 10 * problem.doubt < (problem.rtol or 1e-3) * norm(x - x.mean())
    must_converge = well_posed and not problem.is_beyond_differences and method == "auto"
    if result.converged and error > tolerance:
        found.append(f"converged with the error {error:.1e} above {tolerance:.1e}")
    if result.status in ("infeasible", "diverged"):
        found.append("the problem has a solution")
    elif must_converge and not result.converged:
        found.append(f"a small problem did not converge, at {error / tolerance:.0e} tolerances")
    return result, found


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        problem = minimum(seed)
        for given_as in ("drawn", "products"):
            began = time.perf_counter()
            result, found = faults(problem, given_as, *sys.argv[3:])
            figures = f"{result.niter} in {time.perf_counter() - began:.3f} s"
            print(seed, given_as, problem.label, "|", result.status, result.method, figures, *found)
