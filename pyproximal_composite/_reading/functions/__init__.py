"""Reading PyProximal's operators, and the user's own, into pieces with exact proxes."""

# Importing these modules teaches the reader their classes.
from . import penalties, quadratic, sets, wrappers

__all__ = ["penalties", "quadratic", "sets", "wrappers"]
