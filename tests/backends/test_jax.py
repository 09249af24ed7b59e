"""JAX arrays on the CPU stay JAX arrays, and carry gradients."""

import gc
import os
import subprocess
import sys
from itertools import product

import numpy as np
import pylops
import pyproximal as pp
import pytest
from oracles import gradient, norm, slow_but

from pyproximal_composite import CompositeProx, LinearMonotone, SumCompositeProx, TotalVariation

jax = pytest.importorskip("jax")
jnp = jax.numpy

_A = np.random.default_rng(0).standard_normal((6, 20)).astype("f4")
G = gradient((4, 5), dtype="float32")
CASES = {
    "TV": lambda to: CompositeProx(pp.L21(2, 0.2), G),
    "bounded TV": lambda to: SumCompositeProx(pp.Box(0, 1), pp.L1(0.2), 2.0 * G, method="km"),
    "matrix": lambda to: CompositeProx(
        [pp.Huber(0.3), pp.Simplex(6, 1.0)], [G, to(_A)], b=[None, to(_A[:, 0])]
    ),
    "user's prox": lambda to: CompositeProx(Foreign(), pylops.MatrixMult(to(_A), dtype="f4")),
    "monotone": lambda to: CompositeProx(LinearMonotone(_A[:, :6] - _A[:, :6].T), to(_A)),
}


class Foreign(pp.ProxOperator):
    def prox(self, x, tau):
        return pp.L1(0.1).prox(x, tau)


@pytest.mark.parametrize("name", slow_but(CASES, 0))
def test_agrees_with_numpy(name, rng):
    y = rng.standard_normal(20).astype("f4")
    expected, P = CASES[name](np.asarray).prox(y, 0.5), CASES[name](jnp.asarray)
    for _ in range(2):
        x = P.prox(jnp.asarray(y), 0.5)
        assert isinstance(x, jax.Array)
        assert isinstance(P.result.dual, jax.Array)
        assert x.dtype == np.float32
        assert norm(x - expected) < min(P.result.error_bound or 1, 1e-3)
    assert P(x) == pytest.approx(P(np.asarray(x)), rel=1e-4)
    assert norm(P.prox(y, 0.5) - expected) < 1e-3


def test_the_operator_sees_only_jax_arrays(rng):
    kinds, A = set(), jnp.asarray(_A)

    def product(matrix):
        return lambda x: kinds.add(isinstance(x, jax.Array)) or matrix @ x

    C = pylops.FunctionOperator(product(A), product(A.T), 6, 20, dtype="f4")
    CompositeProx(pp.L1(0.1), C).proxdual(jnp.ones(20), jnp.linspace(1, 2, 20))
    assert kinds == {True}


def test_other_parameters_may_not_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda s: CompositeProx(pp.L1(s), G).prox(jnp.ones(20), 1.0).sum())(0.3)
    with pytest.raises(ValueError, match="y has shape"):
        jax.jit(CompositeProx(pp.L1(), G).prox)(jnp.ones(21), 1.0)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("step", [0.7, np.linspace(0.5, 1, 5)])
@pytest.mark.parametrize("unit", [1.0, 1 + 0.5j])
def test_gradients_match_a_closed_form(wrap, step, unit, rng):
    y = jnp.asarray(unit * rng.standard_normal((4, 5)))
    dense = jnp.asarray(G.todense())
    P = CompositeProx(pp.L2(sigma=0.8), G)

    def closed_form(y, tau):
        tau = jnp.broadcast_to(tau, y.shape).reshape(-1, 1)
        matrix = jnp.eye(20) + 0.8 * tau * (dense.T @ dense)
        return jnp.linalg.solve(matrix, y.ravel()).reshape(y.shape)

    def gradients(prox):
        def loss(y, tau):
            x = prox(prox(y, tau) ** 2, 0.3)
            assert (x.shape, x.dtype) == (y.shape, y.dtype)
            return (abs(x - 1) ** 2).sum()

        return wrap(jax.grad(loss, (0, 1)))(y, jnp.asarray(step))

    for ours, theirs in zip(gradients(P.prox), gradients(closed_form), strict=True):
        assert norm(ours - theirs) < 1e-4 * norm(theirs)


