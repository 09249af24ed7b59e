"""Random local problems: the generated kernel against the general path.

For a long hunt, run this file with a range of seeds, such as ``0 1000``, and ``tests`` on the path.
"""

import math
import sys

import numpy as np
import pylops
import pyproximal as pp
import pytest
from known_answers import OwnNorm, pick
from oracles import dense, gradient, needs_numba, norm, opaque, slow_but
from pylops.signalprocessing import ConvolveND

from pyproximal_composite import CompositeProx, SumCompositeProx

pytestmark = needs_numba


def simple(rng, dims):
    """Return an operator from an array of shape `dims` to another."""
    axis, kind = int(rng.integers(len(dims))), rng.integers(7)
    side, sampling = pick(rng, "forward", "backward", "centered"), pick(rng, 1.0, 0.7)
    edge = dims[axis] > 4 and pick(rng, False, True)
    if kind < 2:
        order = pick(rng, 3, 5) if dims[axis] > 4 else 3
        return pylops.FirstDerivative(dims, axis, sampling, side, edge, order)
    if kind == 2:
        return pylops.SecondDerivative(dims, axis, sampling, side, edge)
    if kind == 3:
        return pylops.Roll(dims, axis, pick(rng, -1, 1, 2)) - pylops.Identity(dims)
    if kind == 4:
        return pylops.Diagonal(rng.uniform(-1, 1, dims))
    if kind == 5 and dims[axis] > 2 and len(dims) > 1:
        return ConvolveND(dims, rng.uniform(-1, 1, 3), (1,), (axis,), "direct")
    return pylops.Identity(dims)


def operator(rng, dims):
    first, second, kind = simple(rng, dims), simple(rng, dims), rng.integers(6)
    return [first @ second, first + 0.5 * second, first.H, -2.0 * first, first, first][kind]


def term(rng, dims, real):
    rows, kind = pick(rng, 1, 2, 3), rng.integers(6 if real else 5)
    C, size = pylops.VStack([operator(rng, dims) for _ in range(rows)]), math.prod(dims)
    weights = pick(rng, 0.2, rng.uniform(0, 0.4, size))
    choices = [
        lambda: pp.L21(rows, weights),
        lambda: pp.L1(pick(rng, 0.2, rng.uniform(0, 0.4, rows * size))),
        lambda: pp.L2(b=rng.standard_normal(rows * size), sigma=0.5),
        lambda: 0.3 * pp.Huber(0.2),
        lambda: pp.VStack([pp.L1(0.1 * (k + 1)) for k in range(rows)], nn=[size] * rows),
        lambda: pp.Box(-0.5, pick(rng, 0.7, rng.uniform(0.5, 1, rows * size))),
    ]
    return choices[kind](), C, pick(rng, None, None, rng.uniform(-0.2, 0.2, rows * size))


def check(seed):
    rng = np.random.default_rng(seed)
    count = pick(rng, 1, 2, 2, 3, 4)
    dims = tuple(
        pick(rng, 1, 2, 3, 5, *[[27, 30], [7, 27], [6], [4]][count - 1]) for _ in range(count)
    )
    dims = (*dims[:-1], 7) if math.prod(dims) < 4 else dims
    size, dtype = math.prod(dims), pick(rng, "f8", "f8", "f4", "c16")
    real, y = dtype != "c16", rng.standard_normal((2, size))
    y = (y[0] if real else y[0] + 1j * y[1]).astype(dtype)
    f, C, b = map(
        list, zip(*(term(rng, dims, real) for _ in range(pick(rng, 1, 1, 2))), strict=True)
    )
    if rng.random() < 0.2:
        matrix = rng.standard_normal((3, size)) / np.sqrt(size)
        f, C, b = [*f, pp.Euclidean(0.3)], [*C, pylops.MatrixMult(matrix)], [*b, None]
    data = rng.standard_normal(size)
    g = pick(
        rng, None, pp.L1(0.2, g=data), pp.L2(b=data), pp.Box(-1.0, abs(data)) if real else None
    )
    tau = pick(rng, 0.7, rng.uniform(0.3, 1, size))

    def solve(C, **options):
        if g is None:
            return CompositeProx(f, C, b=b, **options).solve(y, tau)
        return SumCompositeProx(g, f, C, b=b, **options).solve(y, tau)

    matrices = [dense(part) for part in C]
    fused = solve(C, method="fused", rtol=0, niter=60)
    general = solve(matrices, method="accelerated", rtol=0, niter=60)
    exact = solve(matrices, method="accelerated", rtol=0, niter=1500)
    error, slack = norm(fused.x - exact.x), 1e-6 * norm(y)
    assert error <= 5 * norm(general.x - exact.x) + 0.05 * norm(y - exact.x) + slack
    # The mean or 0 lies inside each box here, unless g moves it, so only that may lack a bound.
    bounds = fused.error_bound, exact.error_bound
    if None in bounds:
        assert isinstance(g, pp.Box)
        assert any(isinstance(part, pp.Box) for part in f)
    else:
        assert error <= sum(bounds)
    if g is None:
        pull = np.vstack(matrices).T @ fused.dual
        assert norm(fused.x - y + tau * pull) <= slack


@pytest.mark.parametrize("seed", slow_but(range(40), *range(12)))
def test_what_is_written_agrees_with_the_general_path(seed, uncompiled):
    with np.errstate(over="ignore"):
        check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40, 43))
def test_what_is_compiled_agrees_with_the_general_path(seed):
    check(seed)


def test_a_new_size_or_weight_compiles_nothing(rng):
    from pyproximal_composite._backends import cache

    def solve(dims, weight, sampling):
        G = pylops.Gradient(dims, sampling)
        assert CompositeProx(pp.L21(2, weight), G).solve(rng.random(dims), 1.0).method == "fused"

    solve((9, 8), 0.1, 1.0)
    compiled = set(cache._loaded)
    solve((40, 31), 0.02, 0.3)
    solve((6, 7), rng.random(42) / 10, (2.0, 0.5))
    assert set(cache._loaded) == compiled


def test_a_users_prox_is_called_beside_the_kernel(rng):
    y, G = rng.standard_normal((12, 13)), gradient((12, 13))
    mixed = CompositeProx([pp.L21(2, 0.2), OwnNorm(0.1)], [G, opaque(np.eye(156))])
    expected = SumCompositeProx(pp.L1(0.1), pp.L21(2, 0.2), opaque(G), rtol=1e-6).prox(y, 1.0)
    assert norm(mixed.prox(y, 1.0) - expected) < 1e-4
    assert mixed.result.method == "fused"


def test_a_derivative_whose_border_differs_is_not_fused(rng, monkeypatch):
    product = pylops.SecondDerivative.matvec

    def other_border(self, x):
        image = product(self, x)
        image[0] += x[0]
        return image

    monkeypatch.setattr(pylops.SecondDerivative, "matvec", other_border, raising=False)
    P = CompositeProx(pp.L1(0.1), pylops.SecondDerivative((6, 7)), method="fused")
    with pytest.raises(ValueError, match="does not apply"):
        P.solve(rng.standard_normal((6, 7)), 1.0)


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        check(seed)
