"""PyProximal's operations on functions, and its containers, taken apart.

We cannot use their values, because they add an indicator's bool as a number, and because ``f.H``
evaluates ``f``. Their proxes would hide the faults of the functions that they wrap.
"""

from __future__ import annotations

from functools import partial
from numbers import Number

import numpy as np
import pylops
import pyproximal as pp

from ..._backends.arrays import consecutive_slices
from ..._backends.tensors import is_learnt, value_of
from ..._model.functions.calculus import Conjugate, Shifted
from ..._model.functions.norms import GroupNorm, SquaredNorm
from ..._model.functions.stacked import Stacked
from ..._model.linear.algebra import Scaled
from ..._model.linear.nodes import Node, Slice
from ..._model.model import Piece
from ..gradients import in_weight
from .examples import VECTOR, matrix
from .penalties import tilt
from .reader import Site, is_single, reads


@reads(lambda: 1.5 * pp.L1(0.9))
def read_multiple(f: pp.ProxOperator, site: Site) -> list[Piece]:
    pieces = site.read(f.f)
    sigma = float(f.sigma) if isinstance(f.sigma, Number) else value_of(f.sigma)  # type: ignore[arg-type]
    factor = site.scalar_weight(sigma, "the factor")
    if is_learnt(f.sigma):
        if not factor:
            raise ValueError(f"the factor of {site.label} is learnt, so it must be positive")
        gradient = partial(in_weight, factor, tuple(f.sigma.shape))
        pieces = [site.reader.depending(piece, site.size, f.sigma, gradient) for piece in pieces]
    if factor > 0:
        return [piece.times(factor) for piece in pieces]
    if not all(piece.function.finite for piece in pieces):
        raise ValueError(f"{site.label} is zero times a constraint, which has no clear meaning")
    return [Piece(SquaredNorm(0.0))]


@reads(lambda: pp.L1(0.9) + VECTOR)
def read_linear_term(f: pp.ProxOperator, site: Site) -> list[Piece]:
    return tilt(site.read(f.f), site.entries(f.v, "v"), site.size)


@reads(lambda: pp.L1(0.9).precomposition(-1.5, VECTOR))
def _precomposed(f: pp.ProxOperator, site: Site) -> list[Piece]:
    scale = site.number(f.a, "a")
    shift = site.entries(f.b, "b")
    if scale == 0:
        raise ValueError(f"a of {site.label} must not be zero")
    pieces = site.read(f.f)
    site.shifts(pieces, shift)
    return [
        Piece(Shifted(piece.function, scale, shift, site.size))
        if piece.operator is None
        else piece.after(Scaled(scale, Slice(site.size)), shift)
        for piece in pieces
    ]


@reads(lambda: pp.L1(0.9).H)
def _conjugate(f: pp.ProxOperator, site: Site) -> list[Piece]:
    if type(f.f) is type(f):
        site.reader.watch.attributes(f.f)
        return site.read(f.f.f)
    function = site.reader.read_whole(f.f, site.size, site.label, site.frame)
    if function is None:
        raise ValueError(
            f"{site.label} is the conjugate of {type(f.f).__name__}, which has no exact prox"
        )
    conjugate = Conjugate(function)
    # The conjugate of a norm is the indicator of the dual ball.
    conjugate.indicator = isinstance(function, GroupNorm) and not function.smooth
    return [Piece(conjugate)]


def _halves() -> list[pylops.LinearOperator]:
    return [pylops.Restriction(6, [0, 2, 5]), pylops.Restriction(6, [1, 3, 4])]


@reads(
    lambda: pp.VStack([pp.L1(0.9), pp.L1(0.1)], nn=[2, 4]),
    lambda: pp.VStack([pp.L1(0.9), pp.L1(0.1)], restr=_halves()),
)
def _stack(f: pp.VStack, site: Site) -> list[Piece]:
    site.shape([f.nx])
    if hasattr(f, "nn"):
        slices = consecutive_slices([int(n) for n in f.nn])
        picks: list[Node] = [Slice(site.size, s.start, s.stop) for s in slices]
    else:
        picks = [site.operator(restriction) for restriction in f.restr]
    if len(picks) != len(f.ops):
        raise ValueError(f"{site.label} has {len(f.ops)} operators for {len(picks)} blocks")
    blocks = [site.read(op, picks[k].shape[0], f"block {k} of ") for k, op in enumerate(f.ops)]
    if hasattr(f, "nn") and all(map(is_single, blocks)):
        return [Piece(Stacked([block[0].function for block in blocks], slices))]
    return [piece.after(pick) for block, pick in zip(blocks, picks, strict=True) for piece in block]


@reads(lambda: pp.Sum([pp.L1(0.9), pp.L1(0.1)]))
def _sum(f: pp.Sum, site: Site) -> list[Piece]:
    if f.use_original_tau:
        raise ValueError(
            f"{site.label} has use_original_tau=True, so its prox and its value belong to "
            "different functions; scale the terms instead"
        )
    return [piece for k, op in enumerate(f.ops) for piece in site.read(op, part=f"term {k} of ")]


def _reflection() -> pylops.LinearOperator:
    return matrix(np.roll(np.eye(6) - 2 * np.outer(VECTOR, VECTOR) / (VECTOR @ VECTOR), 1, axis=0))


@reads(lambda: pp.Orthogonal(pp.L1(0.9), _reflection(), b=VECTOR))
def _orthogonal(f: pp.Orthogonal, site: Site) -> list[Piece]:
    # PyProximal never checks that Q is orthogonal. Here it need not be.
    node = site.operator(f.Q)
    b = site.entries(f.b, "b", node.shape[0])
    offset = None if isinstance(b, float) and b == 0 else b
    pieces = site.read(f.f, node.shape[0])
    site.shifts(pieces, offset)
    return [piece.after(node, offset) for piece in pieces]