def test_a_batch_is_mapped(rng):
    P, y = CompositeProx(pp.L1(0.2), G), rng.standard_normal((3, 20)).astype("f4")
    x = jax.vmap(lambda row: P.prox(row, 1.0))(y)
    assert norm(x - np.array([P.prox(row, 1.0) for row in y])) < 1e-5


@pytest.mark.parametrize("to", [np.asarray, jnp.asarray])
def test_a_jax_matrix_is_inverted(to):
    A, y = _A @ _A.T, _A[:, 0]
    expected = np.linalg.solve(np.eye(6) + A, y)
    assert norm(LinearMonotone(jnp.asarray(A)).resolvent(to(y), 1.0) - expected) < 1e-5
    for Op in (pylops.MatrixMult(jnp.asarray(A)), 1.0 * pylops.MatrixMult(jnp.asarray(A))):
        P = CompositeProx(pp.Quadratic(Op), pylops.Identity(6))
        assert norm(P.prox(to(y), 1.0) - expected) < 1e-5
    with pytest.raises(ValueError, match="not monotone"):
        LinearMonotone(jnp.asarray(-A))


def test_a_projection_is_its_own_projection(rng):
    def project(y):
        return CompositeProx(pp.Box(upper=0.0), jnp.asarray(_A)).prox(y, 1.0)

    x = project(jnp.asarray(rng.standard_normal(20), "f4"))
    assert norm(project(x) - x) < 1e-5


def test_a_later_change_does_not_reach_the_backward_pass(rng):
    P, y = CompositeProx(pp.L2(sigma=1.0), pylops.Identity(3)), rng.standard_normal((20, 3))
    x, back = jax.vjp(jax.vmap(lambda row: P.prox(row, 1.0)), jnp.asarray(y))
    x.block_until_ready()
    P.f = pp.L2(sigma=9.0)
    assert norm(back(jnp.ones_like(x))[0] - 0.5) < 1e-5


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("call", ["minimize", "prox"])
def test_gradients_in_a_weight_and_in_data(wrap, call, rng):
    dense, A = jnp.asarray(G.todense()), jnp.asarray(_A)
    y = rng.standard_normal(20).astype("f4")
    prior = CompositeProx(pp.L2(), G)

    def ours(w, d):
        total = w * prior + CompositeProx(pp.L2(), _A, b=-d)
        return total.minimize().x.ravel() if call == "minimize" else total.prox(y, 1.0)

    def closed_form(w, d):
        matrix, right = w * dense.T @ dense + A.T @ A, A.T @ d
        is_prox = call == "prox"
        return jnp.linalg.solve(matrix + is_prox * jnp.eye(20), right + is_prox * y)

    def value_and_gradients(solve):
        both = jax.value_and_grad(lambda w, d: ((solve(w, d) - 1) ** 2).sum(), (0, 1))
        value, gradients = wrap(both)(0.7, jnp.arange(6.0))
        return value, *gradients

    for a, b in zip(value_and_gradients(ours), value_and_gradients(closed_form), strict=True):
        assert norm(a - b) < 1e-3 * norm(b)


def test_a_traced_sigma_and_what_a_traced_result_holds():
    step = np.array([0.0, 0, 3, 3])

    def solve(sigma):
        result = (TotalVariation(4, sigma) + pp.L2(b=step)).minimize()
        return result.x, result.converged

    x, converged = jax.jit(jax.vmap(solve))(jnp.array([1.0, 2]))
    assert converged.all()
    assert norm(x - np.array([[0.5, 0.5, 2.5, 2.5], [1, 1, 2, 2]])) < 1e-5
    assert jax.grad(lambda sigma: solve(sigma)[0][0])(1.0) == pytest.approx(0.5)
    assert jax.grad(lambda w: (w * TotalVariation(4)).prox(step, 1.0)[3])(1.0) == pytest.approx(
        -0.5
    )


