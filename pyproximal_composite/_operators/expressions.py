"""What ``w * P``, ``P + array`` and ``P + f`` return."""

import math
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import pylops

from .._backends.arrays import Array, all_finite, inner
from .._backends.layout import UserArray
from .._backends.tensors import (
    asks_for_gradient,
    in_library_of,
    is_learnt,
    refuse_inside_bridge,
    uncompiled,
    value_of,
)
from .._reading import Arguments, Source
from .._reading.accepted import Numbers
from .._reading.functions.reader import reads_unconfirmed
from .._reading.functions.wrappers import read_linear_term, read_multiple
from .._reading.inputs import as_array, number
from .._reading.suggestions import natural_shape
from .._solving.options import Options
from .._solving.result import Result
from .arithmetic import Arithmetic
from .base import Composite, nestable
from .bridges import by_moreau
from .display import text_of
from .standalone import Standalone
from .sum_composite import SumCompositeProx

_OPTIONS = tuple(option.name for option in fields(Options))
#: The attributes that an expression shares with its function.
_SHARED = (*_OPTIONS, "result")


def _is_number(tau: object) -> bool:
    return isinstance(tau, int | float | np.floating) and not isinstance(tau, bool)


class _OfOneFunction(Standalone):
    """An expression of the function `f`, whose options, warm start and result it shares.

    What `f` cannot do for it, a composite operator of the expression itself does.
    """

    def __init__(self, f: Any) -> None:
        self.f = f
        self._whole: Composite | None = None
        super().__init__(None, False)
        # It follows that of `f`, unless the user assigns it.
        del self.hasgrad

    def __getattr__(self, name: str) -> Any:
        if name not in (*_SHARED, "hasgrad"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.f, name)

    def __setattr__(self, name: str, value: object) -> None:
        if name in _SHARED:
            setattr(self.f, name, value)
        elif name == "f" and not hasattr(value, "prox"):
            raise TypeError(f"f must be a PyProximal operator, got {type(value).__name__}")
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_whole": None}

    def _composite(self) -> Composite:
        self._whole = whole = self._whole or super()._composite()
        for name in _OPTIONS:
            setattr(whole, name, getattr(self.f, name, getattr(Options, name)))
        return whole

    @uncompiled
    def _called(self, method: str, *arguments: Any, **options: Any) -> Any:
        whole = self._composite()
        before = whole.result
        try:
            return getattr(whole, method)(*arguments, **options)
        finally:
            if whole.result is not before and hasattr(self.f, "result"):
                self.result = whole.result

    def proxdual(self, y: Any, tau: Any) -> UserArray:
        is_array = hasattr(y, "shape") and not np.ma.isMaskedArray(y)
        if is_array and (_is_number(tau) or getattr(tau, "shape", None) in ((), y.shape)):
            return by_moreau(self, y, tau)
        return self._called("proxdual", y, tau)

    def reset(self) -> None:
        """Forget the warm start and the last result."""
        self._whole = None
        self.f.reset()


class Multiple(_OfOneFunction):
    """``sigma * f``. Its prox is that of `f` with a longer step, and so is its dual."""

    def __init__(self, f: Any, sigma: Any) -> None:
        self.sigma = sigma
        self._weight()
        super().__init__(f)

    def __repr__(self) -> str:
        function = f"({self.f!r})" if isinstance(self.f, WithLinearTerm) else text_of(self.f)
        return f"{text_of(self.sigma)} * {function}"

    @uncompiled
    def _weight(self) -> float:
        return number(value_of(self.sigma), "the weight of a multiple", zero=True)

    @property
    def _is_plain(self) -> bool:
        """Whether the weight is a positive number, to which no gradient flows."""
        return not is_learnt(self.sigma) and self._weight() > 0

    def _step(self, tau: Any) -> Any:
        """Return the step that `f` takes in place of `tau`, or None if there is none."""
        if isinstance(tau, list | tuple):
            tau = as_array(tau, "tau")
        if self._is_plain and (_is_number(tau) or hasattr(tau, "shape")):
            return self._weight() * tau
        return None

    def __call__(self, x: Numbers) -> Any:
        value = self.f(x)
        return value if isinstance(value, bool) else self._factor() * value

    def _factor(self) -> Any:
        """Return the weight as a number, or as a tensor without axes that carries its gradient."""
        weight = self._weight()
        if not asks_for_gradient(self.sigma):
            return weight
        refuse_inside_bridge()
        return self.sigma.reshape(())

    def prox(self, y: Numbers, tau: Numbers) -> UserArray:
        step = self._step(tau)
        if step is None and _is_number(tau) and self._weight():
            # The gradient in the weight is that in the step.
            step = tau * self._factor()
        return self._called("prox", y, tau) if step is None else self.f.prox(y, step)

    def grad(self, x: Numbers) -> UserArray:
        factor = self._factor()
        return factor * in_library_of(factor, self.f.grad(x))

    def solve(self, y: Numbers, tau: Numbers) -> Result:
        step = self._step(tau)
        return super().solve(y, tau) if step is None else self.f.solve(y, step)

    def explain(self, y: Numbers | None = None, tau: Numbers | None = None) -> str:
        step = self._step(tau)
        if not self._is_plain or (step is None and tau is not None):
            return super().explain(y, tau)
        return str(self.f.explain(y, step))

    def jacobian(self, y: Numbers, tau: Numbers) -> pylops.LinearOperator:
        step = self._step(tau)
        return super().jacobian(y, tau) if step is None else self.f.jacobian(y, step)

    def minimize(self, x0: Numbers | None = None, **options: Any) -> Result:
        if not self._is_plain:
            return super().minimize(x0, **options)
        return self.f.minimize(x0, **options)  # type: ignore[no-any-return]

    def choose_tau(self, y: Numbers, noise: float | None = None) -> float:
        if not self._is_plain:
            return super().choose_tau(y, noise)
        return float(self.f.choose_tau(y, noise)) / self._weight()


