"""pylops-mpi's arrays, operators and proxes. Importing this imports MPI.

Each rank's part becomes a plain flat array, so the usual methods run on it unchanged, with a
`Space` that makes their reductions global.
"""

from .layout import open_distributed
from .space import Ranks

__all__ = ["Ranks", "open_distributed"]
