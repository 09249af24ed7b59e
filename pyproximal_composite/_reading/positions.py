"""The positions of samples, from numbers or from dates. A date means an instant."""

import datetime
from collections.abc import Iterable
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

from .._backends.arrays import Array
from .._backends.transfer import to_numpy
from .inputs import as_array, count

_MISSING = "t holds NaT, NaN or inf, but every sample needs a position; drop those samples"
_SECONDS = {"W": 604800, "D": 86400, "h": 3600, "m": 60, "s": 1}
_FRACTIONS = ("ms", "us", "ns", "ps", "fs", "as")
_DAY = 86400
_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)


def _ticks(dates: Array) -> tuple[Array, Fraction]:
    """Return NumPy's dates or durations as integers, and the seconds that one of them lasts."""
    if np.isnat(dates).any():
        raise ValueError(_MISSING)
    unit, multiple = np.datetime_data(dates.dtype)
    if unit in ("Y", "M") and dates.dtype.kind == "M":
        return _ticks(dates.astype("datetime64[D]"))
    if unit in _FRACTIONS:
        return dates.astype(np.int64), Fraction(multiple, 1000 ** (1 + _FRACTIONS.index(unit)))
    if unit == "generic":
        return dates.astype(np.int64), Fraction(_DAY)
    if unit not in _SECONDS:
        raise ValueError("t holds durations in months or years, whose lengths vary; give dates")
    return dates.astype(np.int64), Fraction(multiple * _SECONDS[unit])


def _from_least(integers: Array) -> Array:
    """Subtract the least. As floats, large integers would lose their last digits."""
    integers = integers.astype(f"{integers.dtype.kind}8")
    # A difference that overflows has the right bits for an unsigned integer.
    return np.asarray((integers - integers.min()).view(np.uint64), float)


def _is_missing(value: object) -> bool:
    # NaT and NaN differ from themselves, and pandas' NA will not say.
    return value is None or not isinstance(same := value == value, bool | np.bool_) or not same


def _instant(date: Any) -> tuple[str, Fraction]:
    """Return the kind of one date, and its seconds from 1970."""
    if _is_missing(date):
        raise ValueError(_MISSING)
    date = date.to_timestamp() if hasattr(date, "to_timestamp") else date
    zoned = isinstance(date, datetime.datetime) and date.utcoffset() is not None
    kind = "dates with a time zone" if zoned else "dates without a time zone"
    if isinstance(date, datetime.timedelta | np.timedelta64):
        kind = "durations"
    if isinstance(date := getattr(date, "asm8", date), np.datetime64 | np.timedelta64):
        ticks, unit = _ticks(np.asarray(date))
        return kind, int(ticks) * unit
    if isinstance(date, datetime.datetime):
        date = date - _EPOCH.replace(tzinfo=datetime.UTC if zoned else None)
    elif isinstance(date, datetime.date):
        date = date - _EPOCH.date()
    if not isinstance(date, datetime.timedelta):
        raise TypeError(f"t mixes dates with values of type {type(date).__name__}")
    return kind, Fraction(date // _MICROSECOND, 10**6)


def _days_of_objects(dates: Iterable[object]) -> Array:
    kinds, seconds = zip(*map(_instant, dates), strict=True)
    if len(set(kinds)) > 1:
        raise ValueError(f"t mixes {' and '.join(sorted(set(kinds)))}, which cannot be compared")
    first = min(seconds)
    return np.array([float((second - first) / _DAY) for second in seconds])


def _is_date(value: object) -> bool:
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or hasattr(value, "to_timestamp")


def read_positions(t: Any) -> Array:
    """Return a position for each sample. Dates count in days."""
    # A tuple of one integer is the shape of a series, as in the other operators.
    t = t[0] if isinstance(t, tuple) and len(t) == 1 and isinstance(t[0], Integral) else t
    if isinstance(t, Integral) and not _is_date(t):
        return np.arange(float(count(t, "t")))
    if np.ma.is_masked(t):
        raise ValueError(_MISSING)
    if isinstance(t, list | tuple) and any(map(_is_date, t)):
        # NumPy would bring them all to the finest unit, which may overflow.
        return _days_of_objects(t)
    # As NumPy's own dates, those of pandas that have a time zone are in UTC.
    zoned = getattr(getattr(t, "dtype", None), "tz", None)
    given = np.asarray(getattr(t, "data", t), t.dtype.base) if zoned else to_numpy(t)
    if given.ndim != 1 or not given.size:
        raise ValueError(f"t must be a count or a flat array of positions, got shape {given.shape}")
    if given.dtype.kind in "Mm":
        ticks, unit = _ticks(given)
        days = unit / _DAY
        return _from_least(ticks) * float(days.numerator) / float(days.denominator)
    objects = given if given.dtype.kind == "O" else ()
    if any(map(_is_missing, objects)):
        raise ValueError(_MISSING)
    if any(map(_is_date, objects)):
        return _days_of_objects(objects)
    if given.dtype.kind in "SU" or any(isinstance(v, str) for v in objects):
        raise TypeError('t holds text; convert dates with np.array(t, "datetime64")')
    positions = _from_least(given) if given.dtype.kind in "iu" else to_numpy(as_array(t, "t"))
    if positions.dtype.kind == "c":
        raise ValueError("t must be real")
    if not np.isfinite(positions).all():
        raise ValueError(_MISSING)
    return positions.astype(float)
