"""Finding the basis that diagonalises ``C'C``, against the dense matrix."""

import numpy as np
import pylops
import pytest
from scipy import fft

from pyproximal_composite._backends.space import SERIAL
from pyproximal_composite._model.linear.map import LinearMap
from pyproximal_composite._reading.operators.tree import read_operator


def free(matrix):
    return pylops.FunctionOperator(
        matrix.dot, matrix.T.conj().dot, *matrix.shape, dtype=matrix.dtype
    )


def circulant(dims, axes, seed=0):
    """Return a periodic convolution along `axes`, with another filter for each channel."""
    spectrum = fft.fftn(np.random.default_rng(seed).random(dims), axes=axes)
    units = np.eye(np.prod(dims)).reshape(-1, *dims)
    shifted = [axis + 1 for axis in axes]
    images = fft.ifftn(spectrum * fft.fftn(units, axes=shifted), axes=shifted).real
    return images.reshape(len(units), -1).T


def samples(dims):
    rows = np.kron(*(fft.fft(np.eye(n), norm="ortho") for n in dims))
    return rows[np.random.default_rng(0).random(len(rows)) < 0.4]


def random(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def gram_of(matrix, shapes, dtype=float):
    linear = LinearMap(read_operator(free(matrix), "C"), np, np.dtype(dtype), SERIAL, "C")
    linear.read_gram(shapes, 64, None)
    return linear.gram


DIAGONAL = {
    "series": (circulant((35,), [0]), (35,), float),
    "picture": (circulant((9, 14), [0, 1]), (9, 14), float),
    "volume": (circulant((4, 5, 6), [0, 1, 2]), (4, 5, 6), float),
    "channels last": (circulant((6, 7, 3), [0, 1]), (6, 7, 3), float),
    "channels first": (circulant((2, 6, 7), [1, 2]), (2, 6, 7), float),
    "complex samples": (samples((8, 9)), (8, 9), complex),
    "real samples": (samples((8, 9)), (8, 9), float),
    "each pixel": (np.kron(random(7, 4), np.eye(30)), (4, 30), float),
    "each pixel, last": (np.kron(np.eye(30), random(7, 4) + 1j * random(4, 7).T), (30, 4), complex),
    "two factors": (np.kron(random(7, 9), random(12, 11)), (9, 11), float),
    "mixed and blurred": (np.kron(circulant((6, 7), [0, 1]), random(3, 3)), (6, 7, 3), float),
    "weights": (np.diag(random(40)), (40,), float),
}


@pytest.mark.parametrize("is_told", [True, False])
@pytest.mark.parametrize("name", DIAGONAL)
def test_the_basis_gives_the_normal_matrix(name, is_told):
    matrix, dims, dtype = DIAGONAL[name]
    gram = gram_of(matrix, [dims] * is_told, dtype)
    normal = matrix.T.conj() @ matrix
    normal = normal if dtype is complex else normal.real
    basis = gram.basis
    x = random(len(normal)).astype(dtype)
    image = basis.inverse(gram.eigenvalues * basis.forward(x))
    np.testing.assert_allclose(image, normal @ x, atol=1e-12 * abs(normal).max())
    assert basis.norm(basis.forward(x)) == pytest.approx(np.linalg.norm(x))
    diagonal = np.broadcast_to(gram.diagonal(), basis.dims).ravel()
    np.testing.assert_allclose(diagonal, normal.diagonal().real)


@pytest.mark.parametrize("size", [1.0, 1e-4, 1e-9])
@pytest.mark.parametrize("flaw", ["one entry", "one row", "the mean", "mirror"])
@pytest.mark.parametrize("name", ["picture", "channels last", "each pixel", "two factors"])
def test_an_operator_that_is_almost_diagonal_is_not_misread(name, flaw, size):
    matrix, dims, _ = DIAGONAL[name]
    flawed = matrix.copy()
    if flaw == "one entry":
        flawed[5, 17] += size
    elif flaw == "one row":
        flawed[11] *= 1 - size
    elif flaw == "the mean":
        flawed[:, ::3] += size
    else:
        flawed += size * np.eye(*matrix.shape)[::-1]
    gram = gram_of(flawed, [dims])
    # A flaw may keep the form, as the mean of one channel does for a blur of another.
    if gram is not None:
        x = random(matrix.shape[1])
        image = gram.basis.inverse(gram.eigenvalues * gram.basis.forward(x))
        exact = flawed.T @ (flawed @ x)
        assert abs(image - exact).max() <= 1e-12 * abs(exact).max()


def test_single_precision_is_told_from_a_flaw():
    matrix = circulant((9, 14), [0, 1]).astype("f")
    assert gram_of(matrix, [(9, 14)], "f") is not None
    matrix[11] *= 0.99
    assert gram_of(matrix, [(9, 14)], "f") is None


def test_a_wrong_adjoint_is_refused():
    matrix = circulant((9, 14), [0, 1])
    doubled = pylops.FunctionOperator(matrix.dot, (2 * matrix.T).dot, *matrix.shape)
    linear = LinearMap(read_operator(doubled, "C"), np, np.dtype(float), SERIAL, "C")
    with pytest.raises(ValueError, match="does not match"):
        linear.read_gram([(9, 14)], 64, None)
