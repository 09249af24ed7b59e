"""A stand-in for CuPy, whose arrays refuse to mix with NumPy's as those on a GPU do."""

import operator
from functools import partial
from types import ModuleType

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import difference
from pylops.utils import backend, deps

from pyproximal_composite import (
    CompositeProx,
    LinearMonotone,
    Poisson,
    Quantile,
    SumCompositeProx,
    TotalVariation,
    TrendFilter,
)

# These follow the source of CuPy 14. A function that is not listed is refused, so look it up there
# before you add it.
#: They call a method of their first argument, or check its type.
NEED_AN_ARRAY = """all any argmax argsort broadcast_to clip cumsum dot empty_like flip max mean min
    moveaxis nonzero ones_like ravel repeat reshape roll sort squeeze sum swapaxes take transpose
    vdot where zeros_like fft ifft rfft irfft fftn ifftn fftshift ifftshift lstsq norm solve svd"""
NEED_ARRAYS = "concatenate hstack stack vstack"
OTHERS = "arange diff einsum empty eye full imag iscomplexobj linspace ones pad real tile zeros"
#: No function or method of CuPy takes these keywords.
LACKING_KEYWORDS = {"where", "initial", "like", "device", "stable"}
LACKING_MEMBERS = {"ctypes", "setflags", "resize", "byteswap", "getfield", "setfield"}


def unwrapped(value, allowed=()):
    if isinstance(value, np.ndarray) and not isinstance(value, allowed):
        raise TypeError("a NumPy array was mixed with an array on the device")
    if isinstance(value, list | tuple):
        return type(value)(unwrapped(item, allowed) for item in value)
    return value.entries if isinstance(value, OnDevice) else value


def wrapped(value):
    if isinstance(value, tuple):
        return tuple(map(wrapped, value))
    return OnDevice(value) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function, check=lambda *arguments: None):
    def call(*arguments, **keywords):
        if lacking := LACKING_KEYWORDS & set(keywords):
            raise TypeError(f"CuPy has no keyword {lacking}")
        check(*arguments)
        keywords = {name: unwrapped(value) for name, value in keywords.items()}
        return wrapped(function(*unwrapped(arguments), **keywords))

    return call


def check_arrays(*values):
    if not all(isinstance(value, OnDevice) for value in values):
        raise TypeError("CuPy needs an array on the device here")


def check_operands(*values):
    check_arrays(*(value for value in values if not np.isscalar(value)))


class OnDevice:
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, entries):
        self.entries = np.asarray(entries)
        if self.entries.dtype.char in "OgG":
            raise TypeError(f"CuPy has no dtype {self.entries.dtype}")

    def __array__(self, *_, **__):
        raise TypeError("an array on the device was converted without being asked to")

    def __array_ufunc__(self, ufunc, method, *operands, **keywords):
        # NumPy turns one of its scalars into an array before it compares.
        operands = [a[()] if isinstance(a, np.ndarray) else a for a in operands]
        return on_device(getattr(ufunc, method), check_operands)(*operands, **keywords)

    def __getitem__(self, index):
        return wrapped(self.entries[unwrapped(index, np.ndarray)])

    def __setitem__(self, index, value):
        self.entries[unwrapped(index, np.ndarray)] = unwrapped(value)

    def __getattr__(self, name):
        if name.startswith("__") or name in LACKING_MEMBERS:
            raise AttributeError(name)
        member = getattr(self.entries, name)
        return on_device(member) if callable(member) else wrapped(member)

    def get(self):
        return self.entries.copy()


for _name in ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]:
    _plain, _in_place = (getattr(operator, f"__{i}{_name}__") for i in ("", "i"))
    setattr(OnDevice, f"__{_name}__", on_device(_plain, check_operands))
    setattr(OnDevice, f"__r{_name}__", on_device(lambda a, b, f=_plain: f(b, a), check_operands))
    setattr(OnDevice, f"__i{_name}__", on_device(_in_place, check_operands))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    setattr(OnDevice, f"__{_name}__", on_device(getattr(operator, _name), check_operands))
for _function in (bool, int, float, complex, len, format):
    setattr(OnDevice, f"__{_function.__name__}__", on_device(_function))


class Library(ModuleType):
    ndarray = OnDevice

    def __init__(self, model):
        super().__init__("cupy")
        self._model = model

    def __getattr__(self, name):
        member = getattr(self._model, name)
        if isinstance(member, ModuleType):
            return Library(member)
        if isinstance(member, np.ufunc):
            return on_device(member, check_operands)
        if name in NEED_AN_ARRAY.split():
            return on_device(member, lambda first, *_: check_arrays(first))
        if name in NEED_ARRAYS.split():
            return on_device(member, lambda first, *_: check_arrays(*first))
        if name in OTHERS.split():
            return on_device(member)
        raise AttributeError(f"the stand-in for CuPy has no {name}")

    def asarray(self, value, dtype=None):
        entries = value.entries if isinstance(value, OnDevice) else np.array(value)
        return OnDevice(np.asarray(entries, dtype))

    def asnumpy(self, value):
        return value.get() if isinstance(value, OnDevice) else np.asarray(value)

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
def test_agrees_with_numpy(name, cupy, without_kernels):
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


