"""A stand-in for CuPy, whose arrays refuse to mix with NumPy's as those on a GPU do."""

import operator
from types import ModuleType

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import difference
from pylops.utils import backend, deps

from pyproximal_composite import CompositeProx, LinearMonotone, SumCompositeProx


def unwrapped(value):
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("a NumPy array was mixed with an array on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrapped, value))
    return value.entries if isinstance(value, OnDevice) else value


def wrapped(value):
    if isinstance(value, tuple):
        return tuple(map(wrapped, value))
    return OnDevice(value) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function):
    return lambda *a, **k: wrapped(function(*unwrapped(a), **{n: unwrapped(k[n]) for n in k}))


class OnDevice:
    __array_ufunc__ = None

    def __init__(self, entries):
        self.entries = np.asarray(entries)

    def __array__(self, *_, **__):
        raise TypeError("an array on the device was converted without being asked to")

    def __getattr__(self, name):
        member = getattr(self.entries, name)
        if name.startswith("__"):
            raise AttributeError(name)
        return on_device(member) if callable(member) else wrapped(member)


for _name in ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]:
    _function = getattr(operator, f"__{_name}__")
    setattr(OnDevice, f"__{_name}__", on_device(_function))
    setattr(OnDevice, f"__r{_name}__", on_device(lambda a, b, f=_function: f(b, a)))
    setattr(OnDevice, f"__i{_name}__", on_device(getattr(operator, f"__i{_name}__")))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem"]:
    setattr(OnDevice, f"__{_name}__", on_device(getattr(operator, _name)))
for _convert in (bool, int, float, complex, len):
    setattr(OnDevice, f"__{_convert.__name__}__", on_device(_convert))


class Library(ModuleType):
    ndarray = OnDevice

    def __init__(self, model):
        super().__init__("cupy")
        self._model = model

    def __getattr__(self, name):
        member = getattr(self._model, name)
        return Library(member) if isinstance(member, ModuleType) else on_device(member)

    def asarray(self, value, dtype=None):
        entries = value.entries if isinstance(value, OnDevice) else np.array(value)
        return OnDevice(np.asarray(entries, dtype))

    def asnumpy(self, value):
        return value.entries.copy()

    def get_array_module(self, value):
        return self if isinstance(value, OnDevice) else np


@pytest.fixture
def cupy(monkeypatch):
    library = Library(np)
    monkeypatch.setattr(deps, "cupy_enabled", True)
    monkeypatch.setattr(backend, "cp", library, raising=False)
    return library


N = 6
_rng = np.random.default_rng(0)
A, W, Y = _rng.standard_normal((N, N)) / 2, _rng.uniform(0.3, 1, N), _rng.standard_normal(N)
D, S = difference(N), A @ A.T


def free(matrix):
    return pylops.FunctionOperator(matrix.dot, matrix.T.dot, N, N)


# Each gets the function that puts an array on the device. All other arrays are NumPy's.
CASES = {
    "TV with an offset": lambda to: CompositeProx(pp.TV((2, 3), 0.1), D, b=1.0),
    "Quadratic": lambda to: CompositeProx(pp.Quadratic(pylops.MatrixMult(S), W), D),
    "Quadratic on the device": lambda to: CompositeProx(pp.Quadratic(pylops.MatrixMult(to(S))), D),
    "matrix-free Quadratic": lambda to: CompositeProx(pp.Quadratic(free(to(S))), D),
    "Intersection": lambda to: CompositeProx(pp.Intersection(2, 3, 0.2), to(A)),
    "Diagonal": lambda to: CompositeProx(pp.L1(0.3), pylops.Diagonal(W) @ D),
    "weights": lambda to: SumCompositeProx(pp.Box(-W, W), pp.L1(W / 3, g=Y), A, b=W),
    "stack": lambda to: CompositeProx(pp.VStack([pp.L1(W[:2]), pp.L2(b=Y[:4])], [2, 4]), D),
    "HalfSpace": lambda to: CompositeProx(pp.HalfSpace(W, -1.0), sp.csr_array(A)),
    "L2 of an operator": lambda to: CompositeProx(pp.L2(free(to(A)), to(Y), W), D, b=1.0),
    "L2Convolve": lambda to: CompositeProx(pp.L2Convolve(W[:2], Y, 8), D),
    "Hankel": lambda to: CompositeProx(pp.Hankel((2, 3)), D),
    "padding": lambda to: CompositeProx(pp.Box(lower=0.1), 2.0 * D),
    "multiple": lambda to: CompositeProx(pp.L1(0.1), 2.0 * free(to(A))),
    "monotone": lambda to: CompositeProx(LinearMonotone(to(S + A - A.T), W), D),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_numpy(name, cupy):
    expected, P = CASES[name](np.asarray), CASES[name](cupy.asarray)
    P.rtol = expected.rtol = 1e-6
    for tau in (0.5, W):
        x = P.prox(cupy.asarray(Y), tau)
        assert isinstance(x, OnDevice)
        assert_allclose(x.entries, expected.prox(Y, tau), atol=1e-4)
    assert P(x) == pytest.approx(expected(expected.result.x), abs=1e-4)


def test_complex_data_with_a_real_operator(cupy):
    y = Y + 1j * W
    x = CompositeProx(pp.L2(), free(cupy.asarray(A)), rtol=1e-7).prox(cupy.asarray(y), 1.0)
    assert_allclose(x.entries, np.linalg.solve(np.eye(N) + A.T @ A, y), atol=1e-6)
