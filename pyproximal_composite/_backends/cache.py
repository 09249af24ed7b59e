"""The one cache of compiled code.

Importing this imports Numba. What runs is always the text in memory. Its file is there only because
Numba caches a function under the name of its file, and so that a traceback can show it.
"""

import hashlib
import os
import platform
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding
import numba
import numpy as np

Compiled = Callable[..., Any]

#: Numba's settings that change the machine code.
_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "BOUNDSCHECK", "USING_SVML")
_loaded: dict[str, Compiled] = {}
_lock = threading.Lock()


class Code(NamedTuple):
    """The `source` of a function ``kernel``, with its global `names` and Numba's `options`."""

    source: str
    names: dict[str, object]
    options: dict[str, object]
    #: Describes all in `names` that the machine code depends on.
    depends_on: str = ""


def cache_folder() -> Path:
    if chosen := os.environ.get("PYPROXIMAL_COMPOSITE_CACHE"):
        return Path(chosen).expanduser()
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(base or "~/.cache").expanduser() / "pyproximal-composite"


def _write(path: Path, content: bytes) -> None:
    """Put `content` into `path` in one step, unless it is there already."""
    with suppress(OSError):
        if path.read_bytes() == content:
            return
    handle, temporary = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _function(code: Code, name: str, path: Path | None) -> Compiled:
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(code.names)
    exec(compile(code.source, str(path or name), "exec"), vars(module))
    function: Compiled = module.kernel
    return function


class _Unsafe(PermissionError):
    pass


@cache
def _warn_of(folder: Path) -> None:
    warnings.warn(
        f"compiled code is not cached, because another user could write to {folder}. Make it yours "
        "alone (chmod 700), or name another folder in PYPROXIMAL_COMPOSITE_CACHE",
        RuntimeWarning,
        stacklevel=2,
    )


def _through_cache(code: Code, name: str, signature: tuple[object, ...]) -> Compiled:
    folder = cache_folder()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise _Unsafe
    path = folder / f"{name}.py"
    seal = folder / f"{name}.sha256"
    _write(path, code.source.encode())
    kernel = numba.njit(cache=True, **code.options)(_function(code, name, path))
    binaries = Path(kernel.stats.cache_path)

    def digest() -> bytes:
        files = sorted(binaries.glob(f"{name}.*.nb[ic]"))
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()

    # Damaged machine code would crash the process, so only files that match their seal are loaded.
    # A process that finds another half way through merely compiles for itself.
    if not seal.exists() or seal.read_bytes() != digest():
        for file in binaries.glob(f"{name}.*.nb[ic]"):
            file.unlink(missing_ok=True)
    try:
        kernel.compile(signature)
        if kernel.stats.cache_misses:
            _write(seal, digest())
    except OSError:
        # A full disk stops the writing only after the code is ready.
        if not kernel.signatures:
            raise
    kernel.disable_compile()
    compiled: Compiled = kernel
    return compiled


@cache
def _environment() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    features = ""
    with suppress(RuntimeError):
        features = llvmlite.binding.get_host_cpu_features().flatten()
    cpu = platform.machine(), llvmlite.binding.get_host_cpu_name(), features
    return repr((versions, cpu, [str(getattr(numba.config, name, "")) for name in _SETTINGS]))


def describe(options: dict[str, object]) -> str:
    """Return a text for these options that is the same in every process."""
    return repr(sorted((key, sorted(v) if isinstance(v, set) else v) for key, v in options.items()))


def load(code: Code, arguments: tuple[object, ...]) -> Compiled:
    """Return `code`, compiled for arguments of these types and for no others."""
    signature = tuple(map(numba.typeof, arguments))
    # Each set of types, versions and CPU has its own files, so that no two writers mix theirs up.
    facts = code.source, code.depends_on, describe(code.options), signature, _environment()
    name = f"kernel_{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _loaded:
            try:
                _loaded[name] = _through_cache(code, name, signature)
            except Exception as error:
                _loaded[name] = numba.njit(signature, **code.options)(_function(code, name, None))
                if isinstance(error, _Unsafe):
                    _warn_of(cache_folder())
        return _loaded[name]


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    # A child must not inherit the lock from a thread that is compiling.
    os.register_at_fork(after_in_child=_new_lock)
