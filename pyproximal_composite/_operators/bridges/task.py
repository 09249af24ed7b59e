"""One call of ``prox`` or ``minimize``, as a function of NumPy values that a bridge can run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ..._backends.arrays import Array
from ..._solving.result import Result


class Pullback(Protocol):
    def __call__(self, w: Array, wanted: Sequence[bool]) -> list[Array | None]:
        """Return the gradient of ``Re <w, x>`` in each input that is `wanted`."""


class Task(NamedTuple):
    """Its functions take a value for each of the `inputs`."""

    #: The arguments of the call, and then the learnt parameters. The first is like ``x``, or None.
    inputs: list[Any]
    #: An array of the shape and the dtype of ``x``.
    blank: Array
    solve: Callable[[list[Any]], Result]
    #: It also takes whether this is the user's call, which alone leaves a result and a warm start.
    solve_for_gradient: Callable[[list[Any], bool], tuple[Result, Pullback]]
