"""Proximal operators of ``f(Cx + b)`` and ``g(x) + f(Cx + b)`` for PyProximal."""

from ._lure import LureSystem
from ._operators import expressions as _expressions  # noqa: F401 (it defines + and *)
from ._operators.composite import CompositeProx
from ._operators.linear_monotone import LinearMonotone
from ._operators.misfits import Poisson, Quantile
from ._operators.monotone import MonotoneOperator
from ._operators.sum_composite import SumCompositeProx
from ._operators.total_generalized_variation import TotalGeneralizedVariation
from ._operators.total_variation import TotalVariation
from ._operators.trend_filter import TrendFilter
from ._operators.weight import WeightChoice
from ._solving.result import ConvergenceWarning, Result

__version__ = "0.1.0"

__all__ = [
    "CompositeProx",
    "ConvergenceWarning",
    "LinearMonotone",
    "LureSystem",
    "MonotoneOperator",
    "Poisson",
    "Quantile",
    "Result",
    "SumCompositeProx",
    "TotalGeneralizedVariation",
    "TotalVariation",
    "TrendFilter",
    "WeightChoice",
]
