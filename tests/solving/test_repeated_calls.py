"""Properties of a prox, and recovery from interruptions, threads, processes and lack of memory."""

import _thread
import gc
import multiprocessing
import signal
import threading
import tracemalloc
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_array_equal
from oracles import difference, gradient, needs_numba, norm, opaque, photograph, slow_but

from pyproximal_composite import CompositeProx, LinearMonotone, SumCompositeProx

_A = np.random.default_rng(0).standard_normal((30, 24))
BUILDERS = {
    "1-D TV": lambda s=1.0, **o: CompositeProx(pp.L1(0.5 * s), difference(24), **o),
    "bounded TV": lambda s=1.0, **o: SumCompositeProx(
        pp.Box(0, s), pp.L21(2, 0.2 * s), gradient((4, 6)), **o
    ),
    "lasso": lambda s=1.0, **o: CompositeProx(pp.L1(0.1 * s), _A, **o),
    "polyhedron": lambda s=1.0, **o: CompositeProx(pp.Box(-s, 2 * s), _A, **o),
    "ball": lambda s=1.0, **o: CompositeProx(pp.EuclideanBall(0.0, s), opaque(_A[:9]), **o),
    "skew": lambda s=1.0, **o: CompositeProx(
        LinearMonotone(_A[:24] - _A[:24].T), difference(24), **o
    ),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_firmly_nonexpansive_and_the_same_warm_or_cold(name, rng):
    warm, cold = BUILDERS[name](), BUILDERS[name](warm=False)
    for spread in (1e-3, 1e-1, 1, 10):
        a, tau = rng.standard_normal(24), 10 ** rng.uniform(-1, 0.5)
        b = a + spread * rng.standard_normal(24)
        change = warm.prox(a, tau) - warm.prox(b, tau)
        assert change @ change <= change @ (a - b) + 1e-6 * spread
        assert norm(warm.result.x - cold.prox(b, tau)) < 1e-5


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1e9])
@pytest.mark.parametrize("name", BUILDERS)
def test_invariance_to_scale(name, scale, rng):
    y = rng.standard_normal(24)
    base, scaled = BUILDERS[name]().solve(y, 1.0), BUILDERS[name](scale).solve(scale * y, 1.0)
    assert scaled.converged
    assert norm(scaled.x / scale - base.x) < 1e-6
    assert scaled.niter <= 1.5 * base.niter + 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, ZeroDivisionError])
@pytest.mark.parametrize("where", ["f", "C", "callback"])
def test_the_call_after_an_exception_is_right(where, error, rng):
    remaining = [-1]

    def guarded(function, name):
        def call(*arguments):
            remaining[0] -= name == where
            if remaining[0] == 0:
                remaining[0] = -1
                raise error
            return function(*arguments)

        return call

    f, y = pp.Euclidean(), rng.standard_normal(24)
    expected = CompositeProx(pp.Euclidean(), _A).prox(y, 0.1)
    f.prox = guarded(f.prox, "f")
    C = pylops.FunctionOperator(guarded(_A.dot, "C"), _A.T.dot, *_A.shape)
    P = CompositeProx(f, C, callback=guarded(len, "callback"))
    for calls in (2, 5):
        remaining[0] = calls
        with pytest.raises(error):
            P.prox(3 * y[::-1], 0.1)
        assert norm(P.prox(y, 0.1) - expected) < 1e-7


