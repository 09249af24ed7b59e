"""JAX arrays on the CPU, in eager mode, stay JAX arrays."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from oracles import gradient, norm, slow_but

from pyproximal_composite import CompositeProx, LinearMonotone, SumCompositeProx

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


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: CompositeProx(pp.L1(), G).prox(y, 1.0))(jnp.ones(20))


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
