"""Compiling source that the package has written. Importing this imports Numba."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from .cache import Code, Compiled, load

# These flags allow reordering, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, object] = {
    "nogil": True,
    "fastmath": {"contract", "arcp", "reassoc", "nsz", "afn"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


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


def compile_kernel(source: str, arguments: tuple[object, ...]) -> Compiled:
    """Return the function ``kernel`` of `source`, compiled for arguments of these types."""
    names = {"sqrt": np.sqrt, "index": np.uint64, "arrays_are_distinct": arrays_are_distinct}
    return load(Code(source, names, _OPTIONS), arguments)
