"""Local operators written in the ways that users write them, each beside one of known classes."""

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import aslinearoperator


def by_functions(forward, adjoint, rows, columns):
    return pylops.FunctionOperator(forward, adjoint, rows, columns)


def own_gradient(shape):
    def forward(x):
        x = x.reshape(shape)
        out = np.zeros((2, *shape))
        out[0, :-1] = x[1:] - x[:-1]
        out[1, :, :-1] = x[:, 1:] - x[:, :-1]
        return out.ravel()

    def adjoint(v):
        v = v.reshape(2, *shape)
        x = np.zeros(shape)
        x[1:] += v[0, :-1]
        x[:-1] -= v[0, :-1]
        x[:, 1:] += v[1, :, :-1]
        x[:, :-1] -= v[1, :, :-1]
        return x.ravel()

    size = int(np.prod(shape))
    return by_functions(forward, adjoint, 2 * size, size)


def differences(n, padded):
    D = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return sp.vstack([D, sp.csr_array((1, n))]) if padded else D


def sparse_gradient(shape, padded):
    down, across = (differences(n, padded) for n in shape)
    blocks = sp.kron(down, sp.eye_array(shape[1])), sp.kron(sp.eye_array(shape[0]), across)
    return sp.vstack(blocks, format="csr")


def forms(shape):
    """Return a builder of the operator, the function, and a builder of the known operator."""
    size = int(np.prod(shape))
    rng = np.random.default_rng(0)

    def gradient(dims=shape):
        return pylops.Gradient(dims, kind="forward")

    def derivative(dims, axis=0):
        return pylops.FirstDerivative(dims, axis=axis, kind="forward")

    def kronecker():
        down = pylops.Kronecker(derivative(shape[0]), pylops.Identity(shape[1]))
        across = pylops.Kronecker(pylops.Identity(shape[0]), derivative(shape[1]))
        return pylops.VStack([down, across])

    def laplacian(transposed):
        down, across = (derivative(shape, axis) for axis in (0, 1))
        return (
            down.T @ down + across.T @ across if transposed else down.H @ down + across.H @ across
        )

    def periodic():
        return pylops.VStack([pylops.Roll(shape, k, -1) - pylops.Identity(size) for k in (0, 1)])

    def hidden(op):
        return by_functions(op.matvec, op.rmatvec, *op.shape)

    def filtered(h):
        return by_functions(
            lambda x: ndimage.convolve(x.reshape(shape), h, mode="constant").ravel(),
            lambda v: ndimage.correlate(v.reshape(shape), h, mode="constant").ravel(),
            size,
            size,
        )

    def convolution(h):
        return pylops.signalprocessing.Convolve2D(shape, h, np.array(h.shape) // 2)

    def varying():
        filters = np.outer([1.0, 0.8, 1.2], [-0.5, 1.0, -0.5])
        at = np.arange(3) * (shape[1] // 2 - 1)
        along = pylops.signalprocessing.NonStationaryConvolve1D(shape, filters, at)
        return pylops.VStack([derivative(shape), along])

    def steady():
        return pylops.VStack([derivative(shape), 0.5 * pylops.SecondDerivative(shape, axis=1)])

    weights = rng.uniform(0.5, 1.5, 2 * size)
    kept = np.sort(rng.permutation(2 * size)[: 3 * size // 2])
    mask = np.isin(np.arange(2 * size), kept) * 1.0
    wider = tuple(n + 2 for n in shape)
    sharpen = np.array([[0.05, 0.2, 0.05], [0.2, -1.0, 0.2], [0.05, 0.2, 0.05]])
    norms, moduli = (lambda w: pp.L21(2, w)), pp.L1
    return {
        "own functions": (lambda: own_gradient(shape), norms, gradient),
        "sparse matrix": (lambda: sparse_gradient(shape, True), norms, gradient),
        "sparse matrix without padding": (lambda: sparse_gradient(shape, False), moduli, gradient),
        "SciPy operator without padding": (
            lambda: aslinearoperator(sparse_gradient(shape, False)),
            moduli,
            gradient,
        ),
        "Kronecker": (kronecker, norms, gradient),
        "Dx.T @ Dx + Dy.T @ Dy": (lambda: laplacian(True), moduli, lambda: laplacian(False)),
        "Gradient @ Pad": (
            lambda: gradient(wider) @ pylops.Pad(shape, [(1, 1)] * 2),
            norms,
            gradient,
        ),
        "Restriction @ Gradient": (
            lambda: pylops.Restriction(2 * size, kept) @ gradient(),
            moduli,
            lambda: pylops.Diagonal(mask) @ gradient(),
        ),
        "periodic": (lambda: hidden(periodic()), norms, periodic),
        "weights by pixel": (
            lambda: hidden(pylops.Diagonal(weights) @ own_gradient(shape)),
            norms,
            lambda: pylops.Diagonal(weights) @ gradient(),
        ),
        "ndimage filter, 3 x 3": (lambda: filtered(sharpen), moduli, lambda: convolution(sharpen)),
        "NonStationaryConvolve1D": (varying, moduli, steady),
        "one derivative": (lambda: hidden(derivative(shape)), moduli, lambda: derivative(shape)),
    }
