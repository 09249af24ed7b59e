"""One validated resolvent problem."""

import math
from dataclasses import dataclass, field
from typing import Any

from pyproximal_composite._backends.arrays import Array, Space, is_complex

from .functions.base import Function
from .linear.map import LinearMap

#: Beyond these, squares overflow or vanish.
_SMALLEST_NORM, _LARGEST_NORM = 1e-140, 1e140


@dataclass
class Block:
    """The term ``function(map x + offset)``."""

    function: Function
    map: LinearMap
    offset: Array | None = None

    def argument(self, x: Array) -> Array:
        c = self.map.forward(x)
        return c if self.offset is None else c + self.offset

    def examine(self) -> None:
        """Probe the operator, and check that the function suits its range."""
        self.map.examine()
        if self.function.real_only and self.map.range_dtype.kind == "c":
            raise ValueError(
                f"the function of {self.map.name} x is defined for real values only, but its "
                "argument is complex"
            )


@dataclass
class Problem:
    """Find ``x`` with ``y - x`` in ``tau (g + sum_i C_i' M_i (C_i . + b_i)) x``.

    Attributes
    ----------
    tau : float or array
        The step; an array is a diagonal metric, and then `g` is separable.
    output_precision : float
        Rounding unit of the array that the user gets, which may be coarser than `y`'s.
    plain : bool
        Whether every function is of an exact host type, as the fast paths require.
    cache : dict
        Storage that lasts between calls, for factorisations.
    notes : dict
        What a method worked out when it was chosen, for its own use in this call.
    last_method : str or None
        The method that left the warm start.
    last_niter : int
        The iterations that it took, if it was warm-started itself.
    """

    y: Array
    tau: Array
    g: Function | None
    blocks: list[Block]
    space: Space
    output_precision: float = 0.0
    plain: bool = True
    cache: dict[Any, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    last_method: str | None = None
    last_niter: int = 0

    def __post_init__(self) -> None:
        self.y_norm = self.space.norm(self.y)
        self.uniform_tau = isinstance(self.tau, float)
        self.largest_tau = self.tau if self.uniform_tau else self.space.max(float(self.tau.max()))
        self.functions = [block.function for block in self.blocks] + ([self.g] if self.g else [])
        self.convex = all(function.convex for function in self.functions)
        self.size = self.space.sum(self.y.size) + sum(
            block.map.range.sum(block.map.node.shape[0]) for block in self.blocks
        )
        if not math.isfinite(self.y_norm) and not self.space.finite(self.y):
            raise ValueError("the input y is not finite: it holds NaN or inf")
        if not self.y_norm < _LARGEST_NORM:
            raise ValueError("the input y is too large: its squares overflow. Rescale the problem")
        vanishing = self.y_norm < _SMALLEST_NORM and self.space.max(float(self.y.any()))
        #: The error that could go unseen because its square underflows.
        self.underflow = _SMALLEST_NORM if vanishing else 0.0
        if self.g is not None and self.g.real_only and is_complex(self.y):
            raise ValueError("g is defined for real values only, but y is complex")
        if self.g is not None and self.g.complex_parameters and not is_complex(self.y):
            raise ValueError("g has complex parameters, but y is real; pass a complex y")
