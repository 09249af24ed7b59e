"""Independent answers and shared data for the tests."""

import importlib.util
import warnings

import cvxpy as cp
import numpy as np
import pylops
import pytest

HAS_NUMBA = importlib.util.find_spec("numba") is not None
needs_numba = pytest.mark.skipif(not HAS_NUMBA, reason="needs the 'fast' extra")


def slow_but(values, *quick):
    """Return `values` as parameters. All are marked slow but those at the positions `quick`."""
    return [
        pytest.param(*(v if type(v) is tuple else [v]), marks=[pytest.mark.slow] * (k not in quick))
        for k, v in enumerate(values)
    ]


EXAMPLE_C = np.array(
    [[1, 3, 7, 0, 8], [2, 4, 5, 8, 7], [7, 9, 6, 0, 1], [2, 0, 1, 4, 7], [2, 5, 8, 3, 8]], float
)
EXAMPLE_Y = np.array([2.0, 4, -5, 3, 9])
EXAMPLE_X = np.array([-1.007134316, 3.720592780, -4.910451571, -1.188380873, 3.027314622])

norm = np.linalg.norm


def difference(n, **options):
    return pylops.FirstDerivative(n, kind="forward", **options)


def gradient(dims, **options):
    return pylops.Gradient(dims, kind="forward", **options)


def opaque(C):
    """The same products, with no structure to recognise."""
    C = pylops.MatrixMult(C, dtype=C.dtype) if isinstance(C, np.ndarray) else C
    return pylops.FunctionOperator(C.matvec, C.rmatvec, *C.shape, dtype=C.dtype)


def dense(C):
    return np.column_stack([C.matvec(column).copy() for column in np.eye(C.shape[1])])


def minimise(build, n, complex=False):
    """The minimiser of ``build(x)``, which gives an objective and a list of constraints."""
    x = cp.Variable(n, complex=complex)
    objective, constraints = build(x)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="SCS", eps=1e-11, max_iters=200_000)
    assert problem.status.startswith("optimal")
    return x.value


def cvx_prox(build, y, tau=1.0):
    """The prox of ``build``, which gives a value, a constraint, or a list of both."""

    def whole(x):
        parts = build(x)
        parts = parts if isinstance(parts, list) else [parts]
        constraints = [part for part in parts if isinstance(part, cp.Constraint)]
        value = sum(part for part in parts if not isinstance(part, cp.Constraint))
        return cp.sum_squares(cp.multiply(x - y, 1 / np.sqrt(tau))) / 2 + value, constraints

    return minimise(whole, y.size, np.iscomplexobj(y))


def l21(c, ndim):
    return cp.sum(cp.norm(cp.reshape(c, (ndim, c.size // ndim), order="C"), 2, axis=0))


def photograph(size, noise=0.1):
    from skimage.data import camera

    clean = camera()[:: 512 // size, :: 512 // size] / 255
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def conditioned(rng, rows, columns, condition):
    rank = min(rows, columns)
    left, right = (np.linalg.qr(rng.standard_normal((k, rank)))[0] for k in (rows, columns))
    return left * np.geomspace(1, 1 / condition, rank) @ right.T


def known_solution(rng, C, weight, group=1, tau=1.0):
    """``(y, x)`` where ``x`` is exactly the prox of a group norm of ``Cx``, by construction."""
    x = np.round(rng.standard_normal(C.shape[1]) * rng.integers(0, 2, C.shape[1]))
    c = (C @ x).reshape(group, -1)
    lengths = norm(c, axis=0)
    free = rng.uniform(-1, 1, c.shape) / np.sqrt(group)
    v = weight * np.where(lengths > 0, c / np.maximum(lengths, 1e-300), free)
    return x + tau * (C.T @ v.ravel()), x
