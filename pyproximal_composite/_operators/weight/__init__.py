"""Choosing the weight from the data.

`search` finds the weight with the least score. `trials` scores a prox, for ``choose_tau``, with a
noise level from `noise`. `reconstructions` scores a minimiser, for ``choose_weight``, by what
`losses` knows of the misfit. `probes` says which data hold noise of their own.
"""

from .choosing import ChoosesWeights
from .reconstructions import WeightChoice
from .trials import Trials

__all__ = ["ChoosesWeights", "Trials", "WeightChoice"]
