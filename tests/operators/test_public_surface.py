"""The released names, signatures, attributes, statuses and method names, which never change.

A release may add to these lists. It may not remove, rename or reorder anything in them.
"""

import copy
import dataclasses
import importlib
import inspect
from unittest import mock

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import HAS_NUMBA, difference, gradient

import pyproximal_composite as package
from pyproximal_composite import CompositeProx, LinearMonotone, LureSystem, SumCompositeProx

OPTIONS = (
    "*, b=None, rtol=None, atol=0.0, niter=None, method='auto', mu=None, alpha=None, norm=None, "
    "warm=True, check_adjoint=True, callback=None, show=False"
)
PAPER_OPTIONS = "*, alpha=0.5, niter=100000, tol=1e-12, {}=None, callback=None"
SIGNATURES = {
    "CompositeProx": f"f, C=None, {OPTIONS}",
    "SumCompositeProx": f"g, f, C=None, {OPTIONS}",
    "Poisson": "counts, sigma=1.0",
    "Quantile": "g, q=0.5, sigma=1.0",
    **{
        f"{name}.{method}": arguments
        for name in ("CompositeProx", "SumCompositeProx")
        for method, arguments in {
            "prox": "self, y, tau",
            "proxdual": "self, y, tau",
            "solve": "self, y, tau",
            "grad": "self, x",
            "__call__": "self, x",
            "reset": "self",
            "explain": "self, y=None, tau=None",
            "minimize": "self, x0=None, *, rtol=None, atol=None, niter=None, callback=None, "
            "show=None",
            "jacobian": "self, y, tau",
            "choose_tau": "self, y, noise=None",
            "choose_weight": "self, misfit, noise=None",
        }.items()
    },
    "TotalVariation": "dims, sigma=1.0, *, axes=None, channel_axis=None, isotropic=True, "
    "sampling=1.0, periodic=False, mask=None, huber=0.0, lower=None, upper=None, **options",
    "TotalGeneralizedVariation": "dims, sigma1=1.0, sigma0=2.0, *, axes=None, channel_axis=None, "
    "sampling=1.0, mask=None, lower=None, upper=None, **options",
    "TrendFilter": "t, sigma=1.0, *, order=2, dims=None, axis=-1, **options",
    "MonotoneOperator": "resolvent",
    "MonotoneOperator.resolvent": "self, x, tau",
    "MonotoneOperator.prox": "self, x, tau",
    "LinearMonotone": "A, q=None",
    "LinearMonotone.resolvent": "self, x, tau",
    "LinearMonotone.grad": "self, x",
    "Result": "x, dual, converged, status, niter, error_bound, residual, method",
    "WeightChoice": "weight, result, weights, scores",
    "LureSystem": "f, B, C, M, P=None, *, D=None, b=None",
    "LureSystem.equilibrium": "self, x0, *, rtol=1e-10, niter=10000",
    "LureSystem.simulate": "self, x0, t, u=None, *, theta=0.5, show=False",
    "paper.algorithm1": f"M, C, y, lam, mu, {PAPER_OPTIONS.format('v0')}",
    "paper.algorithm2": f"M, C, y, lam, mu, {PAPER_OPTIONS.format('u0')}",
    "paper.algorithm3": f"M1, M2, C, y, lam, kappa, {PAPER_OPTIONS.format('u0')}",
    "paper.micchelli_chen_xu": f"M, C, y, lam, mu, {PAPER_OPTIONS.format('u0')}",
    "paper.fukushima": "M, C, y, lam",
    "paper.yosida": "M, lam",
    "paper.map_N": "M, C, y, lam, mu",
    "paper.map_Q": "M, C, y, lam, mu",
    "paper.map_P": "M1, M2, C, y, lam, kappa",
    "paper.contraction_factor": "C, lam, mu",
    "paper.paper_mu": "C, lam",
    "paper.best_mu": "C, lam",
}
Y = np.array([0.0, 0, 3, 3])


def released_parameters(text):
    return list(inspect.signature(eval(f"lambda {text}: None")).parameters.values())


@pytest.mark.parametrize("path", SIGNATURES)
def test_signatures(path):
    importlib.import_module("pyproximal_composite.paper")
    found = package
    for name in path.split("."):
        assert name in getattr(found, "__all__", [name]) or name == "paper"
        found = getattr(found, name)
    now = inspect.signature(found).parameters
    released = released_parameters(SIGNATURES[path])
    for position, old in enumerate(released):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind is old.KEYWORD_ONLY or list(now)[position] == old.name
    added = set(now) - {old.name for old in released}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


def test_base_classes():
    assert issubclass(package.ConvergenceWarning, UserWarning)
    assert issubclass(LinearMonotone, package.MonotoneOperator)
    for cls in (CompositeProx, SumCompositeProx, package.MonotoneOperator):
        assert issubclass(cls, pp.ProxOperator)
    assert not issubclass(SumCompositeProx, CompositeProx)


def test_the_records_of_a_lure_system():
    from pyproximal_composite._lure import Equilibrium, Trajectory

    one = np.eye(1)
    system = LureSystem(one, one, one, pp.L1())
    for record, cls, names in [
        (system.equilibrium([1.0]), Equilibrium, "x multiplier converged residual niter"),
        (
            system.simulate([1.0], [0, 0.1]),
            Trajectory,
            "t x multipliers converged outputs failed_at",
        ),
    ]:
        assert type(record) is cls
        assert [f.name for f in dataclasses.fields(record)][: len(names.split())] == names.split()


