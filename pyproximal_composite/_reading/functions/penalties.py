"""PyProximal's finite functions, each restated as the function that it is documented to be.

We take only their parameters. Some of their proxes are wrong (`Huber`, weighted `Nuclear`, padded
`L2Convolve`), some are approximate (`TV`, `L2` with an operator), and some overwrite their input.
"""

from __future__ import annotations

import numpy as np
import pyproximal as pp

from ..._backends.arrays import Values
from ..._model.functions import norms
from ..._model.functions.base import Function
from ..._model.functions.calculus import Tilted
from ..._model.linear.convolution import PaddedConvolution
from ..._model.model import Piece
from ..classes import is_instance
from ..inputs import anywhere, as_array, local_entries
from ..operators import forward_gradient
from .examples import VECTOR, WEIGHTS, matrix
from .reader import Site, reads


def tilt(pieces: list[Piece], slope: Values, size: int, in_gradient: bool = True) -> list[Piece]:
    """Add a linear term to `pieces`."""
    for index, piece in enumerate(pieces):
        if piece.operator is None:
            tilted = Piece(Tilted(piece.function, slope, size, in_gradient))
            return [*pieces[:index], tilted, *pieces[index + 1 :]]
    return [*pieces, Piece(Tilted(norms.SquaredNorm(0.0), slope, size, in_gradient))]


def _norm(sigma: Values, group: int, size: int, smoothing: float = 0.0) -> Function:
    norm = norms.GroupNorm(sigma, group, smoothing)
    norm.symmetric = isinstance(sigma, float) and group in (1, size)
    return norm


def _with_data(
    site: Site, weight: Values, data: object, name: str, size: int
) -> tuple[Values, object]:
    """Return the weight and the data. A masked entry has no weight."""
    if not np.ma.is_masked(data):
        return weight, data
    values, present = site.data(data, name, size)
    return weight * present, values


@reads(lambda: pp.L1(WEIGHTS, VECTOR))
def _l1(f: pp.L1, site: Site) -> list[Piece]:
    sigma = f.sigma(site.reader.schedule_step(f)) if callable(f.sigma) else f.sigma
    weight, data = _with_data(site, site.weight(sigma, "sigma"), f.g, "g", site.size)
    return [Piece(site.centred(_norm(weight, 1, site.size), data, "g"))]


