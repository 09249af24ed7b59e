"""From the user's ``g``, ``f``, ``C`` and ``b`` to the blocks of a problem, and back."""

from dataclasses import dataclass
from typing import Any

from pyproximal_composite._backends.arrays import Array, is_complex, namespace
from pyproximal_composite._model.functions.base import Function
from pyproximal_composite._model.linear.map import LinearMap
from pyproximal_composite._model.linear.nodes import Node, Slice, is_identity
from pyproximal_composite._model.model import Piece
from pyproximal_composite._model.problem import Block

from .functions.reader import Reader
from .inputs import Layout, check_axes, entries, number
from .operators import domain_shape, is_operator, read_operator


@dataclass
class Term:
    """One ``f(C x + b)`` as the user gave it, with `C` read and `b` checked."""

    f: Any
    operator: Any
    node: Node
    offset: Array | None
    norm: float | None
    suffix: str

    @property
    def dims(self) -> tuple[int, ...]:
        return domain_shape(self.operator, self.node)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [self.dims, tuple(map(int, getattr(self.operator, "dimsd", ())))]

    def pieces(self, reader: Reader) -> list[Piece]:
        return reader.read(self.f, self.node.shape[0], f"f{self.suffix}")


def _one_each(value: Any, count: int, name: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise TypeError(f"f is a list, so {name} must be a list of the same length")
    if len(value) != count:
        raise ValueError(f"f has {count} terms, but {name} has {len(value)}: the lengths differ")
    return list(value)


def split_terms(f: Any, C: Any, b: Any, norm: Any) -> list[tuple[Any, Any, Any, Any, str]]:
    """The arguments as one ``(f, C, b, norm, suffix for messages)`` for each term."""
    if not isinstance(f, list | tuple):
        if isinstance(C, list | tuple) and any(
            is_operator(c) or getattr(c, "ndim", 1) > 1 for c in C
        ):
            raise TypeError("C is a list, so f must be a list of the same length")
        return [(f, C, b, norm, "")]
    if not f:
        raise ValueError("f is an empty list; give at least one term")
    count = len(f)
    offsets = [None] * count if b is None else _one_each(b, count, "b")
    norms = _one_each(norm, count, "norm") if isinstance(norm, list | tuple) else [norm] * count
    suffixes = [f"[{index}]" for index in range(count)]
    return list(zip(f, _one_each(C, count, "C"), offsets, norms, suffixes, strict=True))


def make_term(f: Any, C: Any, b: Any, norm: Any, suffix: str, node: Node) -> Term:
    check_axes(b, [tuple(getattr(C, "dimsd", ()))], f"b{suffix}")
    offset = None if b is None else entries(b, node.shape[0], f"b{suffix}")
    return Term(
        f, C, node, offset, None if norm is None else number(norm, "norm", zero=True), suffix
    )


def read_terms(f: Any, C: Any, b: Any, norm: Any) -> list[Term]:
    split = split_terms(f, C, b, norm)
    terms = [make_term(*term, read_operator(term[1], f"C{term[4]}")) for term in split]
    columns = [term.node.shape[1] for term in terms]
    if len(set(columns)) > 1:
        raise ValueError(f"the operators in C have shapes with different column counts: {columns}")
    return terms


class Assembly:
    """The blocks of one call.

    Parameters
    ----------
    separable_g : bool
        Keep only a separable function as `g`, as a step for each entry requires.
    promote : bool
        Let a constraint on ``x`` itself move from the terms into a free `g`. It is then met
        exactly at every iteration, and does not cost the certificate.
    """

    def __init__(
        self,
        g: Any,
        terms: list[Term],
        layout: Layout,
        reader: Reader,
        *,
        check_adjoint: bool,
        separable_g: bool = False,
        promote: bool = False,
    ) -> None:
        self._terms, self._layout, self._cache = terms, layout, reader.cache
        self._check_adjoint = check_adjoint
        self.blocks: list[Block] = []
        #: For each block, its term (None for a piece of g) and the operator within that term.
        self._sources: list[tuple[int | None, Node | None]] = []
        self._promoted: int | None = None
        size = layout.flat.size
        reader.shapes = [shape for term in terms for shape in term.shapes]

        def fits_g(piece: Piece) -> bool:
            return piece.operator is None and (piece.function.separable or not separable_g)

        g_pieces = [] if g is None else reader.read(g, size, "g")
        layout.check(g_pieces, None)
        direct = min(filter(fits_g, g_pieces), key=lambda p: p.function.finite, default=None)
        self.g: Function | None = None if direct is None else direct.function
        for index, term in enumerate(terms):
            pieces = term.pieces(reader)
            layout.check(pieces, index)
            on_x = is_identity(term.node) and term.offset is None and len(pieces) == 1
            if promote and on_x and self.g is None and len(terms) > 1:
                function = pieces[0].function
                if function.indicator and fits_g(pieces[0]) and not function.complex_parameters:
                    self.g, self._promoted = function, index
                    continue
            for piece in pieces:
                self._add_piece(index, piece)
        for piece in g_pieces:
            if piece is not direct:
                self._add(piece.function, piece.operator or Slice(size), None, None, "inside g")
                self._sources.append((None, None))

    def _add_piece(self, index: int, piece: Piece) -> None:
        term = self._terms[index]
        if piece.operator is None:
            self._add(piece.function, term.node, term.offset, term.norm, f"C{term.suffix}")
        else:
            whole = piece.after(term.node, term.offset)
            assert whole.operator is not None
            self._add(whole.function, whole.operator, None, None, f"C{term.suffix} or inside f")
        self._sources.append((index, piece.operator))

    def _add(
        self, function: Function, node: Node, offset: Array | None, norm: float | None, name: str
    ) -> None:
        like = self._layout.flat
        complex_range = function.complex_parameters or is_complex(offset)
        slot = ("map", name, len(self.blocks), like.dtype, type(like))
        signature = (node.signature(), complex_range, norm, self._check_adjoint)
        if self._cache.get(slot, (None,))[0] != signature:
            self._cache[slot] = (
                signature,
                LinearMap(
                    node,
                    like,
                    self._layout.space,
                    name,
                    complex_range=complex_range,
                    norm=norm,
                    check_adjoint=self._check_adjoint,
                ),
            )
        self.blocks.append(Block(function, self._cache[slot][1], offset))

    def term_duals(self, duals: list[Array], x: Array, tau: Array) -> list[Array]:
        """One dual for each of the user's terms, from one for each block."""
        joined: list[Array] = [None] * len(self._terms)
        for (index, inside), v in zip(self._sources, duals, strict=True):
            if index is None:
                continue
            if inside is not None:
                v = inside.adjoint(v).copy()
                if is_complex(v) and not is_complex(self._terms[index].node.forward(x)):
                    v = v.real
            joined[index] = v if joined[index] is None else joined[index] + v
        if self._promoted is not None:
            pull = sum(b.map.node.adjoint(v) for b, v in zip(self.blocks, duals, strict=True))
            joined[self._promoted] = (self._layout.flat - x) / tau - (
                pull if is_complex(x) else pull.real
            )
        xp = namespace(x)
        return [
            xp.zeros(term.node.shape[0], x.dtype) if v is None else v
            for term, v in zip(self._terms, joined, strict=True)
        ]
