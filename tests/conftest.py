import atexit
import os
import shutil
import tempfile

import numpy as np
import pytest

# Inherited by the workers, whose small matrices gain nothing from competing BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The kernels that the tests generate stay out of the user's cache, unless one was chosen.
if "PYPROXIMAL_COMPOSITE_CACHE" not in os.environ:
    os.environ["PYPROXIMAL_COMPOSITE_CACHE"] = folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


@pytest.fixture
def rng():
    return np.random.default_rng(2026)
