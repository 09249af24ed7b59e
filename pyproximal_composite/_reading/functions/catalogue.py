"""PyProximal's functions, each restated as the function that it is documented to be.

Only parameters are taken from the host. Its proxes and values are avoided because many are
wrong (`Huber`, weighted `Nuclear`, padded `L2Convolve`), approximate (`TV`, `Simplex`,
`AffineSet`, the balls, `L2` with an operator), or overwrite their input.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproximal as host
import scipy.sparse as sp
from pyproximal.proximal.Simplex import _Simplex, _Simplex_cuda, _Simplex_numba

from pyproximal_composite._backends.arrays import Array, inner, is_complex, namespace
from pyproximal_composite._model.functions import norms, sets
from pyproximal_composite._model.functions.base import Function
from pyproximal_composite._model.functions.calculus import Shifted, Tilted
from pyproximal_composite._model.functions.opaque import Projection, QuadraticForm
from pyproximal_composite._model.linear.convolution import PaddedConvolution
from pyproximal_composite._model.linear.nodes import Matrix, Node
from pyproximal_composite._model.linear.probing import DEFECT_LIMIT
from pyproximal_composite._model.linear.shifted_solve import ShiftedSolver
from pyproximal_composite._model.model import Piece

from ..inputs import anywhere, entries
from ..operators import forward_gradient, read_operator

if TYPE_CHECKING:
    from .reader import Reader

_NOT_CONVEX = (
    host.L0,
    host.L0Ball,
    host.L01Ball,
    host.L10Ball,
    host.RelaxedMumfordShah,
    host.SCAD,
    host.Log,
    host.Log1,
    host.ETP,
    host.Geman,
    host.QuadraticEnvelopeCard,
    host.QuadraticEnvelopeCardIndicator,
)

REFUSED: dict[type, str] = {
    **dict.fromkeys(_NOT_CONVEX, "is not convex, and the method needs a convex function"),
    host.RED: "is not convex for most denoisers, and its prox is only a few fixed-point steps",
    host.QuadraticEnvelopeRankL2: "evaluates another function than its prox minimises",
    type(host.L1().chain(host.L1())): "is a chain of proxes, which is not the prox of a "
    "function; pass a list of terms to add functions",
}


def weight(value: Any, size: int, name: str) -> Array:
    value = entries(value, size, name)
    if is_complex(value):
        raise ValueError(f"{name} must be real")
    if anywhere(value < 0):
        raise ValueError(f"{name} is negative, so the function is not convex")
    return value


def expect_size(expected: int, size: int, label: str) -> None:
    if expected != size:
        raise ValueError(f"{label} is defined on {expected} entries, but its input has {size}")


def operator_of(operator: Any, size: int, label: str) -> Node:
    node = read_operator(operator, f"the operator of {label}")
    expect_size(node.shape[1], size, label)
    return node


def _centred(f: Function, centre: Any, size: int, name: str) -> Function:
    return f if centre is None else Shifted(f, 1.0, -entries(centre, size, name), size)


def _norm(sigma: Array, group: int, size: int, smoothing: float = 0.0) -> Function:
    norm = norms.GroupNorm(sigma, group, smoothing)
    norm.symmetric = isinstance(sigma, float) and group in (1, size)
    return norm


def _l1(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    sigma = f.sigma(reader.schedule_step(f)) if callable(f.sigma) else f.sigma
    norm = _norm(weight(sigma, size, f"sigma of {label}"), 1, size)
    return [Piece(_centred(norm, f.g, size, f"g of {label}"))]


def _l21(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    group = int(f.ndim)
    if group < 1 or size % group:
        raise ValueError(f"{label} has ndim={group}, which does not divide its {size} entries")
    per_group = np.size(f.sigma) == size // group
    sigma = weight(f.sigma, size // group if per_group else size, f"sigma of {label}")
    if not (per_group or isinstance(sigma, float)):
        sigma = sigma.reshape(group, -1)
        if anywhere(sigma != sigma[0]):
            raise ValueError(f"sigma of {label} must be the same within each group")
        sigma = sigma[0]
    return [Piece(_norm(sigma, group, size))]


def _huber(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    group = size if isinstance(f, host.HuberCircular) else 1
    return [Piece(_norm(1.0, group, size, weight(f.alpha, 1, f"alpha of {label}")))]


def _euclidean(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    return [Piece(_norm(weight(f.sigma, 1, f"sigma of {label}"), size, size))]


def _l21_plus_l1(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    shares = (weight(f.sigma * s, 1, f"a weight of {label}") for s in (f.rho, 1 - f.rho))
    entry_weight, whole_weight = shares
    return [Piece(norms.SparseGroupNorm(entry_weight, whole_weight, size))]


def _tv(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    dims = (size,) if tuple(f.dims) == (0,) else tuple(map(int, f.dims))
    expect_size(math.prod(dims), size, label)
    norm = norms.GroupNorm(weight(f.sigma, 1, f"sigma of {label}"), len(dims))
    return [Piece(norm, forward_gradient(dims))]


def _l2(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    if f.Op is not None and f.b is None:
        raise ValueError(f"{label} has Op without b, and PyProximal then ignores Op; pass b=zeros")
    node = None if f.Op is None else operator_of(f.Op, size, label)
    rows = size if node is None else node.shape[0]
    square = norms.SquaredNorm(weight(f.sigma, rows, f"sigma of {label}"))
    pieces = [Piece(_centred(square, f.b, rows, f"b of {label}"), node)]
    if f.q is None:
        return pieces
    return tilt(pieces, f.alpha * entries(f.q, size, f"q of {label}"), size)


def tilt(pieces: list[Piece], slope: Array, size: int) -> list[Piece]:
    """`pieces` plus a linear term."""
    for index, piece in enumerate(pieces):
        if piece.operator is None:
            tilted = Piece(Tilted(piece.function, slope, size))
            return [*pieces[:index], tilted, *pieces[index + 1 :]]
    return [*pieces, Piece(Tilted(norms.SquaredNorm(0.0), slope, size))]


def _l2_convolve(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    dims = (size,) if f.dims is None else tuple(map(int, f.dims))
    expect_size(math.prod(dims), size, label)
    node = PaddedConvolution(dims, f.dir % len(dims), f.hf)
    data = node.from_spectrum(f.bf)
    square = norms.SquaredNorm(weight(f.sigma, 1, f"sigma of {label}"))
    return [Piece(_centred(square, data, node.shape[0], f"b of {label}"), node)]


def _quadratic(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    pieces = [Piece(norms.SquaredNorm(0.0, float(f.c)))]
    if f.Op is not None:
        node = operator_of(f.Op, size, label)
        signature = node.signature()
        if reader.cache.get(label, (None,))[0] != signature:
            a, b = np.random.default_rng(0).standard_normal((2, size))
            image = node.forward(a).copy()
            asymmetry = inner(image, b) - inner(a, node.forward(b))
            if is_complex(image) or abs(asymmetry) > DEFECT_LIMIT * math.sqrt(inner(image, image)):
                raise ValueError(f"Op of {label} must be real and symmetric; see LinearMonotone")
            reader.cache[label] = signature, ShiftedSolver(node, f"Op of {label}, not convex,")
        form = QuadraticForm(reader.cache[label][1].solve, node.forward, float(f.c))
        pieces = [Piece(form)]
    return pieces if f.b is None else tilt(pieces, entries(f.b, size, f"b of {label}"), size)


def _matrix_shape(dims: Any, size: int, label: str) -> tuple[int, ...]:
    shape = tuple(map(int, dims))
    expect_size(math.prod(shape), size, label)
    return shape


def _nuclear(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    shape = _matrix_shape(f.dim, size, label)
    rank = min(shape)
    sigma = weight(np.ravel(f.sigma)[:rank], rank, f"sigma of {label}")
    if isinstance(sigma, float):
        return [Piece(norms.Spectral(shape, norms.GroupNorm(sigma)))]
    if anywhere(np.diff(sigma) > 0):
        raise ValueError(f"{label} is not convex, because its weights increase")
    return [Piece(norms.Spectral(shape, norms.RankedNorm(sigma)))]


def _singular_values(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    shape = _matrix_shape(f.dim, size, label)
    first, *others = reader.read(f.penalty, min(shape), f"the penalty of {label}")
    if others or first.operator is not None or not first.function.symmetric:
        raise ValueError(
            f"{label} is known to be convex only for a penalty that ignores signs and order"
        )
    return [Piece(norms.Spectral(shape, first.function))]


def _box(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    lower = entries(f.lower, size, f"lower of {label}", infinite=True)
    upper = entries(f.upper, size, f"upper of {label}", infinite=True)
    if is_complex(lower) or is_complex(upper):
        raise ValueError(f"the bounds of {label} must be real")
    if anywhere((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ValueError(f"{label} is empty, so infeasible: lower must not exceed upper")
    return [Piece(sets.Interval(lower, upper))]


def _radius(f: Any, label: str) -> float:
    radius = entries(f.radius, 1, f"radius of {label}")
    if radius < 0:
        raise ValueError(f"{label} is empty, so infeasible: its radius is negative")
    return radius


def _ball(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    return [Piece(_centred(sets.Ball(_radius(f, label)), f.center, size, f"center of {label}"))]


def _l1_ball(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    expect_size(f.n, size, label)
    return [Piece(sets.CrossPolytope(_radius(f, label)))]


def _nuclear_ball(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    shape = _matrix_shape(f.dims, size, label)
    return [Piece(norms.Spectral(shape, sets.CrossPolytope(_radius(f, label))))]


def _simplex(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    shape = _matrix_shape((1, f.n) if f.dims is None else f.dims, size, label)
    return [Piece(sets.Simplices(_radius(f, label), shape, 1 if f.dims is None else f.axis % 2))]


def _half_space(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    normal = entries(f.w, size, f"w of {label}")
    if is_complex(normal) or not anywhere(normal != 0):
        raise ValueError(f"w of {label} must be real and not zero")
    level = entries(f.b, 1, f"b of {label}")
    return [Piece(sets.HalfSpace(normal * namespace(normal).ones(size), level))]


def _hankel(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    _matrix_shape(f.dim, size, label)
    return [Piece(sets.Subspace(lambda a: f.prox(a, 1.0)))]


def _affine_set(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    node = operator_of(f.Op, size, label)
    return [Piece(_centred(sets.Interval(0.0, 0.0), f.b, node.shape[0], f"b of {label}"), node)]


def _intersection(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    expect_size(f.k * f.n, size, label)
    if f.k < 2:
        return [Piece(sets.Interval(-math.inf, math.inf))]
    first, second = np.array(list(combinations(range(f.k), 2))).T
    differences = np.eye(f.k)[first] - np.eye(f.k)[second]
    limits = weight(np.repeat(f.sigma[first, second], f.n), first.size * f.n, f"sigma of {label}")
    node = Matrix(sp.kron(sp.csr_array(differences), sp.eye_array(f.n), format="csr"))
    return [Piece(sets.Interval(-limits, limits), node)]


def _projections(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    def onto(project: Callable[[Array], Array]) -> Piece:
        return Piece(Projection(lambda a, _: project(a), label))

    return [onto(project) for project in f.projections]


CATALOGUE: dict[type, Callable[[Reader, Any, int, str], list[Piece]]] = {
    host.L1: _l1,
    host.L21: _l21,
    host.L21_plus_L1: _l21_plus_l1,
    host.Euclidean: _euclidean,
    host.Huber: _huber,
    host.HuberCircular: _huber,
    host.TV: _tv,
    host.L2: _l2,
    host.L2Convolve: _l2_convolve,
    host.Quadratic: _quadratic,
    host.Nuclear: _nuclear,
    host.SingularValuePenalty: _singular_values,
    host.Box: _box,
    host.EuclideanBall: _ball,
    host.L1Ball: _l1_ball,
    host.NuclearBall: _nuclear_ball,
    _Simplex: _simplex,
    _Simplex_numba: _simplex,
    _Simplex_cuda: _simplex,
    host.HalfSpace: _half_space,
    host.Hankel: _hankel,
    host.AffineSet: _affine_set,
    host.Intersection: _intersection,
    host.GenericIntersectionProx: _projections,
}
