"""Choosing the weight from the data.

`trials` solves for one weight and measures the fit, `noise` estimates the noise level, and
`search` finds the weight with the least estimated error.
"""

from .choosing import ChoosesWeights
from .trials import Trials

__all__ = ["ChoosesWeights", "Trials"]
