"""What one kind of problem costs beside another. Each suite yields lines of text."""

import os

# The libraries read these when they are imported.
for _library in ("NUMBA", "OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ.setdefault(f"{_library}_NUM_THREADS", "1")
