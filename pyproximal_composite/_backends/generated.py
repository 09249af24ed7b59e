"""Compiling source that the package has written, and keeping the result on disk.

Importing this imports Numba. What runs is always the text in memory. Its file is there only because
Numba caches a function under the name of its file, and so that a traceback can show it.
"""

import hashlib
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

Compiled = Callable[..., Any]

# These flags allow reordering, but NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract", "arcp", "reassoc", "nsz", "afn"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_loaded: dict[str, Compiled] = {}
_lock = threading.Lock()


@intrinsic  # type: ignore[untyped-decorator]
def arrays_are_distinct(context: Any) -> Any:
    """Promise the compiler that no array which the caller writes to overlaps another argument.

    It would otherwise test each pair before a loop, and leave a loop with many pairs unvectorised.
    """

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for argument in builder.function.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return numba.void(), mark


def cache_folder() -> Path:
    if chosen := os.environ.get("PYPROXIMAL_COMPOSITE_CACHE"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "pyproximal-composite"


def _write(path: Path, content: bytes) -> None:
    """Put `content` into `path` in one step, unless it is there already."""
    with suppress(OSError):
        if path.read_bytes() == content:
            return
    handle, temporary = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(content)
    os.replace(temporary, path)


def _function(source: str, name: str, path: Path | None) -> Compiled:
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(sqrt=np.sqrt, index=np.uint64, arrays_are_distinct=arrays_are_distinct)
    exec(compile(source, str(path or name), "exec"), vars(module))
    function: Compiled = module.kernel
    return function


def _through_cache(source: str, name: str, signature: tuple[object, ...]) -> Compiled:
    folder = cache_folder()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise PermissionError("another user could put code into the cache")
    path = folder / f"{name}.py"
    seal = folder / f"{name}.sha256"
    _write(path, source.encode())
    kernel = numba.njit(cache=True, **_OPTIONS)(_function(source, name, path))
    binaries = Path(kernel.stats.cache_path)

    def digest() -> bytes:
        files = sorted(binaries.glob(f"{name}.*.nb[ic]"))
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()

    # Damaged machine code would crash the process, so only files that match their seal are loaded.
    # A process that finds another half way through merely compiles for itself.
    if not seal.exists() or seal.read_bytes() != digest():
        for file in binaries.glob(f"{name}.*.nb[ic]"):
            file.unlink(missing_ok=True)
    kernel.compile(signature)
    if kernel.stats.cache_misses:
        with suppress(OSError):
            _write(seal, digest())
    compiled: Compiled = kernel
    return compiled


def compile_kernel(source: str, arguments: tuple[object, ...]) -> Compiled:
    """Return the function ``kernel`` of `source`, compiled for arguments of these types."""
    signature = tuple(map(numba.typeof, arguments))
    # Each set of types and of versions has its own files, so that no two writers mix theirs up.
    versions = sys.version, numba.__version__, np.__version__, platform.machine()
    options = sorted((key, sorted(v) if isinstance(v, set) else v) for key, v in _OPTIONS.items())
    key = hashlib.sha256(repr((source, signature, versions, options)).encode()).hexdigest()
    name = f"kernel_{key[:32]}"
    with _lock:
        if name not in _loaded:
            try:
                _loaded[name] = _through_cache(source, name, signature)
            except Exception:
                _loaded[name] = numba.njit(signature, **_OPTIONS)(_function(source, name, None))
        return _loaded[name]


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    # A child must not inherit the lock from a thread that is compiling.
    os.register_at_fork(after_in_child=_new_lock)
