"""A model arranged for one kind of input: one function of ``x`` itself, and a list of blocks."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._backends.arrays import (
    EPS,
    Array,
    Constant,
    DType,
    Namespace,
    epsilon,
    is_complex,
    namespace,
)
from .._backends.space import Space
from .arrangement import Summand, choose_g, extended, slope_of, summands_of, untilted
from .functions.base import Function
from .functions.calculus import Tilted
from .functions.norms import SquaredNorm
from .functions.parts import Part, is_zero
from .joining import join_like_terms
from .linear.lifted import lifted
from .linear.map import NOT_FINITE, LinearMap
from .memo import Memo
from .model import Model
from .padding import constrains_padding, drop_padding_constraints
from .placement import copied, narrowed, placed

T = TypeVar("T")


class InputSpec(NamedTuple):
    """All that a formulation depends on, beside the model."""

    xp: Namespace
    dtype: DType
    check_adjoint: bool = True
    #: Whether one step serves all entries. If not, only a separable function can be ``g``.
    uniform_tau: bool = True
    #: Whether constraints on ``x`` itself, and linear terms, may move from the terms into ``g``.
    promote: bool = False
    #: Whether some entries have an infinite step, and whether all the others share one step.
    has_missing: bool = False
    uniform_where_known: bool = False
    #: Whether the problem has a quadratic term, which pulls ``x`` towards an input ``y``.
    has_quadratic: bool = True

    @classmethod
    def of(cls, like: Array, *settings: bool) -> "InputSpec":
        """Return it for arrays `like` this one. The `settings` are the remaining fields."""
        return cls(namespace(like), like.dtype, *settings)

    @property
    def is_definite(self) -> bool:
        """Whether that term weighs every unknown, so that the problem is strongly convex."""
        return self.has_quadratic and not self.has_missing


@dataclass
class Block:
    """The term ``function(map x + offset)``."""

    function: Function
    map: LinearMap
    offset: Constant | None = None
    #: Its own auxiliary unknowns, if it has any.
    auxiliary: slice | None = None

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

    def find_range(self) -> None:
        """Find out whether the range is complex, with as few products as will do."""
        node = self.map.node
        if not node.explicit or is_complex(node.forward(self.map.xp.ones(node.shape[1]))):
            self.examine()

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

    Operators that are in `memo` and have not changed keep what was found out about them. The
    `summands` may restate those of the model.

    Attributes
    ----------
    unknowns : int
        The entries of ``x`` that this process holds, and then the auxiliary unknowns.
    size : int
        The number of primal and dual entries, over all processes.
    slope, untilted_g
        If the model is arranged for a solve: the linear term of `g`, if any, and the rest of it.
    in_blocks, in_g, dropped : list of Summand
        Where each part of the model went. Those that are linear are dropped.
    squares : list of Summand
        The parts of the model that have become the quadratic term.
    units : array or None
        If the summands have scaled columns: the factors that take ``x`` to the user's.
    volatile : bool
        Whether it rests on products that may change unseen, and so serves for one call only.
    """

    def __init__(
        self,
        model: Model,
        spec: InputSpec,
        space: Space,
        memo: Memo,
        summands: list[Summand] | None = None,
    ) -> None:
        self.squares: list[Summand] = []
        self.units: Array | None = None
        self.model = model
        self.spec = spec
        self.space = space
        self._memo = memo
        self.unknowns = model.size + model.hidden
        self.on_numpy = spec.xp.ndarray is np.ndarray
        # A prox keeps its parameters as they were given, since its bound is for those.
        self._is_narrowed = self.on_numpy and epsilon(spec.dtype) > EPS and not spec.has_quadratic
        shifted = (term.pieces for term in model.terms if term.offset is not None)
        self.volatile = any(piece.matrix_free for pieces in shifted for piece in pieces)
        summands = self._without_linear_terms(summands or summands_of(model, spec.xp))
        promote = spec.promote and space.alone
        # Auxiliary unknowns have steps of their own, but a projection of x alone does not see them.
        projects = bool(model.hidden) and spec.uniform_where_known
        g, taken = choose_g(
            summands, model.size, spec.uniform_tau, promote, projects, not spec.has_quadratic
        )
        self.in_g = [summands[k] for k in taken]
        self.in_blocks = [summand for k, summand in enumerate(summands) if k not in taken]
        if promote:
            self.in_blocks = join_like_terms(self.in_blocks)
        if g is not None and model.hidden:
            g = extended(g, model.size, model.hidden)
        self.g = self.untilted_g = self._placed(g)
        if self.slope is not None:
            self.g = Tilted(self.g or SquaredNorm(0.0), self.slope, self.unknowns)
        self.blocks: list[Block] = []
        start = model.size
        for summand in self.in_blocks:
            self.blocks.append(self._block(summand, start))
            start += summand.auxiliary.operator.shape[1] if summand.auxiliary else 0

        sources = [(summand.term, summand.inside) for summand in self.in_blocks]
        as_given = sources == [(k, None) for k in range(len(model.terms))] and self.slope is None
        as_given &= all(summand.gain is None for summand in summands)
        self.has_block_for_each_term = as_given and all(s.term is None for s in self.in_g)
        self._count()

    def _placed(self, value: T) -> T:
        """Return a function or an array in the library of the input."""
        value = placed(value, self.spec.xp)
        return narrowed(value) if self._is_narrowed else value

    def _untilted(self, summand: Summand) -> Summand:
        # No kernel takes such a term, and in single precision its slope would cancel its force.
        stays = self._is_narrowed and not (summand.node.explicit or summand.function.smooth)
        return summand if stays else untilted(summand)

    def _count(self) -> None:
        self.functions = [block.function for block in self.blocks] + ([self.g] if self.g else [])
        rows = sum(block.map.range.sum(block.map.node.shape[0]) for block in self.blocks)
        self.size = int(self.space.sum(self.unknowns) + rows)

    def with_squares(self, squares: list[Summand]) -> "Formulation":
        other = copy.copy(self)
        other.squares = squares
        other.has_block_for_each_term &= all(square.term is None for square in squares)
        return other

    def prox_of(self, blocks: list[int]) -> "Formulation":
        """Return the formulation for the prox of `g` and of these blocks alone."""
        other = copy.copy(self)
        other.spec = self.spec._replace(has_quadratic=True)
        other.blocks = [self.blocks[k] for k in blocks]
        other.in_blocks = [self.in_blocks[k] for k in blocks]
        other._count()
        return other

    def snapshot(self) -> "Formulation":
        """Return it with copies of the parameters, which the user may write to. Or else itself."""
        given = [self.g, self.untilted_g, *(p for b in self.blocks for p in (b.function, b.offset))]
        if (own := copied(given)) is given:
            return self
        other: Any = copy.copy(self)
        other.g, other.untilted_g, *rest = cast(list[Any], own)
        each = zip(self.blocks, rest[::2], rest[1::2], strict=True)
        other.blocks = [replace(block, function=f, offset=b) for block, f, b in each]
        other._count()
        return cast(Formulation, other)

    def with_functions(self, g: Function | None, functions: list[Function]) -> "Formulation":
        """Return it with another function in each place. `g` includes any linear term."""
        other = copy.copy(self)
        other.g = other.untilted_g = g
        other.slope = None
        other.blocks = [replace(b, function=f) for b, f in zip(self.blocks, functions, strict=True)]
        other._count()
        return other

    def tilted(self, slope: Array) -> "Formulation":
        """Return it with a further linear term."""
        other = copy.copy(self)
        other.slope = slope if self.slope is None else self.slope + slope
        other.g = Tilted(self.untilted_g or SquaredNorm(0.0), other.slope, self.unknowns)
        other._count()
        return other

    def _without_linear_terms(self, summands: list[Summand]) -> list[Summand]:
        """Set `slope` and `dropped`, and return the rest."""
        xp = self.spec.xp
        self.slope: Array | None = None
        self.dropped: list[Summand] = []
        if not (self.spec.promote and self.space.alone):
            return summands
        summands = list(map(self._untilted, summands))
        if (slope := slope_of(summands, xp, self.spec.dtype.kind == "c")) is None:
            return summands
        self.slope = self._placed(xp.pad(slope, (0, self.model.hidden)))
        self.volatile |= any(not (s.node.explicit or is_zero(s.slope)) for s in summands)
        linear = [s.is_zero for s in summands]
        # A solve needs one block, even if its function is zero.
        if all(
            zero or (s.term is None and s.is_on_x) for s, zero in zip(summands, linear, strict=True)
        ):
            linear[0] = False
        self.dropped = list(compress(summands, linear))
        return [s for s, zero in zip(summands, linear, strict=True) if not zero]

    def _block(self, summand: Summand, start: int) -> Block:
        """Bind a summand to the input. Its auxiliary unknowns, if any, begin at `start`."""
        xp, dtype, check_adjoint, *_ = self.spec
        auxiliary = summand.auxiliary.operator if summand.auxiliary else None
        node = lifted(self.unknowns, summand.node, auxiliary, start)
        complex_range = summand.function.complex_parameters or is_complex(summand.offset)
        # A minimisation may learn less of an operator than a prox needs.
        place = (summand.name, len(self.blocks), xp.ndarray, dtype, self.spec.has_quadratic)
        settings = (complex_range, summand.norm, check_adjoint, not self.spec.has_quadratic)
        make = partial(LinearMap, node, xp, dtype, self.space, summand.name, *settings)
        linear = self._memo.get(place, (node, settings), make)
        function = self._placed(summand.function)
        offset = self._placed(summand.offset)
        if constrains_padding(function, linear, offset):
            function = drop_padding_constraints(function, linear, offset)
            self.volatile |= not node.explicit
        own = slice(start, start + auxiliary.shape[1]) if auxiliary else None
        return Block(function, linear, offset, own)

    @property
    def certified(self) -> bool:
        """Whether the duality gap bounds the error at every iteration."""
        return self.has_duality_gap and not self.spec.has_missing

    @property
    def has_opaque_prox(self) -> bool:
        return any(f.opaque for f in self.functions)

    @property
    def has_duality_gap(self) -> bool:
        """Whether the functions and operators allow a duality gap at any point."""
        sound = self.spec.check_adjoint and all(f.exact and f.convex for f in self.functions)
        finite = all(block.function.finite for block in self.blocks)
        return sound and finite and self.spec.has_quadratic

    @property
    def parts(self) -> list[Part]:
        """The parts of all blocks, and then those of `untilted_g`."""
        of_g = self.untilted_g.parts(self.unknowns) if self.untilted_g else []
        return [part for block in self.blocks for part in block.parts] + of_g
