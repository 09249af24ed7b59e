"""Reading any PyProximal operator into pieces, or refusing it with the reason."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pyproximal as pp

from ..._backends.arrays import Array, Constant, Shape, Values, is_complex
from ..._backends.tensors import GradientError, asks_for_gradient
from ..._model.functions.base import Function
from ..._model.functions.calculus import Shifted
from ..._model.linear.nodes import Node, Slice
from ..._model.memo import Memo
from ..._model.model import Change, Dependence, Model, Piece
from ..broadcasting import Frame
from ..classes import classes_of, is_instance
from ..inputs import anywhere, check_axes, entries, unmasked
from ..limits import check_function
from ..operators import read_operator
from ..watch import Watch
from .confirmation import VARIANTS, is_confirmed
from .examples import EXAMPLES, POINT, Example, class_of
from .opaque import has_own, inherits, read_opaque, read_smooth
from .refused import REFUSED

#: The operators that were read, each under its id and with what shows a change in it.
KeptOperators = dict[int, tuple[object, Watch, Node]]
#: The prox of these classes is exact, so a subclass may build on it.
_SOUND_PROX = classes_of(
    pp, "L1", "L21", "Box", "Euclidean", "EuclideanBall", "HalfSpace", "HuberCircular"
)


@dataclass
class Site:
    """The place where a function is used: on `size` entries, under the name `label` in messages."""

    reader: Reader
    size: int
    label: str
    frame: Frame | None = None

    def entries(self, value: object, name: str, size: int | None = None) -> Values:
        return entries(value, size or self.size, f"{name} of {self.label}", frame=self.frame)

    def data(self, value: object, name: str, size: int | None = None) -> tuple[Values, Values]:
        """Return the data, with 0 at their masked entries, and 1 for each entry that has data."""
        data, missing = unmasked(value)
        check_axes(data, self.reader.shapes, f"{name} of {self.label}")
        if missing is None:
            return self.entries(data, name, size), 1.0
        missing = missing.reshape(data.shape)
        present = self.entries(~missing, name, size)
        return self.entries(np.where(missing, 0, data), name, size), present

    def number(self, value: object, name: str) -> float:
        return cast(float, self.entries(value, name, 1))

    def weight(self, value: object, name: str, size: int | None = None) -> Values:
        weight = self.entries(value, name, size)
        if is_complex(weight):
            raise ValueError(f"{name} of {self.label} must be real")
        if anywhere(weight < 0):
            raise ValueError(f"{name} of {self.label} is negative, so the function is not convex")
        return weight

    def scalar_weight(self, value: object, name: str) -> float:
        return float(self.weight(value, name, 1))

    def shape(self, dims: Iterable[int]) -> Shape:
        """Check that the function's own `dims` hold as many entries as its input."""
        shape = tuple(map(int, dims))
        if (expected := math.prod(shape)) != self.size:
            raise ValueError(
                f"{self.label} is defined on {expected} entries, but its input has {self.size}"
            )
        self.reader.inner_dims.append(shape)
        return shape

    def operator(self, operator: object) -> Node:
        node = self.reader.operator(operator, f"the operator of {self.label}")
        self.shape(node.shape[1:])
        return node

    def shifts(self, pieces: list[Piece], offset: Constant | None) -> None:
        """Take note that `offset` goes through the operators of `pieces`, as they are now."""
        if offset is not None and any(piece.matrix_free for piece in pieces):
            self.reader.watch.always_reread()

    def centred(self, f: Function, centre: object, name: str, size: int | None = None) -> Function:
        size = size or self.size
        return f if centre is None else Shifted(f, 1.0, -self.entries(centre, name, size), size)

    def read(self, f: object, size: int | None = None, part: str = "") -> list[Piece]:
        """Read a function that is found inside this one."""
        return self.reader.read(
            f,
            self.size if size is None else size,
            part + self.label,
            self.frame if size is None else None,
        )


class SelfDescribing:
    """A class of this package that hands the reader its piece."""

    def _describe(self, site: Site) -> Piece:
        raise NotImplementedError


