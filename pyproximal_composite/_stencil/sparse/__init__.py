"""The taps of a sparse matrix on a grid, whatever the order and the number of its rows.

`dimensions` guesses the grid of a flat vector. `anchors` gives each group of rows a point of the
grid, and `taps` reads the coefficients from there.
"""

from .dimensions import guess_dims
from .rows import Points
from .taps import Placed, margin_for, may_be_channels, may_fill_grid, place

__all__ = [
    "Placed",
    "Points",
    "guess_dims",
    "margin_for",
    "may_be_channels",
    "may_fill_grid",
    "place",
]
