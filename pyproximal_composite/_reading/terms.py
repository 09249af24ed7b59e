"""Reading the arguments ``g``, ``f``, ``C``, ``b`` and ``norm`` into a model."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import pylops

from .._backends.arrays import Array, Shape, Values
from .._backends.tensors import is_learnt, value_of
from .._model.linear.nodes import Node
from .._model.model import Model, Piece, Term
from .accepted import FunctionLike, Functions, Norms, Offsets, Operators
from .broadcasting import Frame
from .functions.reader import Reader
from .gradients import in_offset, numbered
from .groups import check_groups
from .inputs import check_axes, entries, number
from .limits import MOST_TERMS, check_limit
from .operators import is_operator
from .suggestions import natural_shape

#: The name of the identity that stands for a ``C`` which was left out.
_LEFT_OUT = "left out"


class GivenTerm(NamedTuple):
    """One term as the user gave it, and not yet checked."""

    f: object
    C: object
    b: object
    norm: object
    suffix: str = ""


def _one_each(value: object, count: int, name: str) -> list[object]:
    if not isinstance(value, list | tuple):
        raise TypeError(f"f is a list, so {name} must be a list of the same length")
    if len(value) != count:
        raise ValueError(f"f has {count} terms, but {name} has {len(value)}: the lengths differ")
    return list(value)


@lru_cache(maxsize=8)
def _identity(shape: Shape) -> pylops.LinearOperator:
    return pylops.Identity(shape, name=_LEFT_OUT)


class Arguments(NamedTuple):
    g: FunctionLike | None
    f: Functions
    C: Operators | None
    b: Offsets = None
    norm: Norms = None

    def on_itself(self, shape: Shape) -> "Arguments":
        """Return these arguments with the identity on this shape for a `C` that is left out."""
        if self.C is not None:
            return self
        one = _identity(shape)
        return self._replace(C=[one] * len(self.f) if isinstance(self.f, list | tuple) else one)

    def natural_shape(self) -> Shape | None:
        offsets = self.b if isinstance(self.f, list | tuple) and self.b is not None else [self.b]
        return natural_shape(self.g, self.f, *offsets)  # type: ignore[misc]

    def terms(self) -> list[GivenTerm]:
        _, f, C, b, norm = self
        if not isinstance(f, list | tuple):
            parts = C if isinstance(C, list | tuple) else []
            if any(is_operator(part) or getattr(part, "ndim", 1) > 1 for part in parts):
                raise TypeError("C is a list, so f must be a list of the same length")
            return [GivenTerm(f, C, b, norm)]
        if not f:
            raise ValueError("f is an empty list; give at least one term")
        n = len(f)
        check_limit(n, MOST_TERMS, "the number of terms in f")
        offsets = [None] * n if b is None else _one_each(b, n, "b")
        norms = _one_each(norm, n, "norm") if isinstance(norm, list | tuple) else [norm] * n
        operators = _one_each(C, n, "C")
        return [GivenTerm(f[k], operators[k], offsets[k], norms[k], f"[{k}]") for k in range(n)]


def _shape(dims: int | Iterable[int]) -> Shape:
    """Return `dims` as a tuple. Some operators of PyLops hold a bare number."""
    return tuple(map(int, dims)) if isinstance(dims, Iterable) else (int(dims),)


def _depending_on_offset(
    pieces: list[Piece], size: int, b: Any, spread: Callable[[Array], Values], reader: Reader
) -> list[Piece]:
    """Mark the `pieces` of a term as depending on `b`, which `spread` broadcasts."""
    shape = tuple(b.shape)
    sources = spread(numbered(shape))
    return [
        reader.depending(piece, size, b, partial(in_offset, piece.operator, sources, shape))
        for piece in pieces
    ]


def read_model(arguments: Arguments, reader: Reader, nodes: list[Node] | None = None) -> Model:
    """Read the arguments. `nodes` are the operators, if they have been read already."""
    given = arguments.terms()
    serial = nodes is None
    # Each operator has a watch of its own.
    reader.watch.contents(arguments._replace(C=()))
    if isinstance(arguments.C, list):
        reader.watch.items(arguments.C)
    nodes = nodes or [reader.operator(term.C, f"C{term.suffix}") for term in given]
    columns = [node.shape[1] for node in nodes]
    if len(set(columns)) > 1:
        raise ValueError(f"the operators in C have shapes with different column counts: {columns}")
    dims = [_shape(getattr(term.C, "dims", columns[0])) for term in given]
    ranges = [_shape(getattr(term.C, "dimsd", ())) for term in given]
    shapes = list(dict.fromkeys(dims))
    reader.shapes += dict.fromkeys(shapes + ranges)
    g = [] if arguments.g is None else reader.read(arguments.g, columns[0], "g", Frame(shapes))
    terms = []
    for (f, C, b, norm, suffix), node, shape in zip(given, nodes, ranges, strict=True):
        if not node.explicit:
            reader.watch.members(C, "dims", "dimsd")
        check_axes(b, [shape], f"b{suffix}")
        # A stack whose output is flat is still a stack of arrays like its input.
        stacked = [
            (node.shape[0] // columns[0], *own) for own in shapes if node.shape[0] > columns[0]
        ]
        frame = Frame([shape, *stacked, *shapes], node, stacked) if serial else None
        spread = partial(entries, size=node.shape[0], name=f"b{suffix}", frame=frame)
        offset = None if b is None else spread(value_of(b))
        bound = None if norm is None else number(norm, "norm", zero=True)
        pieces = reader.read(f, node.shape[0], f"f{suffix}", frame)
        if is_learnt(b):
            pieces = _depending_on_offset(pieces, node.shape[0], b, spread, reader)
        lacks_operator = getattr(C, "name", "") == _LEFT_OUT
        terms.append(Term(pieces, node, offset, bound, suffix, lacks_operator))
        if serial:
            check_groups(terms[-1], dims[len(terms) - 1], shape)
    inner = tuple(shape for shape in reader.inner_dims if math.prod(shape) == columns[0])
    return Model(g, terms, dims, not reader.subclassed, inner)