@pytest.mark.parametrize(
    "call",
    [
        lambda cp, a: cp.where(True, a, a),
        lambda cp, a: cp.min(1.0),
        lambda cp, a: cp.any([True]),
        lambda cp, a: cp.concatenate([a, [1.0]]),
        lambda cp, a: cp.maximum(a, list(Y)),
        lambda cp, a: cp.divide(a, a, where=a > 0),
        lambda cp, a: a.max(initial=0),
        lambda cp, a: a + np.array(1.0),
        lambda cp, a: Y * a,
        lambda cp, a: np.asarray(a),
    ],
)
def test_the_stand_in_refuses_what_cupy_does(call, cupy):
    with pytest.raises(TypeError):
        call(cupy, cupy.asarray(Y))


def assert_same(found, expected, library, atol=1e-4):
    assert isinstance(found, library.ndarray)
    assert_allclose(getattr(found, "entries", found), expected, atol=atol)


COUNTS = np.array([3.0, 0, 5, 1, 2, 8])
WITH_GAPS = np.array([0.5, np.inf, 0.5, 0.5, 0.5, 0.5])
OWN_CLASSES = {
    "Poisson": lambda to: Poisson(to(COUNTS)).prox(to(Y), to(W)),
    "Poisson, mixed": lambda to: Poisson(to(COUNTS), W).prox(to(Y), W),
    "Quantile": lambda to: Quantile(Y, 0.3, to(W)).prox(to(W), 0.5),
    "gaps": lambda to: TotalVariation(N, 0.2, huber=0.5).prox(to(Y), to(WITH_GAPS)),
    "positions": lambda to: TrendFilter(to(W.cumsum()), 0.01).prox(to(Y), 0.5),
    "Jacobian": lambda to: TotalVariation(N, 0.3).jacobian(to(Y), to(W)).H @ to(W),
    "Jacobian, matrix-free": lambda to: CompositeProx(pp.L2(), free(to(A))).jacobian(Y, 1) @ to(W),
}


@pytest.mark.parametrize("name", OWN_CLASSES)
def test_own_classes_agree_with_numpy(name, cupy):
    assert_same(OWN_CLASSES[name](cupy.asarray), OWN_CLASSES[name](np.asarray), cupy)


B = np.eye(N) + A / 4
#: Each problem comes with its minimiser.
MINIMA = {
    "least squares": (lambda to: CompositeProx(pp.L2(), free(to(B)), b=-to(B @ Y)), Y),
    "Poisson": (lambda to: Poisson(to(COUNTS)) + pp.L1(1.0), COUNTS / 2),
    "constraint": (lambda to: SumCompositeProx(pp.Box(0), pp.L2(b=to(Y)), None), Y.clip(0)),
    "diagonal": (lambda to: CompositeProx(pp.L2(b=to(Y)), pylops.Diagonal(to(W))), Y / W),
}


@pytest.mark.parametrize("start", [None, W], ids=["no start", "start"])
@pytest.mark.parametrize("name", MINIMA)
def test_minimize_stays_in_the_library_of_the_data(name, start, cupy):
    build, expected = MINIMA[name]
    x0 = None if start is None else cupy.asarray(start)
    assert_same(build(cupy.asarray).minimize(x0, rtol=1e-6).x, expected, cupy)


@pytest.mark.slow
@pytest.mark.parametrize("name", MINIMA)
def test_minimize_stays_in_jax_only_from_a_start_in_jax(name):
    jnp = pytest.importorskip("jax").numpy
    build, expected = MINIMA[name]
    assert_same(build(jnp.asarray).minimize(jnp.asarray(W)).x, expected, jnp, atol=3e-3)
    assert_same(build(jnp.asarray).minimize().x, expected, np, atol=3e-3)


def test_an_operator_that_overwrites_its_input_before_it_refuses_it(cupy):
    def product(x, matrix):
        x *= 2
        return cupy.asarray(matrix / 2) @ x

    C = pylops.FunctionOperator(partial(product, matrix=B), partial(product, matrix=B.T), N, N)
    assert_allclose(CompositeProx(pp.L2(b=B @ Y), C).minimize().x, Y, atol=1e-4)


def test_weights_are_chosen_as_on_numpy(cupy):
    noisy = np.repeat([0.0, 2, 1], 10) + 0.2 * np.random.default_rng(0).standard_normal(30)
    P = TotalVariation(30)
    assert P.choose_tau(cupy.asarray(noisy)) == pytest.approx(P.choose_tau(noisy))
    expected = P.choose_weight(pp.L2(b=noisy))
    found = P.choose_weight(pp.L2(b=cupy.asarray(noisy)))
    assert found.weight == pytest.approx(expected.weight)
    assert_same(found.result.x, expected.result.x, cupy)
