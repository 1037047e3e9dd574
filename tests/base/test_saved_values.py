"""Labels and values of every type come back from a file, or cannot be saved."""

import collections
import datetime
import decimal
import fractions
import io
import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.storage.encoding import decode, encode

KEYS = {"sampling_var": "var", "area": "area"}
#: Its name is that of another zone, which has summer time.
ALWAYS_WINTER = datetime.timezone(datetime.timedelta(hours=1), "CET")
ZONES = ["dateutil/Europe/Berlin", "Asia/Kolkata", "UTC", tz.tzutc(), tz.tzoffset(None, 3600)]


def again(value):
    return decode(pickle.loads(pickle.dumps(encode(value))))


def months_in(zone):
    try:
        return pd.date_range("2015-07", periods=4, freq="MS", tz=zone)
    except AttributeError:
        return pytest.param(None, marks=pytest.mark.skip(reason=f"this pandas cannot read {zone}"))


def reloaded(results):
    results.save(file := io.BytesIO())
    return sae.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "periods",
    [
        *map(months_in, [*ZONES, ALWAYS_WINTER]),
        *(pd.period_range("2015", periods=4, freq=f) for f in ["2Y", "2Q-MAR", "6M", "2W", "6h"]),
        pd.Index([datetime.date(year, 4, 1) for year in range(2015, 2019)]),
        pd.CategoricalIndex(list("dcba"), list("dcba"), ordered=True),
        pd.CategoricalIndex(pd.interval_range(0, 4), ordered=True),
    ],
)
def test_periods(periods):
    data = sae.datasets.simulate_panel(20, 4)[0]
    data["t"] = periods[data["year"] - 2015]
    results = saf.rtfh("y ~ x", data, time="t", **KEYS).fit("reml")
    copy = reloaded(results)
    pd.testing.assert_series_equal(copy.predict(), results.predict())
    pd.testing.assert_series_equal(copy.predict(data.tail()), results.predict(data.tail()))


@pytest.mark.parametrize(
    "make",
    [
        lambda i: decimal.Decimal(i) / 10,
        lambda i: fractions.Fraction(i, 7),
        lambda i: uuid.UUID(int=i),
        lambda i: (i // 5, f"d{i % 5}"),
        lambda i: b"%d" % i,
        lambda i: pd.Timedelta(days=i),
        lambda i: 2**70 + i,
    ],
)
def test_area_labels(make):
    data = sae.datasets.simulate_areas(40, outliers=0)[0]
    results = saf.rfh("y ~ x", data.assign(area=[*map(make, range(40))]), **KEYS).fit("reml")
    pd.testing.assert_series_equal(reloaded(results).predict(), results.predict())


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(["low", "high"], ["low", "mid", "high"], ordered=True),
        pd.array([2**60 + 1, None], "Int64"),
        pd.array([True, None], "boolean"),
        pd.Index([2**60 + 1, 0.5], dtype=object),
        pd.Index(["a", None, pd.NA, pd.NaT], dtype=object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.DatetimeIndex(["1880-01-01", None], tz="Europe/Amsterdam"),
        pd.PeriodIndex(["2020", None], freq="5Y"),
    ],
)
def test_series_and_indexes_keep_their_type(values):
    series = pd.Series(values, index=values, dtype=values.dtype)
    pd.testing.assert_series_equal(again(series), series, check_exact=True)


@pytest.mark.parametrize(
    "value",
    [
        np.datetime64("2020-03"),
        np.timedelta64(5, "ns"),
        pd.Timedelta(1),
        pd.Timestamp("2020-07-01", tz=ALWAYS_WINTER),
        collections.Counter("aab"),
        decimal.Decimal("1.10").as_tuple(),
        np.ma.array([1, 2], mask=[True, False]),
        np.array([(1, 2.0)], dtype=[("a", int), ("b", float)]),
    ],
)
def test_other_values(value):
    assert type(again(value)) is type(value) and repr(again(value)) == repr(value)


def test_an_object_that_cannot_be_rebuilt_is_refused():
    class Code(frozenset):
        def __new__(cls, state, county):
            return super().__new__(cls, [state, county])

    with pytest.raises(ValueError, match="cannot be saved"):
        encode([Code(1, 2)])


def test_periods_as_format_1_wrote_them():
    zone = "tzfile('/usr/share/zoneinfo/Europe/Berlin')"
    assert decode(("timestamp", "2020-07-01T00:00:00+02:00", zone)).hour == 0
    assert decode(("period", "2015-01-01T00:00:00", "YearEnd", 12, "2A-DEC")) == pd.Period(
        "2015", "2Y"
    )
