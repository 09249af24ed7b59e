"""A model arranged for one kind of input: one function of ``x`` itself, and a list of blocks."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, Constant, DType, Namespace, Values, is_complex
from .._backends.space import Space
from .functions.base import Function
from .functions.parts import Part
from .linear.map import NOT_FINITE, LinearMap
from .linear.nodes import Node, Slice, is_identity
from .memo import Memo
from .model import Model, Piece, Term
from .padding import constrains_padding, drop_padding_constraints
from .placement import placed


class InputSpec(NamedTuple):
    """All that a formulation depends on, beside the model."""

    xp: Namespace
    dtype: DType
    check_adjoint: bool = True
    #: Whether one step serves all entries. If not, only a separable function can be ``g``.
    uniform_tau: bool = True
    #: Whether a constraint on ``x`` itself may move from the terms into an empty ``g``. There
    #: it is met exactly at every iteration, and does not cost the certificate.
    promote: bool = False
    #: Whether some entries have an infinite step, and whether all the others share one step.
    has_missing: bool = False
    uniform_where_known: bool = False


@dataclass
class Block:
    """The term ``function(map x + offset)``."""

    function: Function
    map: LinearMap
    offset: Constant | None = None
    #: The index of the user's term that this is part of. It is None for a part of ``g``.
    term: int | None = None
    #: The operator that was found inside that term's function.
    inside: Node | None = None

    @property
    def parts(self) -> list[Part]:
        return self.function.parts(self.map.node.shape[0])

    def argument(self, x: Array) -> Array:
        c = self.map.forward(x)
        return c if self.offset is None else c + self.offset

    def not_finite(self, prox: bool) -> ValueError:
        """Return the error for a NaN that came from the `prox`, or else from the operator."""
        name = self.map.name.replace("C", "f")
        return (
            ValueError(f"the prox of the function {name} {NOT_FINITE}")
            if prox
            else self.map.not_finite()
        )

    def examine(self) -> None:
        """Probe the operator, and check that the function suits its range."""
        self.map.examine()
        if self.function.real_only and self.map.range_dtype.kind == "c":
            raise ValueError(
                f"the function of {self.map.name} x is defined for real values only, but its "
                "argument is complex"
            )


class Formulation:
    """The function `g` and the `blocks`, which add up to `model`.

    Operators that are in `memo` and have not changed keep what was found out about them.
    """

    def __init__(self, model: Model, spec: InputSpec, space: Space, memo: Memo) -> None:
        self.model = model
        self.spec = spec
        self.space = space
        self._memo = memo
        #: The number of entries of ``x`` that this process holds.
        self.unknowns = model.terms[0].operator.shape[1]
        self.on_numpy = spec.xp.ndarray is np.ndarray
        self.blocks: list[Block] = []
        self._promoted: int | None = None
        #: Whether it rests on products that may change unseen, and so serves for one call only.
        self.volatile = False

        direct = min(filter(self._fits_g, model.g), key=lambda p: p.function.finite, default=None)
        self.g = None if direct is None else direct.function
        for index, term in enumerate(model.terms):
            if self.g is None and self._can_promote(term):
                self.g = term.pieces[0].function
                self._promoted = index
            else:
                for piece in term.pieces:
                    self._add_piece(piece, term, index)
        for piece in model.g:
            if piece is not direct:
                node = piece.operator or Slice(self.unknowns)
                self.blocks.append(Block(piece.function, self._bind(piece, node, "inside g")))

        self.g = placed(self.g, spec.xp)
        for block in self.blocks:
            function = placed(block.function, spec.xp)
            block.offset = placed(block.offset, spec.xp)
            block.function = function
            if constrains_padding(function, block.map, block.offset):
                block.function = drop_padding_constraints(function, block.map, block.offset)
                self.volatile |= not block.map.node.explicit

        self.functions = [block.function for block in self.blocks] + ([self.g] if self.g else [])
        sources = [(block.term, block.inside) for block in self.blocks]
        self._block_for_each_term = sources == [(k, None) for k in range(len(model.terms))]
        rows = sum(block.map.range.sum(block.map.node.shape[0]) for block in self.blocks)
        #: The number of primal and dual entries, over all processes.
        self.size = int(space.sum(self.unknowns) + rows)

    @property
    def certified(self) -> bool:
        """Whether the duality gap bounds the error at every iteration."""
        return self.has_duality_gap and not self.spec.has_missing

    @property
    def has_duality_gap(self) -> bool:
        """Whether the functions and operators allow a duality gap at any point."""
        sound = self.spec.check_adjoint and all(f.exact and f.convex for f in self.functions)
        return sound and all(block.function.finite for block in self.blocks)

    @property
    def parts(self) -> list[Part]:
        """The parts of all blocks, and then those of `g`."""
        of_g = self.g.parts(self.unknowns) if self.g else []
        return [part for block in self.blocks for part in block.parts] + of_g

    def _fits_g(self, piece: Piece) -> bool:
        return piece.operator is None and (piece.function.separable or self.spec.uniform_tau)

    def _can_promote(self, term: Term) -> bool:
        if not self.spec.promote or len(self.model.terms) == 1 or len(term.pieces) != 1:
            return False
        piece = term.pieces[0]
        on_x = is_identity(term.operator) and term.offset is None
        real_set = piece.function.indicator and not piece.function.complex_parameters
        return on_x and real_set and self._fits_g(piece)

    def _add_piece(self, piece: Piece, term: Term, index: int) -> None:
        if piece.operator is None:
            linear = self._bind(piece, term.operator, f"C{term.suffix}", term)
            self.blocks.append(Block(piece.function, linear, term.offset, index))
        else:
            if piece.matrix_free and term.offset is not None:
                self.volatile = True
            whole = piece.after(term.operator, placed(term.offset, self.spec.xp), self.spec.xp)
            assert whole.operator is not None
            linear = self._bind(whole, whole.operator, f"C{term.suffix} or inside f")
            self.blocks.append(Block(whole.function, linear, None, index, piece.operator))

    def _bind(self, piece: Piece, node: Node, name: str, term: Term | None = None) -> LinearMap:
        xp, dtype, check_adjoint, *_ = self.spec
        offset, norm = (term.offset, term.norm) if term else (None, None)
        complex_range = piece.function.complex_parameters or is_complex(offset)
        place = (name, len(self.blocks), xp.ndarray, dtype)
        settings = (complex_range, norm, check_adjoint)
        make = partial(LinearMap, node, xp, dtype, self.space, name, *settings)
        return self._memo.get(place, (node, settings), make)

    def term_duals(self, duals: list[Array], y: Array, x: Array, tau: Values) -> list[Array]:
        """Turn the duals of the blocks into one dual for each of the user's terms."""
        if self._block_for_each_term:
            return duals
        terms = self.model.terms
        joined: dict[int, Array] = {}
        for block, v in zip(self.blocks, duals, strict=True):
            if block.inside is not None and block.term is not None:
                v = block.inside.adjoint(v).copy()
                if is_complex(v) and not is_complex(terms[block.term].operator.forward(x)):
                    v = v.real
            if block.term is not None:
                joined[block.term] = joined[block.term] + v if block.term in joined else v
        if self._promoted is not None:
            adjoint_term = sum(
                b.map.node.adjoint(v) for b, v in zip(self.blocks, duals, strict=True)
            )
            joined[self._promoted] = (y - x) / tau - (
                adjoint_term if is_complex(x) else adjoint_term.real
            )
        return [
            joined[k] if k in joined else self.spec.xp.zeros(term.operator.shape[0], x.dtype)
            for k, term in enumerate(terms)
        ]
