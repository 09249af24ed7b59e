"""Stacks whose like parts are joined, against the parts one by one."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import cvx_prox, opaque

from pyproximal_composite import CompositeProx
from pyproximal_composite._model.functions import stacked
from pyproximal_composite._reading.functions.reader import Reader

KINDS = {
    "simplex": lambda n, r: pp.Simplex(n, r.choice([0, 0.5, 3])),
    "simplices": lambda n, r: pp.Simplex(n, 1.0, dims=(2, n // 2), axis=int(r.integers(2))),
    "ball": lambda n, r: pp.EuclideanBall(r.standard_normal(n), 3 * r.random()),
    "l1 ball": lambda n, r: pp.L1Ball(n, 5 * r.random()),
    "half-space": lambda n, r: pp.HalfSpace(r.standard_normal(n), r.random()),
    "box": lambda n, r: pp.Box(-r.random(n), r.choice([1, np.inf])),
    "l1": lambda n, r: pp.L1(r.random(), g=r.random(n)),
    "l2": lambda n, r: pp.L2(sigma=r.random()),
    "l21": lambda n, r: pp.L21(2, r.random()),
    "norm": lambda n, r: pp.Euclidean(r.choice([0, 1, 9])),
    "huber": lambda n, r: r.choice([pp.Huber, pp.HuberCircular])(r.choice([0.5, 1])),
    "nuclear": lambda n, r: pp.Nuclear((2, n // 2), r.random()),
    "nuclear ball": lambda n, r: pp.NuclearBall((2, n // 2), 3 * r.random()),
    "largest entry": lambda n, r: float(r.random()) * pp.L1Ball(n, 5 * r.random()).H,
    "wrapped": lambda n, r: pp.L1Ball(n, 1.0).precomposition(-2.0, r.random(n)),
}


@pytest.mark.parametrize("kinds", [*([k] for k in KINDS), list(KINDS)])
def test_joining_changes_nothing(kinds, rng, monkeypatch):
    sizes = (2 * rng.integers(1, 6, 40)).tolist()
    stack = pp.VStack([KINDS[rng.choice(kinds)](n, rng) for n in sizes], nn=sizes)
    joined, apart = (Reader().read(stack, sum(sizes), "f")[0].function for _ in range(2))
    assert len(getattr(joined._batched, "_members", [])) <= 5 * len(kinds)
    monkeypatch.setattr(stacked, "_MANY", 1000)
    for a in (rng.standard_normal(sum(sizes)), np.zeros(sum(sizes)), 1e6 + np.arange(sum(sizes))):
        z = apart.prox(a, 0.7)
        assert_allclose(joined.prox(a, 0.7), z, rtol=1e-12, atol=1e-9)
        assert_allclose(joined.nearest(a), apart.nearest(a), rtol=1e-12, atol=1e-9)
        assert joined.value(z) == pytest.approx(apart.value(z))
        step = apart.max_feasible_step(0 * a, a, 1e-9)
        assert joined.max_feasible_step(0 * a, a, 1e-9) == pytest.approx(step)


@pytest.mark.parametrize("form", ["Restriction", "sparse", "dense", "VStack"])
def test_many_terms_share_one_block(form, rng):
    n = 60
    groups = [rng.choice(n, rng.integers(2, 6), replace=False) for _ in range(40)]
    matrices = [np.eye(n)[group] for group in groups]
    picks = {"sparse": list(map(sp.csr_array, matrices)), "dense": matrices}.get(
        form, [pylops.Restriction(n, group) for group in groups]
    )
    offsets = [rng.standard_normal(group.size) * (form != "VStack") for group in groups]
    f = [pp.Euclidean(0.1 + k / 100) + 0.05 * np.ones(g.size) for k, g in enumerate(groups)]
    if form == "VStack":
        P = CompositeProx(pp.VStack(f, list(map(len, groups))), pylops.VStack(picks), rtol=1e-6)
    else:
        P = CompositeProx(f, picks, b=offsets, rtol=1e-6)
    y = rng.standard_normal(n)
    result = P.solve(y, 0.7)

    def written_out(x):
        each = enumerate(zip(groups, offsets, strict=True))
        return [(0.1 + k / 100) * cp.norm(x[g] + b) + 0.05 * cp.sum(x[g]) for k, (g, b) in each]

    assert result.niter < 400
    assert_allclose(result.x, cvx_prox(written_out, y, 0.7), atol=1e-5)
    assert_allclose(result.x, y - 0.7 * np.vstack(matrices).T @ result.dual, atol=1e-9)


def test_terms_of_other_scales_keep_their_own_steps(rng):
    groups = [np.arange(k, k + 100) for k in range(0, 1903, 50)]
    scales = np.geomspace(1e-3, 1e3, len(groups)).tolist()
    f = [pp.Euclidean(0.3 / scale) for scale in scales]
    C = [scale * pylops.Restriction(2002, g) for scale, g in zip(scales, groups, strict=True)]
    assert CompositeProx(f, C).solve(rng.standard_normal(2002), 1.0).niter < 20


def test_one_wrong_adjoint_among_many_is_named(rng):
    picks = [np.eye(82)[k : k + 4] for k in range(0, 80, 2)]
    C = list(map(opaque, picks))
    C[3] = pylops.FunctionOperator((1e-3 * picks[3]).dot, (-1e-3 * picks[3].T).dot, 4, 82)
    with pytest.raises(ValueError, match=r"adjoint of C\[3\]"):
        CompositeProx([pp.Euclidean(0.3)] * 40, C).prox(rng.standard_normal(82), 1.0)