NESTS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "vmap": lambda f: lambda w: jax.vmap(f)(jnp.stack([w, w + 1]))[0],
    "scan": lambda f: (
        lambda w: jax.lax.scan(lambda _, v: (0, f(v)), 0, jnp.stack([w + 1, w]))[1][1]
    ),
    "cond": lambda f: lambda w: jax.lax.cond(w > 0, f, jnp.zeros_like, w),
}


@pytest.mark.parametrize(("outer", "inner"), slow_but(list(product(NESTS, NESTS)), 2))
def test_transforms_nest_in_any_order(outer, inner):
    # The parameters are concrete JAX arrays, and the operators are built inside.
    step, half, one = jnp.array([0.0, 0, 3, 3]), jnp.array(0.5), jnp.array(1.0)
    data = -step

    def loss(w):
        whole = w * TotalVariation(4, half) + CompositeProx(pp.L2(), b=data)
        return (
            whole.minimize().x[0] ** 2 + CompositeProx(pp.L1(half), b=data).prox(step + w, one)[0]
        )

    outer, inner = NESTS[outer], NESTS[inner]
    for slope in (jax.grad(outer(inner(loss))), outer(jax.grad(inner(loss)))):
        assert slope(jnp.array(2.0)) == pytest.approx(2 / 8 + 1, abs=1e-4)


def test_a_compiled_gradient_is_never_stale_and_leaves_nothing_behind():
    def states():
        gc.collect()
        return sum(type(item).__name__ == "Solution" for item in gc.get_objects())

    P, y = CompositeProx(pp.L2(sigma=1.0)), jnp.ones(3)
    both = jax.value_and_grad(lambda y: P.prox(y, 1.0).sum())
    value, gradient = (jax.jit(lambda y, k=k: both(y)[k]) for k in (0, 1))
    assert gradient(y).tolist() == pytest.approx([0.5] * 3)
    P.f = pp.L2(sigma=3.0)
    assert gradient(y).tolist() == pytest.approx([0.25] * 3)
    counts = []
    for _ in range(2):
        assert [value(y * k) for k in range(6)] == pytest.approx([0.75 * k for k in range(6)])
        gradient(y).block_until_ready()
        counts.append(states())
    assert counts[1] <= counts[0] + 1


def test_bfloat16():
    y, tv = jnp.array([0.0, 3], jnp.bfloat16), TotalVariation(2)
    assert tv.prox(y, 1.0).tolist() == [1, 2]
    x, back = jax.vjp(jax.jit(lambda y: tv.prox(y, 1.0)), y)
    assert (x.dtype, x.tolist(), back(y)[0].tolist()) == (y.dtype, [1, 2], [0, 3])


def test_the_gradient_in_sigma_needs_no_products_with_arrays():
    with pylops.disabled_ndarray_multiplication():
        slope = jax.grad(lambda s: TotalVariation((1, 2), s).prox(np.array([[0.0, 3]]), 1.0)[0, 0])
        assert slope(1.0) == pytest.approx(1, abs=1e-3)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from pyproximal_composite import TotalVariation

for n in (255, 256, 300):
    P = TotalVariation((n, n), 0.01)
    y = np.random.default_rng(0).random((n, n))
    loss = lambda y: (P.prox(y @ y / 16, 1.0) ** 2).sum()
    for f in (jax.jit(loss), jax.jit(jax.grad(loss))):
        for _ in range(4):
            f(y).block_until_ready()
            f(jax.numpy.sin(y) @ y).block_until_ready()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to be held to one core")
def test_a_solve_does_not_wait_for_the_thread_that_runs_it():
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=600)


def test_minimize_of_constant_data_inside_jit():
    P = SumCompositeProx(pp.Box(0), pp.L2(b=jnp.array([1.0, -2.0])), None)
    np.testing.assert_allclose(jax.jit(lambda: P.minimize().x)(), [1, 0], atol=1e-5)
