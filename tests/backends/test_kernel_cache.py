"""The cache of compiled code, when it is shared, damaged, unwritable or not private."""

import os
import subprocess
import sys

import pytest
from oracles import needs_numba

pytestmark = needs_numba

SOURCE = "def kernel(x):\n    return 2 * x\n"
DOUBLING = f"""
from pyproximal_composite._backends.generated import compile_kernel
assert compile_kernel({SOURCE!r}, (1.0,))(21.0) == 42
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that gets the kernel as a new process would, and the cache's folder."""
    from pyproximal_composite._backends import cache, generated

    def kernel():
        monkeypatch.setattr(cache, "_loaded", {})
        compiled = generated.compile_kernel(SOURCE, (1.0,))
        assert compiled(21.0) == 42
        return compiled

    monkeypatch.setenv("PYPROXIMAL_COMPOSITE_CACHE", str(tmp_path / "cache"))
    return kernel, tmp_path / "cache"


def test_a_kernel_is_compiled_once_into_a_private_folder(fresh):
    kernel, folder = fresh
    assert not kernel().stats.cache_hits
    assert kernel().stats.cache_hits
    assert os.name != "posix" or folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("pattern", ["*.py", "*.nbi", "*.nbc", "*.sha256"])
def test_a_damaged_file_is_replaced(fresh, pattern):
    kernel, folder = fresh
    kernel()
    [path] = folder.rglob(pattern)
    path.write_bytes(path.read_bytes()[:-9] + b"3 * x    ")
    assert pattern == "*.py" or not kernel().stats.cache_hits
    kernel()
    assert kernel().stats.cache_hits


def test_a_cache_that_cannot_be_written(fresh):
    kernel, folder = fresh
    folder.write_text("a file is in the way")
    kernel()
    assert not kernel().stats.cache_hits


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_may_write_to_is_not_used(fresh):
    kernel, folder = fresh
    folder.mkdir()
    folder.chmod(0o775)
    with pytest.warns(RuntimeWarning, match="another user could write") as seen:
        [kernel(), kernel()]
    assert len(seen) == 1
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_several_processes_fill_it_at_once(fresh):
    running = [subprocess.Popen([sys.executable, "-c", DOUBLING]) for _ in range(3)]
    assert [process.wait(200) for process in running] == [0, 0, 0]
    fresh[0]()
    assert fresh[0]().stats.cache_hits


def test_a_tilde_means_the_home_folder(fresh, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.setenv("PYPROXIMAL_COMPOSITE_CACHE", "~/kernels")
    fresh[0]()
    assert list((tmp_path / "kernels").glob("*.py"))


def scaled_by(factor):
    from pyproximal_composite._backends.handwritten import compiled

    return compiled()(lambda x: factor * x)


def test_handwritten_loops_share_it_and_keep_their_closures_and_types_apart(fresh):
    twice = scaled_by(2)
    assert (twice(21), twice(0.25), scaled_by(3)(21)) == (42, 0.5, 63)
    assert len(list(fresh[1].rglob("*.nbc"))) == 3


SERIES = """
import numpy as np
from pyproximal_composite import TotalVariation
x = TotalVariation(2, 0.1).prox(np.array([0.0, 1.0]), 1.0)
assert abs(x - [0.1, 0.9]).max() < 1e-12
"""


def run(code, **variables):
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_and_then_a_truncated_file(fresh):
    run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))\n" + DOUBLING)
    assert not list(fresh[1].rglob("*.nbc"))
    run(DOUBLING)
    files = list(fresh[1].rglob("*.nb[ic]"))
    assert files
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
    run(DOUBLING)
    assert all(path.stat().st_size > 100 for path in files)


@pytest.mark.slow
def test_each_cpu_has_its_own_files(fresh):
    run(DOUBLING)
    run(DOUBLING, NUMBA_CPU_NAME="generic")
    assert len(list(fresh[1].glob("*.py"))) == 2


@pytest.mark.slow
def test_without_the_jit_it_is_as_without_numba():
    check = "assert TotalVariation((9, 9), 0.1).solve(np.eye(9), 1.0).method != 'fused'"
    run(SERIES + check, NUMBA_DISABLE_JIT="1")