def test_arguments_can_be_read_as_attributes():
    given = {"g": pp.Box(0, 9), "f": pp.L1(), "C": difference(4), "b": np.zeros(4), "norm": 2.0}
    options = {"rtol": 0.1, "atol": 0.2, "niter": 30, "method": "km", "mu": 0.3, "alpha": 0.4}
    options |= {"warm": False, "check_adjoint": False, "callback": len, "show": True}
    P = SumCompositeProx(**given, **options)
    assert all(getattr(P, name) is value for name, value in given.items())
    assert {name: getattr(P, name) for name in options} == options
    assert (P.result, P.Op, P.hasgrad, P.sigmame) == (None, None, False, 1.0)
    assert CompositeProx(pp.L1(), difference(4), niter=np.int64(3)).g is None


def test_attributes_can_be_set_between_calls():
    P = CompositeProx(pp.L1(), difference(4))
    P.prox(Y, 1.0)
    P.f = pp.L1(2.0)
    assert_allclose(P.prox(Y, 1.0), [1, 1, 2, 2])
    P.C = 0.5 * difference(4)
    assert_allclose(P.prox(Y, 1.0), [0.5, 0.5, 2.5, 2.5])
    P.g = pp.Box(upper=2.0)
    assert_allclose(P.prox(Y, 1.0), [0.5, 0.5, 2, 2])
    P.g, P.b = None, np.array([0, -1.5, 0, 0])
    assert_allclose(P.prox(Y, 1.0), Y, atol=1e-9)
    # Settings that only make sense together may be given in any order.
    P.mu, P.alpha, P.method, P.rtol, P.niter = 0.1, 0.5, "km", 0, 3
    assert (P.solve(2 * Y, 1.0).method, P.result.niter) == ("km", 3)
    P.niter = -1
    with pytest.raises(ValueError, match="niter"):
        P.prox(Y, 1.0)
    P.result = None
    assert (P.niter, P.result) == (-1, None)


def test_a_shallow_copy_has_its_own_settings_and_result():
    P = CompositeProx(pp.L1(), difference(4), niter=50)
    first = P.solve(Y, 1.0)
    twin = copy.copy(P)
    assert twin.result is first
    twin.niter, twin.f = 70, pp.L1(2.0)
    assert_allclose(twin.prox(Y, 1.0), [1, 1, 2, 2])
    assert (P.niter, P.f.sigma, P.result) == (50, 1.0, first)


def test_a_subclass_may_wrap_solve():
    class Counting(CompositeProx):
        def solve(self, y, tau):
            self.calls = getattr(self, "calls", 0) + 1
            return super().solve(y, tau)

    P = Counting(pp.L1(), difference(4))
    assert_allclose(P.prox(Y, 1.0), [0.5, 0.5, 2.5, 2.5])
    assert P.calls == 1


METHODS = {
    "km": (pp.L1(), difference(4)),
    "accelerated": (pp.L1(), difference(4)),
    "anderson": (pp.L1(), difference(4)),
    "newton": (pp.L1(), difference(4)),
    "isotonic": (pp.Box(lower=0.0), difference(4)),
    "admm": (pp.L1(), difference(4)),
    "primal_dual": (pp.L1(), difference(4)),
    "semismooth": (pp.L1(), difference(4)),
    "closed_form": (pp.L1(), pylops.Identity(4)),
    "linear": (LinearMonotone(np.eye(4)), np.tri(4)),
    **(
        {"direct": (pp.L1(), difference(4)), "fused": (pp.L21(2), gradient((2, 2)))}
        if HAS_NUMBA
        else {}
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_method_names(name):
    result = CompositeProx(*METHODS[name], method=name).solve(Y, 1.0)
    assert (result.method, result.status, result.converged) == (name, "converged", True)


@pytest.mark.parametrize(
    ("status", "f", "options"),
    [
        ("fixed_budget", pp.L1(), {"rtol": 0, "niter": 1, "method": "km"}),
        ("max_iterations", pp.L1(), {"niter": 1, "method": "km", "mu": 1e-3}),
        ("rounding_floor", pp.L1(), {"rtol": 1e-20}),
        ("infeasible", pp.Box(np.array([1, 2, 1]), np.array([1, 2, 1])), {}),
        ("diverged", pp.L2(sigma=1e6), {"method": "km", "mu": 10.0}),
    ],
)
def test_statuses(status, f, options):
    C = np.array([[1.0, -1, 0, 0], [0, 1, -1, 0], [1, 0, -1, 0]])
    result = CompositeProx(f, C, **options).solve(Y, 1.0)
    assert (result.status, result.converged) == (status, False)


def test_settings_are_plain_attributes():
    class Early(CompositeProx):
        niter, method = 50, "auto"

        def __init__(self):
            self.C, self._solver = pylops.FirstDerivative(4, kind="forward"), "mine"
            super().__init__(pp.L1(), self.C, atol=0, rtol=np.array([1e-9]))

        def reset(self):
            super().reset()
            self.calls = []

    P, y = Early(), np.array([0.0, 0, 3, 3])
    assert (P.calls, P._solver, repr(P.atol), P.rtol) == ([], "mine", "0.0", 1e-9)
    vars(P).update(method="km")
    with mock.patch.object(P, "niter", 2):
        assert (P.solve(y, 1.0).method, P.result.niter) == ("km", 2)
    P.rtol = np.array(0.1)
    loose = P.solve(y, 1.0).error_bound
    P.rtol[...] = 1e-5
    assert P.solve(y, 1.0).error_bound < 1e-5 < loose
    del P.result