@reads(lambda: pp.L21(2, 0.9))
def _l21(f: pp.L21, site: Site) -> list[Piece]:
    group = int(f.ndim)
    size = site.size
    if group < 1 or size % group:
        raise ValueError(f"{site.label} has ndim={group}, which does not divide its {size} entries")
    per_group = as_array(local_entries(f.sigma), f"sigma of {site.label}").size == size // group
    sigma = site.weight(f.sigma, "sigma", size // group if per_group else size)
    if not (per_group or isinstance(sigma, float)):
        rows = sigma.reshape(group, -1)
        if anywhere(rows != rows[0]):
            raise ValueError(f"sigma of {site.label} must be the same within each group")
        sigma = rows[0]
    return [Piece(_norm(sigma, group, size))]


# No entry of the point lies between alpha and alpha + tau, where PyProximal is wrong.
@reads(lambda: pp.Huber(0.5), lambda: pp.HuberCircular(0.5), lambda: pp.HuberCircular(5.0))
def _huber(f: pp.Huber, site: Site) -> list[Piece]:
    group = site.size if is_instance(f, "HuberCircular") else 1
    return [Piece(_norm(1.0, group, site.size, site.scalar_weight(f.alpha, "alpha")))]


@reads(lambda: pp.Euclidean(0.9))
def _euclidean(f: pp.Euclidean, site: Site) -> list[Piece]:
    return [Piece(_norm(site.scalar_weight(f.sigma, "sigma"), site.size, site.size))]


@reads(lambda: pp.L21_plus_L1(0.9, 0.3))
def _l21_plus_l1(f: pp.L21_plus_L1, site: Site) -> list[Piece]:
    entry, whole = (site.scalar_weight(f.sigma * s, "a weight") for s in (f.rho, 1 - f.rho))
    return [Piece(norms.SparseGroupNorm(entry, whole, site.size))]


# With so light a weight, PyProximal's iteration converges within a few steps.
@reads(lambda: pp.TV((2, 3), 0.03, niter=8, rtol=0.0))
def _tv(f: pp.TV, site: Site) -> list[Piece]:
    dims = site.shape([site.size] if tuple(f.dims) == (0,) else f.dims)
    site.reader.watch.mapping(f.kwargs)
    for name in ("wx", "wy", "wz", "wt")[: len(dims)]:
        if np.any(f.kwargs.get(name, 1) != 1):
            raise ValueError(
                f"{site.label} has {name}, which looks like a weight but in PyProximal only "
                "changes the step of the iteration. Leave it out, or weight the axes by using "
                'L21 of Gradient(dims, sampling=(1 / wx, 1 / wy), kind="forward")'
            )
    norm = norms.GroupNorm(site.scalar_weight(f.sigma, "sigma"), len(dims))
    return [Piece(norm, forward_gradient(dims))]


@reads(
    lambda: pp.L2(b=VECTOR, q=WEIGHTS, sigma=0.9, alpha=0.4),
    lambda: pp.L2(matrix([WEIGHTS, VECTOR]), VECTOR[:2], WEIGHTS, sigma=0.9, alpha=0.4),
)
def _l2(f: pp.L2, site: Site) -> list[Piece]:
    if f.Op is not None and f.b is None:
        raise ValueError(
            f"{site.label} has Op without b, and PyProximal then ignores Op; pass b=zeros"
        )
    node = None if f.Op is None else site.operator(f.Op)
    rows = site.size if node is None else node.shape[0]
    weight, data = _with_data(site, site.weight(f.sigma, "sigma", rows), f.b, "b", rows)
    pieces = [Piece(site.centred(norms.SquaredNorm(weight), data, "b", rows), node)]
    if f.q is None:
        return pieces
    return tilt(pieces, f.alpha * site.entries(f.q, "q"), site.size, bool(f.qgrad))


@reads(lambda: pp.L2Convolve(WEIGHTS[:2], VECTOR.reshape(3, 2), 3, 0.9, (3, 2), 0))
def _l2_convolve(f: pp.L2Convolve, site: Site) -> list[Piece]:
    dims = site.shape([site.size] if f.dims is None else f.dims)
    node = PaddedConvolution(dims, f.dir % len(dims), f.hf)
    square = norms.SquaredNorm(site.scalar_weight(f.sigma, "sigma"))
    return [Piece(site.centred(square, node.from_spectrum(f.bf), "b", node.shape[0]), node)]


@reads(lambda: pp.Nuclear((2, 3), 0.9))
def _nuclear(f: pp.Nuclear, site: Site) -> list[Piece]:
    shape = site.shape(f.dim)
    sigma = site.weight(np.ravel(f.sigma)[: min(shape)], "sigma", min(shape))
    if isinstance(sigma, float):
        return [Piece(norms.Spectral(shape, norms.GroupNorm(sigma)))]
    if anywhere(np.diff(sigma) > 0):
        raise ValueError(f"{site.label} is not convex, because its weights increase")
    return [Piece(norms.Spectral(shape, norms.RankedNorm(sigma)))]


@reads(lambda: pp.SingularValuePenalty((2, 3), pp.L1(0.9)))
def _singular_values(f: pp.SingularValuePenalty, site: Site) -> list[Piece]:
    shape = site.shape(f.dim)
    first, *others = site.read(f.penalty, min(shape), "the penalty of ")
    if others or first.operator is not None or not first.function.symmetric:
        raise ValueError(
            f"{site.label} is known to be convex only for a penalty that ignores signs and order"
        )
    return [Piece(norms.Spectral(shape, first.function))]
