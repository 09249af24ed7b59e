"""What is read from a function must be what its own prox does."""

import subprocess
import sys
from functools import partial

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import difference

from pyproximal_composite import CompositeProx
from pyproximal_composite._reading.functions import reader
from pyproximal_composite._reading.functions.confirmation import is_confirmed

Y, IDENTITY = np.array([0.0, 2, -1, 3]), pylops.Identity(4)


def test_every_reader_is_confirmed_by_the_installed_pyproximal():
    for cls, read in reader.READERS.items():
        assert cls in reader._OURS or is_confirmed(cls, partial(reader._read_example, read)), cls


@pytest.mark.parametrize(
    "build",
    [pp.L1, lambda: pp.L21(2), pp.Euclidean, pp.L2, lambda: 0.5 * pp.L1(), lambda: pp.L1().H],
)
def test_a_replaced_prox_is_followed(build, monkeypatch):
    kept = CompositeProx(build(), IDENTITY)
    before = kept.prox(Y, 1.0)
    with monkeypatch.context() as patch:
        patch.setattr(type(build()), "prox", lambda self, x, tau: x / (1 + 9 * tau))
        for P in (kept, CompositeProx(build(), IDENTITY)):
            assert_allclose(P.prox(Y, 1.0), Y / 10, atol=1e-8)
            assert P.result.error_bound is None
    assert_allclose(CompositeProx(build(), IDENTITY).prox(Y, 1.0), before)


@pytest.mark.parametrize("keeps_the_name", [False, True])
def test_an_attribute_that_is_renamed_or_means_something_else(keeps_the_name, monkeypatch):
    def construct(self, sigma=1.0):
        self.weight = sigma
        if keeps_the_name:
            self.sigma = 1 / sigma

    expected = pp.Euclidean(2.0).prox(Y, 1.0)
    monkeypatch.setattr(pp.Euclidean, "__init__", construct)
    monkeypatch.setattr(
        pp.Euclidean,
        "prox",
        lambda f, x, t: x * (1 - t * f.weight / max(np.hypot.reduce(x), t * f.weight)),
    )
    assert_allclose(CompositeProx(pp.Euclidean(2.0), IDENTITY).prox(Y, 1.0), expected, atol=1e-8)


RENAMED = """
import importlib, inspect, re
import numpy as np, pylops, pyproximal

for name, old in [
    ("pylops.linearoperator", r"_(Scaled|Product|Sum|Power|Adjoint)LinearOperator"),
    ("pyproximal.proximal.Simplex", r"(?<![.\\w])_Simplex\\w*"),
]:
    members = vars(importlib.import_module(name))
    rename = lambda text: re.sub(old, lambda found: "_New" + found[0], text)
    classes = [key for key in members if rename(key) != key]
    functions = [f for c in members.values() if inspect.isclass(c) for f in vars(c).values()]
    for f in filter(inspect.isfunction, [*members.values(), *functions]):
        if f.__globals__ is members:
            f.__code__ = f.__code__.replace(co_names=tuple(map(rename, f.__code__.co_names)))
    for key in classes:
        members[rename(key)] = members.pop(key)
        members[rename(key)].__name__ = rename(key)
    assert classes

from pyproximal_composite import CompositeProx

P = CompositeProx(pyproximal.Simplex(2, 2.0), 2.0 * pylops.Identity(2))
print(*P.prox(np.array([3.0, 0]), 1.0).round(9) + 0, P.result.error_bound is not None)
"""


@pytest.mark.slow
def test_private_classes_may_be_renamed():
    done = subprocess.run([sys.executable, "-c", RENAMED], capture_output=True, text=True)
    assert done.stdout.split() == ["1.0", "0.0", "True"], done.stderr


def test_l21_plus_l1_takes_its_argument_as_one_group():
    f, x = pp.L21_plus_L1(1.0, 0.0), np.eye(2)
    assert CompositeProx(f, pylops.Identity((2, 2)))(x) == pytest.approx(f(x.ravel())) != f(x)


def test_qgrad_leaves_the_linear_term_out_of_the_gradient_only():
    D, q = difference(4), np.arange(4.0)
    for extra in ({}, {"Op": pylops.Diagonal(Y), "b": q}):
        with_q, without = (2.0 * pp.L2(q=q, qgrad=flag, **extra) for flag in (True, False))
        P, Q = CompositeProx(with_q, D), CompositeProx(without, D)
        assert_allclose(P.grad(Y), D.H @ with_q.grad(D @ Y))
        assert_allclose(Q.grad(Y), D.H @ without.grad(D @ Y))
        assert_allclose(Q.prox(Y, 1.0), P.prox(Y, 1.0))
        assert Q(Y) == P(Y)


def test_the_step_factors_of_tv_are_refused():
    plain = pp.TV((2, 2), 0.1, niter=60, rtol=0, wx=1.0)
    stepped = pp.TV((2, 2), 0.1, niter=60, rtol=0, wx=2.0)
    # They are not weights: PyProximal converges to the same point with them.
    assert_allclose(stepped.prox(Y, 1.0), plain.prox(Y, 1.0), atol=1e-6)
    with pytest.raises(ValueError, match=r"wx.*sampling"):
        CompositeProx(stepped, IDENTITY)
    P = CompositeProx(plain, IDENTITY)
    plain.kwargs["wy"] = 3.0
    with pytest.raises(ValueError, match="wy"):
        P.prox(Y, 1.0)


REMOVED = """
import inspect, numpy as np, pylops, pyproximal

box, matrix = pyproximal.Box(0, 1), pylops.MatrixMult(2 * np.eye(2))
for module in (pyproximal, pylops, pylops.signalprocessing):
    for name, value in list(vars(module).items()):
        if inspect.isclass(value) and name not in ("ProxOperator", "LinearOperator"):
            delattr(module, name)

from pyproximal_composite import CompositeProx

print(*CompositeProx(box, matrix).prox(np.array([3.0, -1]), 1.0).round(3) + 0)
"""


@pytest.mark.slow
def test_public_classes_may_be_removed():
    done = subprocess.run([sys.executable, "-c", REMOVED], capture_output=True, text=True)
    assert done.stdout.split() == ["0.5", "0.0"], done.stderr
