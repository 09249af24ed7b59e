"""Short texts for PyProximal's and PyLops' objects, which have no `repr` that shows a problem."""

from numbers import Number

import numpy as np

from .arithmetic import Arithmetic

_PARAMETERS = (
    *("f", "ops", "ndim", "sigma", "alpha", "lower", "upper", "center", "radius", "g", "b", "Op"),
    *("dims", "axis", "kind"),
)
_LONGEST_LIST = 4


def text_of(value: object) -> str:
    name = type(value).__name__.lstrip("_")
    if isinstance(value, np.generic):
        return str(value)
    has_text = isinstance(value, Arithmetic) and type(value).__repr__ is not object.__repr__
    if value is None or isinstance(value, Number | str) or has_text:
        return repr(value)
    if isinstance(value, list | tuple):
        if len(value) > _LONGEST_LIST:
            return f"[{text_of(value[0])}, and {len(value) - 1} more]"
        inside = ", ".join(map(text_of, value))
        return f"[{inside}]" if isinstance(value, list) else f"({inside}{',' * (len(value) == 1)})"
    if hasattr(value, "matvec"):
        shown = [k for k in ("dims", "axis", "kind") if hasattr(value, k)]
        shown = shown if "kind" in shown else ["shape"]
        return call_text(name, {k: getattr(value, k, None) for k in shown})
    if hasattr(value, "shape"):
        return f"<{name} of shape {text_of(tuple(value.shape))}>"
    if hasattr(value, "prox") and type(value).__module__.startswith("pyproximal."):
        given = {k: getattr(value, k, None) for k in _PARAMETERS}
        return call_text(name, {k: v for k, v in given.items() if v is not None})
    return str(getattr(value, "__name__", name))


def call_text(name: str, arguments: dict[str, object]) -> str:
    return f"{name}({', '.join(f'{key}={text_of(value)}' for key, value in arguments.items())})"
