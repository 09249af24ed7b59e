"""Dates mean instants, and give what plain numbers of days give."""

import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyproximal_composite import TrendFilter

pd = pytest.importorskip("pandas")

Y = np.array([0.0, 1.5, 1.7, 4.0, 3.0])
AUTUMN = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")
HOURS = np.arange(5) / 24
CENTURIES = np.array(["1700", "1800", "2000", "2100", "2250"], "datetime64[D]")
LONG = (CENTURIES - CENTURIES[0]).astype(float)
DAYS = np.array([0, 1, 3, 4, 9])

SAME = {
    "a change of the clocks": (AUTUMN, HOURS),
    "as Python's": (AUTUMN.to_pydatetime(), HOURS),
    "as a series": (pd.Series(AUTUMN), HOURS),
    "several zones": ([AUTUMN[0].tz_convert("Asia/Tokyo"), *AUTUMN[1:]], HOURS),
    "nanoseconds over centuries": (CENTURIES.astype("datetime64[ns]"), LONG),
    "timestamps over centuries": (list(pd.DatetimeIndex(CENTURIES).as_unit("ns")), LONG),
    "mixed units": ([CENTURIES[0].astype("M8[ns]"), *CENTURIES[1:]], LONG),
    "years": (CENTURIES.astype("datetime64[Y]"), LONG),
    "multiples of a unit": (DAYS.astype("m8[6h]"), DAYS / 4),
    "attoseconds": (DAYS.astype("m8[as]"), DAYS / 86400e18),
    "dates and times": (
        [dt.datetime(2024, 1, 1, 12), *(dt.date(2024, 1, 1 + k) for k in DAYS[1:])],
        [0.5, *DAYS[1:]],
    ),
    "periods": (pd.period_range("2024-01", periods=5, freq="M"), [0, 31, 60, 91, 121]),
    "extreme integers": ((DAYS - 4) * 2**60, DAYS * 2.0**60),
}


@pytest.mark.parametrize("name", SAME)
def test_dates_give_what_numbers_give(name):
    dates, days = SAME[name]
    sigma = 0.2 * (days[1] - days[0])
    expected = TrendFilter(np.array(days, float), sigma).prox(Y, 1.0)
    assert abs(expected - Y).max() > 0.01
    assert_allclose(TrendFilter(dates, sigma).prox(Y, 1.0), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("t", "cause"),
    [
        (DAYS.astype("m8[M]"), "lengths vary"),
        ([AUTUMN[0], pd.NA], "every sample needs a position"),
        ([AUTUMN[0], pd.NaT], "every sample needs a position"),
        (pd.Series([1, 2, None], dtype="Int64"), "every sample needs a position"),
        ([1.0, pd.NA, 2.0], "every sample needs a position"),
        ([AUTUMN[0], dt.date(2024, 1, 1)], "with a time zone and dates without"),
        ([dt.timedelta(1), dt.date(2024, 1, 1)], "durations"),
        ([dt.date(2024, 1, 1), 3.0], "mixes dates with values of type float"),
    ],
)
def test_dates_without_a_meaning_are_refused(t, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        TrendFilter(t)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("holder", ["index", "array", "series", "xarray"])
def test_zoned_dates_in_any_holder(holder):
    pd = pytest.importorskip("pandas")
    t = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")
    t = {"array": t.array, "series": pd.Series(t)}.get(holder, t)
    t = pytest.importorskip("xarray").DataArray(t) if holder == "xarray" else t
    assert_allclose(TrendFilter(t).prox(np.arange(5.0), 1.0), np.arange(5), atol=1e-9)
