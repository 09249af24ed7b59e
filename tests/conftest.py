import atexit
import gc
import os
import shutil
import sys
import tempfile
from importlib.util import find_spec

import numpy as np
import pytest

# Inherited by the workers, whose small matrices gain nothing from competing BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Numba makes many small objects, and would spend a third of its time in the collector.
gc.set_threshold(200_000, 20, 100)
# The kernels that the tests generate stay out of the user's cache, unless one was chosen.
if "PYPROXIMAL_COMPOSITE_CACHE" not in os.environ:
    os.environ["PYPROXIMAL_COMPOSITE_CACHE"] = folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def uncompiled(monkeypatch):
    """Run what the generator writes as plain Python, which also checks every index."""
    if not find_spec("numba"):
        return
    from pyproximal_composite._backends import generated
    from pyproximal_composite._stencil import engine

    def plain(source, arguments):
        names = {"sqrt": np.sqrt, "index": int, "arrays_are_distinct": lambda: None}
        exec(source, names)
        return names["kernel"]

    monkeypatch.setattr(generated, "compile_kernel", plain)
    monkeypatch.setattr(engine, "_kernels", {})


@pytest.fixture
def without_kernels(monkeypatch):
    """Take the general path, where a kernel for each case would take minutes to compile."""
    import pyproximal_composite as package

    # These modules choose whether local terms go to a generated kernel.
    for name, module in list(sys.modules.items()):
        if name.startswith(package.__name__) and {"has_numba", "Local"} <= vars(module).keys():
            monkeypatch.setattr(module, "has_numba", bool)


@pytest.fixture(params=["uncompiled", pytest.param("compiled", marks=pytest.mark.slow)])
def compiled_or_not(request):
    """Leave the compilation of a test's own kernels to the slow tests."""
    if request.param == "uncompiled":
        request.getfixturevalue("uncompiled")
