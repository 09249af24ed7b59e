"""Checks on the arrays and numbers that users pass."""

import math
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real

import numpy as np

from .._backends.arrays import Array, Shape, Values, all_finite, is_complex, is_foreign, namespace
from .._backends.layout import Layout, UserArray
from .._backends.tensors import GradientError, from_tensor, is_tensor, is_traced
from .._backends.transfer import to_library, to_numpy
from .broadcasting import Frame


def number(value: object, name: str, *, zero: bool = False) -> float:
    """Return `value` as a finite float that is positive, or may be 0 if `zero` is set."""
    if is_tensor(value) or is_traced(value):
        value = as_array(value, name)
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        shape = f" of shape {tuple(value.shape)}" if hasattr(value, "shape") else ""
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}{shape}")
    value = float(value)
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        sign = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {value}")
    return value


def count(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def _with_masks(value: UserArray) -> UserArray:
    """Join a list that holds masked arrays into one, since NumPy would drop their masks."""
    if not isinstance(value, list | tuple) or set(map(type, value)) <= {float, int}:
        return value
    parts = list(map(_with_masks, value))
    return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else value


def as_array(value: UserArray, name: str) -> Array:
    """Return `value` as a floating array of its own library, which may share its memory."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "fc":
        return np.asarray(value)
    value = _with_masks(value)
    if isinstance(value, np.ma.MaskedArray):
        if np.ma.is_masked(value):
            raise TypeError(
                f"{name} is a masked array, whose mask would be ignored. Only y, and the data of "
                "L2, L1, Poisson and Quantile, may have masked entries"
            )
        value = np.ma.getdata(value)
    if isinstance(value, np.ndarray | np.generic | list | tuple | range | int | float | complex):
        array = np.asarray(value)
    elif is_tensor(value):
        array = from_tensor(value, name)
    elif is_traced(value):
        raise GradientError(name)
    elif is_foreign(value):
        array = value
    elif kind.__module__.startswith("pylops_mpi."):
        raise TypeError(f"{name} is distributed, so C must be an operator from pylops-mpi")
    elif hasattr(value, "to_numpy"):
        array = np.asarray(value.to_numpy())
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            # The nullable columns of pandas hold objects.
            array = np.where(value.isna().to_numpy(), np.nan, array)
            with suppress(TypeError, ValueError):
                array = array.astype(float)
    elif hasattr(value, "__dask_graph__"):
        return as_array(value.compute(), name)
    else:
        raise TypeError(
            f"{name} must be a NumPy, CuPy or JAX array, or a tensor, got "
            f"{kind.__module__}.{kind.__name__}"
        )
    if array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    if array.dtype.kind in "biu":
        return array.astype(float)
    if array.dtype.kind not in "fc":
        raise TypeError(f"{name} must hold numbers of a NumPy type, got dtype {array.dtype}")
    return array


def unmasked(value: UserArray) -> tuple[UserArray, Array | None]:
    """Return the data of `value`, and its flat mask if any entry is masked."""
    if hasattr(value, "__dask_graph__"):
        value = value.compute()
    value = _with_masks(value)
    if not isinstance(value, np.ma.MaskedArray):
        return value, None
    return np.ma.getdata(value), np.ma.getmaskarray(value).ravel() if np.ma.is_masked(
        value
    ) else None


def local_entries(value: UserArray) -> UserArray:
    """Return this process's part of a distributed parameter, and anything else as it is."""
    if hasattr(value, "distarrays"):
        return np.concatenate([local_entries(part).ravel() for part in value.distarrays])
    return getattr(value, "local_array", value)


def entries(
    value: object,
    size: int | None,
    name: str,
    *,
    infinite: bool = False,
    frame: Frame | None = None,
    padding: float = 0.0,
) -> Values:
    """Return a Python number, or a flat array of `size` entries (of any size if that is None).

    An array of another size is broadcast in `frame`. Rows that it leaves out get `padding`.
    """
    found = value if isinstance(value, float) else as_array(local_entries(value), name)
    if not isinstance(found, float):
        if size is not None and found.size not in (1, size):
            found = (frame or Frame([])).fit(found, size, name, padding)
        found = found.ravel()
    if isinstance(found, np.ndarray):
        # Single-precision parameters would round products that the certificate takes as exact.
        found = found.astype(complex if is_complex(found) else float, copy=False)
    if not isinstance(found, float) and found.size == 1:
        found = found.item()
    if isinstance(found, float):
        found, valid = float(found), found == found if infinite else math.isfinite(found)
    else:
        valid = not namespace(found).isnan(found).any() if infinite else all_finite(found)
    if not valid:
        raise ValueError(f"{name} is not finite: it holds NaN" + ("" if infinite else " or inf"))
    return found


def check_axes(value: object, shapes: list[Shape], name: str) -> None:
    """Refuse an array that is one of `shapes` transposed, which flattening would scramble."""
    if getattr(value, "ndim", 0) > 1 and hasattr(value, "shape"):
        given = [n for n in value.shape if n > 1]
        known = [[n for n in shape if n > 1] for shape in shapes]
        if given not in known and sorted(given) in map(sorted, known):
            raise ValueError(f"{name} has shape {value.shape}, with the axes of C in another order")


def anywhere(condition: Array | bool) -> bool:
    """Say whether a scalar or entrywise comparison holds at least once."""
    return condition if isinstance(condition, bool) else bool(condition.any())


def step_size(tau: object, size: int, frame: Frame | None = None) -> Values:
    """Return a positive float, or a flat array with a positive step for each entry."""
    if isinstance(tau, bool | str) or tau is None:
        raise TypeError(f"tau must be a positive number or array, got {tau!r}")
    steps = entries(tau, size, "tau", infinite=True, frame=frame)
    if isinstance(steps, complex) or is_complex(steps) or anywhere(steps <= 0):
        raise ValueError("tau must be real and positive")
    if not isinstance(steps, float) and steps.size and bool(steps.min() == steps.max()):
        steps = float(steps[0])
    return steps


def read_step(
    tau: object, layout: Layout, dims: list[Shape], missing: Array | None = None
) -> Values:
    """Return the step, which is infinite where `missing`."""
    if type(tau) is float and 0 < tau < math.inf and missing is None:
        return tau
    check_axes(tau, [*dims, layout.shape], "tau")
    steps = step_size(tau, layout.flat.size, Frame([layout.shape, *dims]))
    if missing is not None:
        steps = np.where(missing, math.inf, to_numpy(steps))
    if isinstance(steps, float):
        return steps
    return to_library(steps, namespace(layout.flat)).astype(layout.flat.real.dtype, copy=False)


def read_input(value: object, dims: list[Shape], name: str, owner: str = "C") -> Layout:
    """Check `value` against the shapes that the operators expect."""
    array = as_array(value, name)
    if array.shape not in dims:
        # A flat `dims` says nothing of the layout, so then any shape of that size will do.
        size = math.prod(dims[0])
        shaped = [shape for shape in dims if len(shape) > 1]
        if array.size != size or (array.ndim > 1 and shaped):
            expected = " or ".join(dict.fromkeys(map(str, [(size,), *shaped])))
            raise ValueError(
                f"{name} has shape {array.shape}, but {owner} expects shape {expected}"
            )
    return Layout(array)
