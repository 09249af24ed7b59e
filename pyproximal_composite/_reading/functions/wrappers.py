"""PyProximal's algebra and containers, taken apart.

Their values cannot be used, because they add an indicator's bool as a number and ``f.H``
evaluates ``f``. Their proxes would hide the faults of what they wrap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproximal as host

from pyproximal_composite._model.functions.calculus import Conjugate, Shifted, Stacked, multiple
from pyproximal_composite._model.functions.norms import GroupNorm, SquaredNorm
from pyproximal_composite._model.linear.nodes import Node, Scaled, Slice, consecutive_slices
from pyproximal_composite._model.model import Piece

from ..inputs import entries
from .catalogue import expect_size, operator_of, tilt, weight

if TYPE_CHECKING:
    from .reader import Reader


def _is_single(pieces: list[Piece]) -> bool:
    return len(pieces) == 1 and pieces[0].operator is None


def _multiple(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    pieces = reader.read(f.f, size, label)
    factor = weight(f.sigma, 1, f"the factor of {label}")
    if factor > 0:
        return [replace(piece, function=multiple(piece.function, factor)) for piece in pieces]
    if not all(piece.function.finite for piece in pieces):
        raise ValueError(f"{label} is zero times a constraint, which has no clear meaning")
    return [Piece(SquaredNorm(0.0))]


def _linear_term(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    return tilt(reader.read(f.f, size, label), entries(f.v, size, f"v of {label}"), size)


def _precomposed(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    scale, shift = entries(f.a, 1, f"a of {label}"), entries(f.b, size, f"b of {label}")
    if scale == 0:
        raise ValueError(f"a of {label} must not be zero")
    return [
        Piece(Shifted(piece.function, scale, shift, size))
        if piece.operator is None
        else piece.after(Scaled(scale, Slice(size)), shift)
        for piece in reader.read(f.f, size, label)
    ]


def _conjugate(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    if type(f.f) is type(f):
        return reader.read(f.f.f, size, label)
    pieces = reader.read(f.f, size, label)
    if not _is_single(pieces):
        raise ValueError(
            f"{label} is the conjugate of {type(f.f).__name__}, which has no exact prox"
        )
    function = pieces[0].function
    conjugate = Conjugate(function)
    # The conjugate of a norm is the indicator of the dual ball.
    conjugate.indicator = isinstance(function, GroupNorm) and not function.smooth
    return [Piece(conjugate)]


def _stack(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    expect_size(int(f.nx), size, label)
    if hasattr(f, "nn"):
        slices = consecutive_slices([int(n) for n in f.nn])
        picks: list[Node] = [Slice(size, s.start, s.stop) for s in slices]
    else:
        picks = [operator_of(restriction, size, label) for restriction in f.restr]
    if len(picks) != len(f.ops):
        raise ValueError(f"{label} has {len(f.ops)} operators for {len(picks)} blocks")
    blocks = [
        reader.read(op, pick.shape[0], f"block {index} of {label}")
        for index, (op, pick) in enumerate(zip(f.ops, picks, strict=True))
    ]
    if hasattr(f, "nn") and all(map(_is_single, blocks)):
        return [Piece(Stacked([block[0].function for block in blocks], slices))]
    return [piece.after(pick) for block, pick in zip(blocks, picks, strict=True) for piece in block]


def _sum(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    if f.use_original_tau:
        raise ValueError(
            f"{label} has use_original_tau=True, so its prox and its value belong to different "
            "functions; scale the terms instead"
        )
    return [
        piece
        for index, op in enumerate(f.ops)
        for piece in reader.read(op, size, f"term {index} of {label}")
    ]


def _orthogonal(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    # The host never checks that Q is orthogonal; as a piece, it need not be.
    node = operator_of(f.Q, size, label)
    offset = entries(f.b, node.shape[0], f"b of {label}")
    if isinstance(offset, float) and offset == 0:
        offset = None
    return [piece.after(node, offset) for piece in reader.read(f.f, node.shape[0], label)]


_SAMPLE = host.L1()

WRAPPERS: dict[type, Callable[[Reader, Any, int, str], list[Piece]]] = {
    type(2.0 * _SAMPLE): _multiple,
    type(_SAMPLE + np.zeros(1)): _linear_term,
    type(_SAMPLE.precomposition(1.0, 0.0)): _precomposed,
    type(_SAMPLE.H): _conjugate,
    host.VStack: _stack,
    host.Sum: _sum,
    host.Orthogonal: _orthogonal,
}