def is_single(pieces: list[Piece]) -> bool:
    return len(pieces) == 1 and pieces[0].operator is None


#: A reader may return None to have the function used through its own prox.
_Read = Callable[[pp.ProxOperator, Site], list[Piece] | None]
READERS: dict[type, _Read] = {}
#: The classes whose readers need no confirmation: our own, and those that only hold a function.
_OURS: set[type] = set()


def reads(*examples: Example) -> Callable[[_Read], _Read]:
    """Make the decorated function the reader of the classes that these `examples` build.

    Each builds a function of 6 entries on which the class's own prox is right. A reader is used
    only while it agrees with that prox.
    """

    def register(read: _Read) -> _Read:
        for example in examples:
            for cls in class_of(example):
                READERS[cls] = read
                EXAMPLES.setdefault(cls, []).append(example)
        return read

    return register


def reads_like(variant: type, cls: type) -> None:
    """Read a class that restates `cls`, but whose prox needs a compiler, a GPU or other ranks."""
    READERS[variant] = READERS[cls]
    VARIANTS[variant] = cls


def reads_unconfirmed(cls: type) -> Callable[[_Read], _Read]:
    """Make the decorated function the reader of a class that needs no confirmation."""

    def register(read: _Read) -> _Read:
        READERS[cls] = read
        _OURS.add(cls)
        return read

    return register