@pytest.fixture
def interruptible():
    """Handle SIGINT even under ``nohup ... &``, where the shell tells Python to ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_ends_a_long_solve():
    y = photograph(256)
    P = CompositeProx(pp.L21(2, 0.1), gradient(y.shape), rtol=0, niter=20, warm=False)
    expected = P.prox(y, 1.0)
    P.niter = 10**9
    ended = threading.Event()

    def press_until_it_ends():
        # Python drops an interrupt that arrives inside a garbage collector's callback.
        while not ended.wait(0.5):
            _thread.interrupt_main()

    threading.Thread(target=press_until_it_ends).start()
    with pytest.raises(KeyboardInterrupt):
        P.prox(y, 1.0)
    ended.set()
    P.niter = 20
    assert_array_equal(P.prox(y, 1.0), expected)


def test_running_out_of_memory_leaves_the_object_usable(monkeypatch):
    y = photograph(64)
    P = CompositeProx(pp.L21(2, 0.1), gradient(y.shape))
    expected = P.prox(y, 1.0)

    def exhausted(*arguments, **options):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(np, "empty", exhausted)
        with pytest.raises(MemoryError):
            P.prox(y, 1.0)
    assert_array_equal(P.prox(y, 1.0), expected)


def denoise(weight):
    y = np.random.default_rng(0).random((256, 256))
    return CompositeProx(pp.L21(2, weight), gradient(y.shape), rtol=0, niter=40).prox(y, 1.0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "pool", slow_but(["threads", *multiprocessing.get_all_start_methods()[:2]], 0, 1)
)
def test_separate_objects_in_parallel(pool):
    weights = [0.05, 0.1, 0.2, 0.4]
    expected = list(map(denoise, weights))
    executor = (
        ThreadPoolExecutor(4)
        if pool == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(pool))
    )
    with executor:
        assert_array_equal(list(executor.map(denoise, weights, timeout=120)), expected)


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", ["auto", "accelerated", "km"])
def test_memory_grows_neither_with_iterations_nor_with_calls(method):
    y = photograph(64)

    def run(niter, calls):
        P = CompositeProx(pp.L21(2, 0.3), gradient(y.shape), method=method, rtol=0, niter=niter)
        return peak_bytes(lambda: [P.solve(y, 1.0 + k / 100).niter for k in range(calls)])[1]

    run(2, 1)
    assert run(200, 8) <= 1.15 * run(50, 2)


@pytest.mark.slow
def test_anderson_keeps_a_bounded_history(rng):
    C, y = pylops.SecondDerivative(2000), rng.standard_normal(2000)
    P = CompositeProx(pp.L2(sigma=1e9), C, method="anderson", rtol=0, niter=1000)
    assert peak_bytes(lambda: P.solve(y, 1.0))[1] < 250 * y.nbytes


@pytest.mark.slow
@needs_numba
def test_a_single_precision_volume_converges_within_ten_times_its_size(rng):
    y = np.kron(rng.random((4, 4, 4)), np.ones((32, 32, 32))).astype("f4")
    y += 0.1 * rng.standard_normal(y.shape, "f4")
    P = CompositeProx(pp.L21(3, 0.05), gradient(y.shape))
    CompositeProx(pp.L21(3), gradient(y.shape), rtol=0, niter=1).prox(y, 1.0)

    def two_calls():
        x = P.prox(y, 1.0)
        x = P.prox(y, 1.01)
        assert x.dtype == P.result.dual.dtype == np.float32

    assert peak_bytes(two_calls)[1] <= 10 * y.nbytes


@pytest.mark.parametrize("name", BUILDERS)
def test_a_call_keeps_no_input_and_changes_no_earlier_result(name, rng):
    P, y = BUILDERS[name](), rng.standard_normal(24)
    first, reference = P.solve(y, 1.0), weakref.ref(y)
    x, dual = first.x.copy(), first.dual.copy()
    del y
    gc.collect()
    assert reference() is None
    P.solve(3 * rng.standard_normal(24), 0.5)
    assert_array_equal(first.x, x)
    assert_array_equal(first.dual, dual)


def test_a_reused_engine_leaves_no_trace(rng):
    y = photograph(256)
    P = CompositeProx(pp.L21(2, 0.1), gradient(y.shape), rtol=0, niter=12, warm=False)
    first = P.prox(y, 1.0)
    P.prox(1e3 * rng.standard_normal(y.shape), 50.0)
    assert_array_equal(P.prox(y, 1.0), first)


def test_explaining_another_call_leaves_the_next_as_it_was(rng, without_kernels):
    y = rng.standard_normal((9, 9))
    answers = []
    for explains in (False, True):
        P = SumCompositeProx(pp.L2(), pp.L21(2, 0.3), gradient((9, 9)), method="admm", rtol=1e-3)
        P.prox(y, 1.0)
        if explains:
            P.explain(y, 1 + y**2)
        answers.append(P.prox(1.01 * y, 1.0))
    assert np.array_equal(*answers)
