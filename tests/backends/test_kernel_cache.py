"""The cache of generated kernels, when it is shared, damaged, unwritable or not private."""

import os
import subprocess
import sys

import pytest
from oracles import needs_numba

pytestmark = needs_numba

SOURCE = "def kernel(x):\n    return 2 * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that gets the kernel as a new process would, and the cache's folder."""
    from pyproximal_composite._backends import generated

    def kernel():
        monkeypatch.setattr(generated, "_loaded", {})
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
    folder.chmod(0o777)
    kernel()
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_several_processes_fill_it_at_once(fresh):
    code = "from pyproximal_composite._backends.generated import compile_kernel as c\n"
    code += f"assert c({SOURCE!r}, (1.0,))(21.0) == 42"
    running = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(3)]
    assert [process.wait(200) for process in running] == [0, 0, 0]
    fresh[0]()
    assert fresh[0]().stats.cache_hits
