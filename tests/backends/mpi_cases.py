"""Distributed solves against serial ones. `test_mpi.py` starts this on several ranks."""

import gc
import importlib.util
import warnings
from unittest import mock

import numpy as np
import pylops
import pylops_mpi
import pyproximal as pp
import pytest
from mpi4py import MPI
from pylops_mpi import DistributedArray, Partition
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator
from pylops_mpi.proximal.optimization.primal import ProximalGradient

from pyproximal_composite import CompositeProx, ConvergenceWarning, Poisson, SumCompositeProx

COMM = MPI.COMM_WORLD
RANK, RANKS = COMM.Get_rank(), COMM.Get_size()
FUSED = "fused" if importlib.util.find_spec("numba") else "accelerated"
rng, norm, scatter = np.random.default_rng(0), np.linalg.norm, DistributedArray.to_dist


class WithoutProx(pp.ProxOperator):
    def __call__(self, z):
        return z @ z / 2

    def grad(self, z):
        return z


def compare(distributed, serial, given, y, method):
    result, expected = distributed.solve(given, 0.7), serial.solve(y, 0.7)
    assert result.converged
    assert result.method == method
    assert result.x.local_shape == given.local_shape
    assert result.x.dtype == y.dtype
    assert len(set(COMM.allgather((result.niter, result.error_bound)))) == 1
    x = result.x.asarray().reshape(y.shape)
    assert norm(x - expected.x) <= result.error_bound + expected.error_bound
    assert result.dual.asarray().size == expected.dual.size
    assert distributed(result.x) == pytest.approx(serial(x), rel=1e-5)
    return result


def gradients():
    for dims, kind, dtype in [
        ((10, 7), "forward", "f8"),
        ((4, 3, 5), "backward", "f4"),
        ((5, 6), "forward", "c16"),
        ((101, 700), "forward", "f4"),
        ((100, 3, 200), "backward", "f8"),
    ]:
        y = rng.standard_normal((2, *dims))
        y = (y[0] + 1j * y[1] if dtype == "c16" else y[0]).astype(dtype)
        G, f = pylops_mpi.MPIGradient(dims, 2.0, kind=kind), MPIL21(len(dims), 0.2)
        serial = CompositeProx(pp.L21(len(dims), 0.2), pylops.Gradient(dims, 2.0, kind=kind))
        P = CompositeProx(f, G, rtol=1e-2)
        cold = compare(P, serial, scatter(y), y, FUSED)
        # This split cuts through planes.
        assert compare(P, serial, scatter(y.ravel()), y, FUSED).niter <= cold.niter
        if y.size < 100:
            general = CompositeProx(f, G, rtol=1e-2, method="accelerated")
            compare(general, serial, scatter(y).ravel(), y, "accelerated")


def derivatives_are_not_probed():
    y = rng.standard_normal((40, 40))
    with mock.patch("pyproximal_composite._model.linear.map.read_by_combs") as probing:
        for kind in ("forward", "centered"):
            P = CompositeProx(MPIL21(2, 0.2), pylops_mpi.MPIGradient(y.shape, kind=kind))
            assert P.explain(scatter(y), 1.0).startswith(f"The method is {FUSED}")
    probing.assert_not_called()


def whole_problems():
    dims = (4 * RANKS, 5)
    blocks = [np.eye(20) + 0.1 * rng.standard_normal((20, 20)) for _ in range(RANKS)]
    data = rng.standard_normal(20 * RANKS)
    A = pylops_mpi.MPIBlockDiag([pylops.MatrixMult(blocks[RANK])])
    G = pylops_mpi.MPIGradient(dims, kind="forward")
    local = data.reshape(RANKS, -1)[RANK]
    serial = [
        pylops.Gradient(dims, kind="forward"),
        pylops.BlockDiag(list(map(pylops.MatrixMult, blocks))),
    ]
    for misfit in (lambda d: pp.L2(b=d), lambda d: Poisson(abs(d))):
        P = SumCompositeProx(pp.Box(0.0), [MPIL21(2, 0.2), misfit(local)], [G, A])
        whole = SumCompositeProx(pp.Box(0.0), [pp.L21(2, 0.2), misfit(data)], serial)
        expected = whole.minimize().x.ravel()
        for start in (None, scatter(np.ones(data.size))):
            result = P.minimize(start)
            assert result.converged
            assert norm(result.x.asarray().ravel() - expected) <= 1e-3 * norm(expected)


def changed_derivatives():
    y, f = rng.standard_normal((6, 5)), pp.L1(0.2)
    D = pylops_mpi.MPIFirstDerivative(y.shape, kind="backward")
    P, serial = CompositeProx(f, D, rtol=1e-2), pylops.FirstDerivative(y.shape, 0, kind="backward")
    fast = "direct" if RANKS == 1 and FUSED == "fused" else FUSED
    # Assigning the kind has no effect in pylops-mpi, but assigning the sampling has.
    D.kind = "forward"
    compare(P, CompositeProx(f, serial), scatter(y), y, fast)
    D.sampling = serial.sampling = 3.0
    compare(P, CompositeProx(f, serial), scatter(y), y, fast)
    D.matvec, D.rmatvec = (lambda x, p=p: p(x) * 0.5 for p in (D.matvec, D.rmatvec))
    compare(P, CompositeProx(f, 0.5 * serial), scatter(y), y, "accelerated")


