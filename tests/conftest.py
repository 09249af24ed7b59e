import os

import numpy as np
import pytest

# Inherited by the workers, whose small matrices gain nothing from competing BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def rng():
    return np.random.default_rng(2026)
