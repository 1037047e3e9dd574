"""Awkward but unambiguous input gives the same result as clean input, in every model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_sae as sae
from tests.cases import close
from tests.zoo import ZOO, fitted, names

every_model = pytest.mark.parametrize("name", names())
area_level = pytest.mark.parametrize("name", names(lambda s: s.area_level))


def assert_same(name, results, target=None, rtol=1e-6):
    expected, clean = fitted(name), ZOO[name].target()
    for member in ("params", "bse", "variance_params"):
        close(getattr(results, member), getattr(expected, member), rtol)
    close(
        results.predict(*(target or clean)).sort_index(),
        expected.predict(*clean).sort_index(),
        rtol,
    )


@every_model
def test_row_order_odd_index_and_extra_columns(name):
    data = ZOO[name].data().sample(frac=1, random_state=1).assign(notes=None)
    data.index = np.array(["p", "q", "r"])[np.arange(len(data)) % 3]
    before = data.copy()
    results = ZOO[name].fit(data)
    assert_same(name, results)
    close(results.variance_params_bse, fitted(name).variance_params_bse, 1e-5)
    assert results.resid.index.equals(data.index)
    close(results.fittedvalues + results.resid.to_numpy(), data[ZOO[name].response], 1e-12, 1e-12)
    if ZOO[name].area_level:
        assert list(results.predict().index.get_level_values("id")) == list(data["id"])
    pd.testing.assert_frame_equal(data, before)


@every_model
def test_column_names_with_spaces_and_accents(name):
    data = ZOO[name].data().rename(columns={"x2": "größe der Fläche", "id": "código postal"})
    results = ZOO[name].fit(data, 'x1 + Q("größe der Fläche")', area="código postal")
    assert_same(name, results, ZOO[name].target(data, "código postal"))


def as_arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def as_polars(data):
    return pytest.importorskip("polars").DataFrame(
        {name: column.tolist() for name, column in data.items()}
    )


TYPES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": as_arrow,
    "polars": as_polars,
    "object": lambda d: d.astype(object),
    "categorical": lambda d: d.assign(
        id=pd.Categorical(d["id"], np.arange(99, 0, -1)), y=d["y"].astype("category")
    ),
    "text": lambda d: d.assign(**{c: " " + d[c].map(repr) for c in ("y", "var", "poor") if c in d}),
    "float labels": lambda d: d.assign(id=d["id"] * 1.0),
}


@every_model
@pytest.mark.parametrize("kind", TYPES)
def test_column_types(name, kind):
    data = TYPES[kind](ZOO[name].data())
    assert_same(name, ZOO[name].fit(data), ZOO[name].target(data))


@every_model
def test_narrow_and_boolean_types(name):
    data = (
        ZOO[name]
        .data()
        .assign(
            x1=lambda d: d["x1"].astype("float32"),
            x2=lambda d: (100 * d["x2"] + d.index % 20).astype("int8"),
        )
    )
    narrow = data.assign(k=data["k"] == 1, g=pd.Categorical(data["g"], ["a", "unused", "b", "c"]))
    narrow[ZOO[name].response] = data["poor"] == 1 if ZOO[name].binary else data["y"]
    wide = data.astype({"x1": float, "x2": float})
    first, second = (
        ZOO[name].fit(frame, "g + k + x1 + I(x2 ** 2)").params for frame in (narrow, wide)
    )
    close(first, second)


@pytest.mark.parametrize("name", names(lambda s: not s.binary))
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (-1, 1e6)])
def test_scale_and_origin_of_y(name, scale, shift):
    data, target, expected = ZOO[name].data(), ZOO[name].target(), fitted(name)
    results = ZOO[name].fit(
        data.assign(y=scale * data["y"] + shift, var=data.get("var", 0) * scale**2)
    )
    close((results.predict(*target) - shift) / scale, expected.predict(*target))
    close(results.bse / abs(scale), expected.bse)
    powers = np.where(expected.variance_params.index.str.endswith("rho"), 0, 2)
    close(results.variance_params / float(scale) ** powers, expected.variance_params)
    close(results.variance_params_bse / float(scale) ** powers, expected.variance_params_bse, 1e-5)
    for method in ["pseudolinear", "mixture"][: 2 * ZOO[name].area_level + (name == "rbhf")]:
        close(
            results.mspe(*target, method=method) / scale**2,
            expected.mspe(*target, method=method),
            1e-5,
        )


@every_model
def test_covariates_on_very_different_scales(name):
    data = ZOO[name].data().eval("x1 = x1 * 1e-9").eval("x2 = x2 * 1e9 + 1e12")
    results = ZOO[name].fit(data)
    close(results.params[1:] * [1e-9, 1e9], fitted(name).params[1:])
    close(results.predict(*ZOO[name].target(data)), fitted(name).predict(*ZOO[name].target()))


@every_model
def test_wholly_empty_rows_are_ignored(name):
    data = ZOO[name].data()
    data = data.reindex([-1, *data.index[:9], -2, *data.index[9:], -3])
    assert_same(name, ZOO[name].fit(data), ZOO[name].target(data))
    assert "C(k)[T.1]" in ZOO[name].build(data, "C(k)").exog_names


@every_model
def test_a_missing_covariate_is_left_out_with_a_warning(name):
    data = ZOO[name].data()
    data.loc[[3, 8], "x2"] = np.nan
    with pytest.warns(sae.DataWarning, match="2 rows.*'x2'"):
        results = ZOO[name].fit(data.convert_dtypes())
    close(results.params, ZOO[name].fit(data.dropna()).params)
    assert "Rows Left Out: 2" in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="'x2'"):
        ZOO[name].build(data, missing="raise")


@every_model
def test_arrays_and_subsets_stay_aligned(name):
    specimen, data = ZOO[name], ZOO[name].data().sample(frac=1, random_state=0)
    chosen = (data["id"] != 4).to_numpy()
    expected = specimen.fit(data[chosen]).params
    for subset in (chosen, data.index[chosen], (data["id"] != 4).sort_index()):
        close(specimen.fit(data, subset=subset, area=data["id"].sort_index()).params, expected)
    part, keywords = data[chosen], dict(specimen.keywords)
    exog = sm.add_constant(part[["x1", "x2"]].to_numpy())
    keywords = {
        key: part[value].to_numpy() for key, value in keywords.items() if key != "re_formula"
    }
    keywords |= {"exog_re": exog[:, :2]} if name == "slopes_bhf" else {}
    keywords |= {"neighbors": specimen.neighbors()} if specimen.map_source else {}
    results = specimen.model(
        part[specimen.response].to_numpy(), exog, area=part["id"].to_numpy(), **keywords
    ).fit()
    assert isinstance(results.params, np.ndarray) and results.model.exog_names == [
        "const",
        "x1",
        "x2",
    ]
    close(results.params, expected)
    close(results.predict(*specimen.target()), specimen.fit(part).predict(*specimen.target()))


@every_model
def test_later_changes_to_the_frame_do_not_reach_the_model(name):
    data = ZOO[name].data()
    model = ZOO[name].build(data)
    data.loc[:, ["x1", ZOO[name].response]] = 0
    assert_same(name, model.fit())


@area_level
def test_rows_without_a_response_or_a_variance_are_unsampled(name):
    data = ZOO[name].data()
    data.loc[2, "y"], data.loc[40, "var"] = np.nan, np.nan
    with pytest.warns(sae.DataWarning, match="smooth_variances"):
        results = ZOO[name].fit(data)
    table = results.get_prediction().summary_frame()
    assert list(np.flatnonzero(~table["in_sample"])) == [2, 40] and table["rmspe"].notna().all()
    close(results.params, ZOO[name].fit(data.dropna()).params)


@area_level
@pytest.mark.parametrize("method", ["huber", "reml"])
def test_a_sampling_variance_of_zero_is_exact(name, method):
    data = ZOO[name].data()
    data.loc[[2, 40], "var"] = 0.0
    with pytest.warns(sae.DataWarning, match="zero.*smooth_variances"):
        results = ZOO[name].build(data).fit(method)
    close(results.predict().iloc[[2, 40]], data["y"][[2, 40]], 1e-10)
    close(
        results.variance_params,
        ZOO[name].build(data.assign(var=data["var"] + 1e-8)).fit(method).variance_params,
        1e-5,
    )
    for mspe in (None, "mixture"):
        close(results.mspe(mspe).iloc[[2, 40]], [0, 0], atol=1e-7)


@every_model
def test_labels_spelled_differently_in_two_sources(name):
    data = ZOO[name].data()
    results = ZOO[name].fit(data.assign(id=data["id"].map("{:05d}".format)))
    close(
        results.predict(*ZOO[name].target(data.assign(id=data["id"] * 1.0))),
        fitted(name).predict(*ZOO[name].target()),
    )


TIMES = {
    "text": lambda year: year.astype(str),
    "floats": lambda year: year * 1.0,
    "dates": lambda year: pd.to_datetime(year.astype(str) + "-06-30"),
    "uneven dates": lambda year: (
        pd.to_datetime(year.astype(str) + "-03-25") + pd.to_timedelta(year % 3 * 6, "D")
    ),
    "date objects": lambda year: pd.to_datetime(year.astype(str) + "-01-01").dt.date,
    "month ends": lambda year: year.map(
        lambda y: pd.Timestamp(2020, y - 2014, 1) + pd.offsets.MonthEnd()
    ),
    "weeks": lambda year: (
        pd.Timestamp("2020-03-02", tz="UTC") + pd.to_timedelta((year - 2015) * 7, "D")
    ),
    "periods": lambda year: year.map(lambda y: pd.Period("2019Q3") + (y - 2015)),
    "quarter text": lambda year: year.map(lambda y: str(pd.Period("2019Q3") + (y - 2015))),
    "every five years": lambda year: year * 5 - 8_100,
    "ordered": lambda year: pd.Categorical.from_codes(year - 2015, list("fedcba"), ordered=True),
}


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("name", ["rtfh", "rstfh", "logit_bhf"])
def test_forms_of_time_with_a_gap(name, kind):
    data = ZOO[name].data()
    data = (
        data.assign(year=data["period"] * 2 + 2013)
        if name == "logit_bhf"
        else data[data["year"] != 2017]
    )
    results, expected = (
        ZOO[name].fit(d, time="year") for d in (data.assign(year=TIMES[kind](data["year"])), data)
    )
    close(results.variance_params, expected.variance_params)
    assert results.random_effects.index.equals(
        pickle.loads(pickle.dumps(results)).random_effects.index
    )
