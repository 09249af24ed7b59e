"""Reading any PyProximal operator into pieces, or refusing it with the reason."""

from collections.abc import Callable
from typing import Any

import pyproximal
from pyproximal import ProxOperator

from pyproximal_composite._backends.arrays import Array
from pyproximal_composite._model.functions.opaque import AffineResolvent, Opaque, Resolvent
from pyproximal_composite._model.model import Piece
from pyproximal_composite._operators.monotone import LinearMonotone, MonotoneOperator

from ..inputs import check_axes
from .catalogue import CATALOGUE, REFUSED, expect_size
from .wrappers import WRAPPERS

_READERS = {**CATALOGUE, **WRAPPERS}
#: Classes whose own prox is exact, so that a subclass may build on it.
_SOUND_PROX = (
    pyproximal.L1,
    pyproximal.L21,
    pyproximal.Box,
    pyproximal.Euclidean,
    pyproximal.EuclideanBall,
    pyproximal.HalfSpace,
    pyproximal.HuberCircular,
)


def _inherits(f: Any, base: type, method: str) -> bool:
    own = method in getattr(f, "__dict__", ())
    return not own and getattr(type(f), method, None) is getattr(base, method)


class Reader:
    """Reads the functions of one call, with their parameters as they are now.

    Parameters
    ----------
    advance : bool
        Whether this call counts as a step of the weight schedules.
    cache : dict
        Storage that lasts between calls, for factorisations.

    Attributes
    ----------
    shapes : list of tuple
        The shapes of the operators' inputs and outputs, which array parameters may have.
    subclassed : bool
        Whether a subclass was met, which rules out the fast paths.
    """

    def __init__(self, advance: bool, cache: dict[Any, Any]) -> None:
        self.cache = cache
        self.subclassed = False
        self.shapes: list[tuple[int, ...]] = []
        self._advance = advance
        self._schedules: dict[int, tuple[Any, int]] = {}

    def schedule_step(self, f: Any) -> int:
        """The index of this call in the schedule of `f`, however often `f` appears."""
        return self._schedules.setdefault(id(f), (f, f.count + self._advance))[1]

    def commit(self) -> None:
        """Move the schedules on, once the input of the call has passed its checks."""
        for f, step in self._schedules.values():
            f.count = step

    def read(self, f: Any, size: int, name: str) -> list[Piece]:
        """The pieces of `f`, as a function of `size` entries that messages call `name`."""
        kind = type(f).__name__
        # The host's private classes are its algebra; what they wrap supplies the name.
        label = name if type(f) in WRAPPERS and kind[0] == "_" else f"{name} ({kind.lstrip('_')})"
        if type(f) is LinearMonotone:
            expect_size(f._size, size, label)
            if f._solver.matrix is not None:
                return [Piece(AffineResolvent(f, label, f._solver.matrix, f._q))]
        if isinstance(f, MonotoneOperator):
            return [Piece(Resolvent(f.resolvent, label))]
        if isinstance(f, type) or not (hasattr(f, "prox") or hasattr(f, "proxdual")):
            raise TypeError(
                f"{name} must be an instance of a PyProximal operator or a MonotoneOperator, "
                f"got {f'the class {f.__name__} itself' if isinstance(f, type) else kind}"
            )
        base = next((cls for cls in type(f).__mro__ if cls in _READERS or cls in REFUSED), None)
        if base is None or not _inherits(f, base, "prox"):
            return [Piece(self._opaque(f, label))]
        if base in REFUSED:
            raise ValueError(f"{label} {REFUSED[base]}")
        if _inherits(f, base, "__call__"):
            for parameter in ("sigma", "g", "b", "q", "v", "lower", "upper", "center"):
                check_axes(getattr(f, parameter, None), self.shapes, f"{parameter} of {label}")
            self.subclassed |= type(f) is not base
            return _READERS[base](self, f, size, label)
        if issubclass(base, _SOUND_PROX):
            return [Piece(self._opaque(f, label))]
        raise ValueError(
            f"{label} replaces the value of {base.__name__} but keeps its prox, which is "
            "not reliable; define prox too"
        )

    def _opaque(self, f: Any, label: str) -> Opaque:
        prox: Callable[[Array, float], Array]
        if hasattr(f, "prox") and not _inherits(f, ProxOperator, "prox"):
            prox = f.prox
        elif hasattr(f, "proxdual") and not _inherits(f, ProxOperator, "proxdual"):

            def prox(a: Array, t: float) -> Array:
                return a - t * f.proxdual(a / t, 1 / t).reshape(a.shape)

        else:
            raise TypeError(f"{label} defines neither prox nor proxdual")
        if isinstance(f, pyproximal.L1) and callable(f.sigma):
            prox = _held_at(f, prox, self.schedule_step(f))
        valued = callable(f) and not _inherits(f, ProxOperator, "__call__")
        opaque = Opaque(prox, f if valued else None, label, getattr(f, "exact_prox", False) is True)
        opaque.real_only = isinstance(f, pyproximal.Box | pyproximal.HalfSpace)
        return opaque


def _held_at(
    f: Any, prox: Callable[[Array, float], Array], step: int
) -> Callable[[Array, float], Array]:
    """`prox` at one step of a schedule that the host would advance at every call."""

    def held(a: Array, t: float) -> Array:
        before, f.count = f.count, step - 1
        try:
            return prox(a, t)
        finally:
            f.count = before

    return held


def register(cls: type, reader: Callable[[Reader, Any, int, str], list[Piece]]) -> None:
    """Teach the reader one of this package's own classes."""
    _READERS[cls] = reader
