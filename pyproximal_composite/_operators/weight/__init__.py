"""Choosing the weight from the data.

`trials` solves for one weight and measures the fit, `noise` estimates the noise level, and
`search` finds the weight with the least estimated error.
"""

from .search import choose_tau
from .trials import Trials

__all__ = ["Trials", "choose_tau"]