class WithLinearTerm(_OfOneFunction):
    """``f + <v, x>``. Its prox is that of `f` at a shifted point."""

    def __init__(self, f: Any, v: Any) -> None:
        super().__init__(f)
        self.v = v

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, self._checked(value) if name == "v" else value)

    def _checked(self, value: object) -> Array:
        v = as_array(value, "the linear term")
        shape = natural_shape(self.f) or ()
        # Either may still be broadcast against the input.
        fewer, more = sorted((v.size, math.prod(shape)))
        if not fewer or more % fewer:
            raise ValueError(f"the linear term has shape {v.shape}, but the function takes {shape}")
        if not all_finite(v):
            raise ValueError("the linear term is not finite: it holds NaN or inf")
        return v

    def __repr__(self) -> str:
        return f"{text_of(self.f)} + {text_of(self.v)}"

    def _slope_for(self, x: Any, tau: Any = 1.0) -> Any:
        """Return `v` in the shape of `x`, if shifting `x` by it is all that the term does."""
        # At a missing entry the term still pulls, but there is no value to shift.
        is_complete = isinstance(x, np.ndarray | type(self.v)) and not np.ma.isMaskedArray(x)
        if not is_complete:
            return None
        is_number = _is_number(tau) and tau < math.inf
        is_like_x = type(tau) is type(x) and tau.shape == x.shape and tau.max() < math.inf
        if not (is_number or is_like_x):
            return None
        if x.size == self.v.size and min(x.ndim, self.v.ndim) == 1:
            return self.v.reshape(x.shape)
        lengths = zip(self.v.shape[::-1], x.shape[::-1], strict=False)
        broadcasts = self.v.ndim <= x.ndim and all(own in (1, other) for own, other in lengths)
        return self.v if broadcasts else None

    def __call__(self, x: Any) -> Any:
        if (v := self._slope_for(x)) is None:
            return self._composite()(x)
        value = self.f(x)
        if value is False:
            return False
        return (0.0 if value is True else value) + inner((v + 0 * x).ravel(), x.ravel())

    def prox(self, y: Any, tau: Any) -> UserArray:
        v = self._slope_for(y, tau)
        return self._called("prox", y, tau) if v is None else self.f.prox(y - tau * v, tau)

    def grad(self, x: Any) -> UserArray:
        v = self._slope_for(x)
        gradient = self.f.grad(x)
        return gradient + in_library_of(gradient, self.v if v is None else v)

    def solve(self, y: Any, tau: Any) -> Result:
        v = self._slope_for(y, tau)
        return super().solve(y, tau) if v is None else self.f.solve(y - tau * v, tau)


@nestable
class Sum(SumCompositeProx):
    """A `SumCompositeProx` whose ``g`` is the first of the `functions`, and ``f`` the rest."""

    def __init__(self, functions: list[Any]) -> None:
        first, *rest = functions
        super().__init__(first, rest if len(rest) > 1 else rest[0])

    def _check(self, source: Source) -> None:
        g, f, *_ = source.arguments
        if isinstance(f, list):
            # The others were checked as the sum grew, which would otherwise take quadratic time.
            sized = next((term for term in (g, *f) if natural_shape(term)), g)
            source = Source(Arguments(sized, f[-1], None), source.options)
        try:
            source.is_smooth()
        except ValueError as error:
            sizes = _sizes(source.arguments)
            if len(set(sizes)) < 2:
                raise
            raise ValueError(
                f"functions of unlike sizes cannot be added: one takes {sizes[0]} entries, and "
                f"the other {sizes[1]} ({error})"
            ) from None

    def _summands(self) -> list[object]:
        if self.C is not None or self.b is not None:
            return [self]
        return [self.g, *(self.f if isinstance(self.f, list) else [self.f])]


def _sizes(arguments: Arguments) -> list[int]:
    with suppress(Exception):
        return [math.prod(shape) for f in arguments[:2] if (shape := natural_shape(f))]
    return []


reads_unconfirmed(Multiple)(read_multiple)
reads_unconfirmed(WithLinearTerm)(read_linear_term)
Arithmetic._multiple = Multiple
Arithmetic._with_linear_term = WithLinearTerm
Arithmetic._sum = Sum
