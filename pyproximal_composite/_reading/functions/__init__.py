"""Reading PyProximal's operators, and the user's own, into pieces with exact proxes."""

# Importing these modules teaches the reader their classes.
from . import penalties, sets, wrappers

__all__ = ["penalties", "sets", "wrappers"]