class Reader:
    """Reads functions, with their parameters as they are now.

    If `advance` is set, this reading counts as a step of the weight schedules.
    """

    def __init__(
        self,
        advance: bool = False,
        memo: Memo | None = None,
        operators: KeptOperators | None = None,
    ) -> None:
        self.watch = Watch()
        #: What readers keep from one reading to the next.
        self.memo = memo or Memo()
        #: Whether a subclass was met, which rules out the fast methods.
        self.subclassed = False
        #: The shapes of the operators' inputs and outputs, which array parameters may have.
        self.shapes: list[Shape] = []
        #: The shapes that functions expect of their own input.
        self.inner_dims: list[Shape] = []
        self.operators: KeptOperators = {}
        #: Whether the package's own operators are taken apart, and not used through their prox.
        self.flattens = True
        #: Whether the user has asked for a method that only repeats the fixed-point step.
        self.general_step = False
        self._is_inside = False
        self._advance = advance
        self._earlier = dict(operators or {})
        self._learnt: list[object] = []
        self._schedules: dict[int, tuple[pp.L1, int]] = {}

    def operator(self, operator: object, name: str) -> Node:
        """Read an operator, unless it is just as the last reading found it."""
        known = self.operators.get(id(operator)) or self._earlier.pop(id(operator), None)
        if known is None or known[1].changed():
            watch = Watch(hashes=True)
            known = operator, watch, read_operator(operator, name, watch)
        self.operators[id(operator)] = known
        self.watch.include(known[1])
        return known[2]

    def depending(
        self, piece: Piece, size: int, parameter: object, gradient: Callable[[Change, float], Array]
    ) -> Piece:
        """Return a `piece` of `size` entries, marked as depending on a learnt `parameter`."""
        # A tracer has other values in each call.
        self.watch.always_reread()
        self._learnt.append(parameter)
        dependences = (*piece.dependences, Dependence(parameter, gradient))
        return replace(piece, operator=piece.operator or Slice(size), dependences=dependences)

    def check_dependences(self, model: Model) -> None:
        """Refuse a parameter that asks for a gradient, if a wrapper has hidden what it changes."""
        if not self._learnt:
            return
        kept = sum(len(piece.dependences) for piece in model.given_pieces)
        if kept < len(self._learnt) and any(map(asks_for_gradient, self._learnt)):
            raise GradientError("a parameter under a conjugate or a weight of zero")

    def schedule_step(self, f: pp.L1) -> int:
        """Return the index of this call in the schedule of `f`, however often `f` appears."""
        self.watch.always_reread()
        if not hasattr(f, "count"):
            raise ValueError("this L1 does not count its calls, so sigma cannot be a schedule")
        return self._schedules.setdefault(id(f), (f, int(f.count) + self._advance))[1]

    @property
    def has_schedule(self) -> bool:
        return bool(self._schedules)

    def commit(self) -> None:
        for f, step in self._schedules.values():
            f.count = step

    def read(
        self, f: pp.ProxOperator, size: int, name: str, frame: Frame | None = None
    ) -> list[Piece]:
        """Return the pieces of `f`, as a function of `size` entries that messages call `name`."""
        if self._is_inside:
            return self._read(f, size, name, frame)
        check_function(f, name)
        self._is_inside = True
        try:
            return self._read(f, size, name, frame)
        finally:
            self._is_inside = False

    def _read(self, f: pp.ProxOperator, size: int, name: str, frame: Frame | None) -> list[Piece]:
        kind = type(f).__name__
        # PyProximal's operations on a function are named after the function that they wrap.
        wraps = type(f) in READERS and hasattr(f, "f") and not is_instance(f, "Orthogonal")
        site = Site(self, size, name if wraps else f"{name} ({kind.lstrip('_')})", frame)
        if isinstance(f, SelfDescribing):
            return [f._describe(site)]
        if isinstance(f, type) or not (hasattr(f, "prox") or hasattr(f, "proxdual")):
            raise TypeError(
                f"{name} must be an instance of a PyProximal operator or a MonotoneOperator, "
                f"got {f'the class {f.__name__} itself' if isinstance(f, type) else kind}"
            )
        base = next((cls for cls in type(f).__mro__ if cls in READERS or cls in REFUSED), None)
        if base is not None and inherits(f, base, "prox"):
            if base in REFUSED:
                raise ValueError(f"{site.label} {REFUSED[base]}")
            if inherits(f, base, "__call__"):
                if (pieces := self._read_known(f, base, site)) is not None:
                    return pieces
            elif not issubclass(base, _SOUND_PROX):
                raise ValueError(
                    f"{site.label} replaces the value of {base.__name__} but keeps its prox, "
                    "which is not reliable; define prox too"
                )
        self.watch.members(f, "__class__", "prox", "proxdual", "__call__", "grad", "exact_prox")
        if not has_own(f, "prox", "proxdual"):
            return [Piece(read_smooth(f, site.label, size, self.memo, self.watch))]
        step = None
        if is_instance(f, "L1"):
            self.watch.attributes(f)
            step = self.schedule_step(f) if callable(getattr(f, "sigma", None)) else None
        return [Piece(read_opaque(f, site.label, step))]

    def read_whole(
        self, f: pp.ProxOperator, size: int, name: str, frame: Frame | None = None
    ) -> Function | None:
        """Return `f` as one function with a prox of its own, or None if it has none."""
        pieces = self.read(f, size, name, frame)
        if not is_single(pieces) and self.flattens:
            self.flattens = False
            try:
                pieces = self.read(f, size, name, frame)
            finally:
                self.flattens = True
        return pieces[0].function if is_single(pieces) else None

    def _read_known(self, f: pp.ProxOperator, base: type, site: Site) -> list[Piece] | None:
        """Return the pieces, or None if the class or the instance is not as its reader expects."""
        read = READERS[base]
        if base not in _OURS and not is_confirmed(base, partial(_read_example, read)):
            return None
        self.watch.members(base, "prox")
        self.watch.attributes(f)
        for parameter in ("sigma", "g", "b", "q", "v", "lower", "upper", "center"):
            check_axes(getattr(f, parameter, None), self.shapes, f"{parameter} of {site.label}")
        if type(f) is not base:
            # A subclass may compute its parameters in properties, which cannot be watched.
            self.subclassed = self.watch.blind = True
        try:
            return read(f, site)
        except AttributeError:
            if base in _OURS:
                raise
            return None


def _read_example(read: _Read, f: pp.ProxOperator) -> list[Piece]:
    return read(f, Site(Reader(), POINT.size, "the example")) or []