def some_of_the_ranks():
    comm = COMM.Split(RANK // 2)
    y, f = rng.standard_normal((13, 5)), pp.L1(0.2)
    D = pylops_mpi.MPIFirstDerivative(y.shape, kind="backward", base_comm=comm)
    result = CompositeProx(f, D, method=FUSED).solve(scatter(y, base_comm=comm), 0.7)
    expected = CompositeProx(f, pylops.FirstDerivative(y.shape, 0, kind="backward")).solve(y, 0.7)
    assert result.converged
    assert norm(result.x.asarray() - expected.x) <= result.error_bound + expected.error_bound


def padding():
    y = np.array([0.0, 2, 1, 3, 5, 7])
    P = CompositeProx(pp.Box(lower=0.1), pylops_mpi.MPIFirstDerivative(6, kind="forward"))
    assert norm(P.prox(scatter(y), 1.0).asarray() - [0, 1.45, 1.55, 3, 5, 7]) < 1e-4


def weights_and_bounds():
    dims = (11, 6)
    y, upper, weight = rng.standard_normal(dims), rng.random(dims), rng.random(dims)
    box, f = (
        pp.Box(-0.2, scatter(upper).local_array.ravel()),
        pp.L21(2, scatter(weight).local_array.ravel()),
    )
    P = SumCompositeProx(box, f, 0.5 * pylops_mpi.MPIGradient(dims, kind="forward"), rtol=1e-3)
    serial = SumCompositeProx(
        pp.Box(-0.2, upper.ravel()),
        pp.L21(2, weight.ravel()),
        0.5 * pylops.Gradient(dims, kind="forward"),
    )
    compare(P, serial, scatter(y), y, FUSED)
    assert P(scatter(y + 5)) is False


def other_operators():
    dims = (9, 4)
    y, f = rng.standard_normal(dims), MPIProxOperator(pp.L1(0.1)).postcomposition(2.0)
    blocks = [pylops.MatrixMult(rng.standard_normal((2 + k, 36 // RANKS))) for k in range(RANKS)]
    rows = [pylops.MatrixMult(rng.standard_normal((2 + k, 36))) for k in range(RANKS)]
    first, second = pylops_mpi.MPIFirstDerivative(dims), pylops_mpi.MPISecondDerivative(dims)
    serial_first, serial_second = pylops.FirstDerivative(dims, 0), pylops.SecondDerivative(dims, 0)
    for C, serial, partition in [
        (second, serial_second, Partition.SCATTER),
        (
            pylops_mpi.MPIStackedVStack([first, second]),
            pylops.VStack([serial_first, serial_second]),
            Partition.SCATTER,
        ),
        (pylops_mpi.MPIBlockDiag([blocks[RANK]]), pylops.BlockDiag(blocks), Partition.SCATTER),
        (pylops_mpi.MPIVStack([rows[RANK]]), pylops.VStack(rows), Partition.BROADCAST),
    ]:
        P = CompositeProx(f, C, rtol=5e-2, method="accelerated")
        compare(
            P,
            CompositeProx(pp.L1(0.2), serial),
            scatter(y.ravel(), partition=partition),
            y.ravel(),
            "accelerated",
        )
    P = CompositeProx(
        [pp.Huber(0.5), pp.L1(0.1)], [first, second], b=[0.3, None], rtol=5e-2, method="accelerated"
    )
    serial = CompositeProx(
        [pp.Huber(0.5), pp.L1(0.1)], [serial_first, serial_second], b=[0.3, None]
    )
    compare(P, serial, scatter(y), y, "accelerated")


def other_stencils():
    dims = (14, 9)
    y, tau = rng.standard_normal(dims), rng.uniform(0.5, 1, dims)
    first = (
        pylops_mpi.MPIFirstDerivative(dims, edge=True),
        pylops.FirstDerivative(dims, 0, edge=True),
    )
    second = pylops_mpi.MPISecondDerivative(dims), pylops.SecondDerivative(dims, 0)
    for f, C, serial in [
        (pp.L21(2, 0.2), 2 * pylops_mpi.MPIGradient(dims), 2 * pylops.Gradient(dims)),
        (pp.L1(0.1), pylops_mpi.MPILaplacian(dims), pylops.Laplacian(dims)),
        (
            pp.L21(2, 0.2),
            pylops_mpi.MPIStackedVStack([first[0], second[0]]),
            pylops.VStack([first[1], second[1]]),
        ),
    ]:
        P = CompositeProx(f, C, b=0.1, rtol=1e-3, method=FUSED)
        general = CompositeProx(f, serial, b=0.1, rtol=1e-3, method="accelerated")
        compare(P, general, scatter(y), y, FUSED)
    result, expected = P.solve(scatter(y), scatter(tau)), general.solve(y, tau)
    assert norm(result.x.asarray() - expected.x) <= result.error_bound + expected.error_bound


def inside_proximal_gradient():
    dims = (10, 7)
    data = rng.standard_normal(dims)
    P = SumCompositeProx(
        MPIProxOperator(pp.Box(-0.5, 0.5)),
        MPIL21(2, 0.05),
        pylops_mpi.MPIGradient(dims, kind="forward"),
    )
    given = scatter(data).ravel()
    x = ProximalGradient(MPIL2(b=given), P, given.zeros_like(), tau=0.9, niter=7, tol=1e-12)
    serial = SumCompositeProx(
        pp.Box(-0.5, 0.5), pp.L21(2, 0.05), pylops.Gradient(dims, kind="forward")
    )
    assert norm(x.asarray() - serial.prox(data.ravel(), 1.0)) < 1e-4
    assert norm(P.proxdual(given, 2.0).asarray() - serial.proxdual(data.ravel(), 2.0)) < 1e-4


def bad_input_on_one_rank():
    dims, guilty = (7, 4), RANK == RANKS - 1
    y, G = rng.standard_normal(dims), pylops_mpi.MPIGradient(dims, kind="forward")
    P, good, spoilt = CompositeProx(pp.L1(0.1), G), scatter(y), scatter(y)
    spoilt.local_array[0, 0] = np.nan if guilty else 0

    def complain(x):
        if guilty:
            raise ValueError("from the callback")

    for action, cause in [
        (lambda: P.prox(spoilt, 1.0), "not finite"),
        (lambda: P.prox(good, -1.0 if guilty else 1.0), "tau"),
        (lambda: P.prox(y if guilty else good, 1.0), "DistributedArray"),
        (lambda: P.prox(scatter(y[1:]), 1.0), "shape"),
        (lambda: CompositeProx(pp.L1(), G, rtol=-1 if guilty else 1), "rtol"),
        (lambda: CompositeProx(pp.L1(-1.0 if guilty else 1.0), G).prox(good, 1.0), "not convex"),
        (
            lambda: CompositeProx(pp.L1(), G, b=np.ones(3) if guilty else 0.0).prox(good, 1.0),
            "b has",
        ),
        (lambda: CompositeProx(pp.L1(), G, callback=complain).prox(good, 1.0), "callback"),
        (
            lambda: CompositeProx(pp.L1(), G, rtol=0.1 + guilty, niter=RANKS - 1).prox(good, 1.0),
            "same on all|niter",
        ),
        (lambda: CompositeProx(pp.Euclidean(), G).prox(good, 1.0), "different ranks"),
        (lambda: CompositeProx(WithoutProx(), G).prox(good, 1.0), "your own code"),
        (lambda: CompositeProx(pp.L1(), pylops.Gradient(dims)).prox(good, 1.0), "pylops-mpi"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            action()
    compare(P, CompositeProx(pp.L1(0.1), pylops.Gradient(dims, kind="forward")), good, y, FUSED)


def one_rank_reports():
    given, seen = scatter(rng.standard_normal((8, 6))), []
    G = pylops_mpi.MPIGradient((8, 6), kind="forward")
    for options in ({"callback": seen.append if RANK == 0 else None}, {"show": RANK == 0}):
        assert (
            CompositeProx(pp.L1(0.2), G, rtol=0, niter=40, **options).solve(given, 1.0).niter == 40
        )
    assert len(seen) == (40 if RANK == 0 else 0)


def nothing_is_gathered():
    given, gather = scatter(rng.standard_normal((9, 5))), DistributedArray.asarray
    DistributedArray.asarray = None
    try:
        for kind in ("forward", "centered"):
            G = pylops_mpi.MPIGradient((9, 5), kind=kind)
            assert CompositeProx(MPIL21(2, 0.1), G, rtol=0.1).solve(given, 1.0).converged
    finally:
        DistributedArray.asarray = gather


if __name__ == "__main__":
    warnings.simplefilter("error", ConvergenceWarning)
    gc.set_threshold(200_000, 20, 100)
    cases = (
        gradients,
        changed_derivatives,
        some_of_the_ranks,
        padding,
        weights_and_bounds,
        other_operators,
        # It compiles several kernels, which is too slow to repeat.
        *[other_stencils] * (RANKS == 2),
        inside_proximal_gradient,
        whole_problems,
        bad_input_on_one_rank,
        one_rank_reports,
        nothing_is_gathered,
    )
    # One rank differs only where it takes a serial method, or has no neighbour.
    alone = changed_derivatives, padding, other_operators, derivatives_are_not_probed
    for case in cases if RANKS > 1 else alone:
        case()
    if RANK == 0:
        print(f"all cases passed on {RANKS} ranks")
