"""Proximal operators of ``f(Cx + b)`` and ``g(x) + f(Cx + b)`` for PyProximal."""

from ._lure.system import LureSystem
from ._operators.base import CompositeProx, SumCompositeProx
from ._operators.monotone import LinearMonotone, MonotoneOperator
from ._solving.result import ConvergenceWarning, Result

__version__ = "0.1.0"

__all__ = [
    "CompositeProx",
    "ConvergenceWarning",
    "LinearMonotone",
    "LureSystem",
    "MonotoneOperator",
    "Result",
    "SumCompositeProx",
]
