"""Random frames and formulas give patsy's design, wherever it is built, from pandas or polars."""

import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.inputs.population.census import read_population
from tests.cases import close

SIZES = ["small", "medium", "large"]
PRICE = pd.Series({"a": 1.5, "b": 0.25, "c": 4.0})
WEIGHTS = np.array([0.3, 2.0, 1.1, 5.0])
KNOTS = [1.5, 2.5]
CHOSEN = {"a", "c"}
START = pd.Timestamp("2020-01-01", tz="Europe/London")

#: A formula takes at most one term of a group, so that its columns are not collinear.
TERMS = {
    "x": [
        "x",
        "np.log(x)",
        "center(x)",
        "standardize(x ** 2)",
        "bs(x, knots=KNOTS, degree=1, lower_bound=0, upper_bound=5)",
        "pd.cut(x, [0, 2, 5])",
        "np.maximum(x, 2)",
    ],
    "code": [
        "code",
        "I(code ** 2)",
        "I(code.astype(str).str[-1] == '1')",
        "C(code // 20)",
        "I(code & 1)",
        "center(code % 3)",
        "C(code.astype(str).str[0])",
    ],
    "k": ["C(k)", "C(k, Poly)", "WEIGHTS[k]", "C(k, levels=[3, 1, 0, 2])", "I(k > 1)", "k"],
    "g": [
        "g",
        "C(g, Sum)",
        "C(g, Treatment('b'))",
        "g.map(PRICE)",
        "g.isin(CHOSEN)",
        "I('a' == g)",
        "g.str.upper()",
    ],
    "size": [
        "size",
        "I(size >= 'medium')",
        "I('medium' < size)",
        "size.cat.codes",
        "C(size, Diff)",
        "I(size)",
        "size.between('medium', 'large')",
        "C(size, levels=SIZES[::-1])",
    ],
    "b": ["b", "I(~b)", "I(b & (x > 2))", "np.where(b, 'in', 'out')", "I(b * 1)"],
    "t": ["t.dt.month", "I((t - START).dt.days)", "C(t.dt.quarter)"],
    "Q": ["Q('avg.ed')", "I(Q('avg.ed') > 0.3)"],
}


def random_frame(rng, n=120):
    return pd.DataFrame(
        {
            "area": np.arange(n) % 10,
            "y": rng.normal(size=n) + 2 * np.sin(np.arange(n) % 10),
            "x": rng.uniform(0.5, 4, n),
            "code": rng.integers(10, 50, n),
            "k": rng.integers(0, 4, n),
            "g": rng.choice(list("abc"), n),
            "size": pd.Categorical(rng.choice(SIZES, n), SIZES, ordered=True),
            "b": rng.random(n) < 0.5,
            "t": pd.date_range(START, periods=12, freq="MS")[rng.integers(0, 12, n)],
            "avg.ed": (rng.integers(1, 7, n) / 10).astype("float32"),
        },
        index=rng.permutation(n) + rng.choice([0, 500]),
    )


def random_formula(rng):
    groups = rng.choice(list(TERMS), 4, replace=False)
    terms = [TERMS[group][rng.integers(len(TERMS[group]))] for group in groups]
    if "x" not in groups and rng.random() < 0.5:
        terms.append(f"x:{terms[0]}")
    return f"y ~ {rng.choice(['0', '1'], p=[0.2, 0.8])} + {' + '.join(terms)}"


def retyped(frame, rng):
    """Hold the same values in other types."""
    kinds = {
        "x": ["float64", "Float64", object],
        "code": ["int64", "int8", "uint16", "Int64", object],
        "k": ["int64", "Int8", object],
        "g": [object, "string"],
        "b": [bool, "boolean", object],
    }
    return frame.astype({name: types[rng.integers(len(types))] for name, types in kinds.items()})


@pytest.mark.parametrize("seed", range(14))
def test_the_design_is_that_of_patsy(seed):
    rng = np.random.default_rng(seed)
    sample, census, formula = random_frame(rng), random_frame(rng, 200), random_formula(rng)
    y, exog = patsy.dmatrices(formula, sample)
    (new_exog,) = patsy.build_design_matrices([exog.design_info], census)
    means = pd.DataFrame(np.asarray(new_exog)).groupby(census["area"].to_numpy()).mean()

    data = retyped(sample, rng).assign(var=0.1)
    by_area = saf.rfh(formula, data, sampling_var="var").fit("reml")
    by_unit = saf.rbhf(formula, data, area="area").fit("reml")
    for model in (by_area.model, by_unit.model):
        assert model.exog_names == exog.design_info.column_names
        close(model.exog, exog, 1e-6, 1e-9)
        close(model.endog, y[:, 0], 0)

    new = retyped(census, rng)
    if rng.random() < 0.5:  # as a file gives them
        new = new.astype({"size": object, "code": float})
    population = sae.Population.from_units([new.iloc[:7], new.iloc[7:]], area="area")
    pair = by_area, by_unit
    for areas, units in (pair, pickle.loads(pickle.dumps(pair))):
        close(areas.predict(new, kind="synthetic"), new_exog @ areas.params.to_numpy(), 1e-6, 1e-6)
        close(areas.predict(new.head(1), kind="synthetic"), new_exog[:1] @ areas.params, 1e-6, 1e-6)
        census_means = read_population(population, units.rows, means=True).exog.dense()
        close(census_means, means, 1e-6, 1e-6)
    close(
        patsy.dmatrix(copy.deepcopy(by_unit).model.data.design_info, census), new_exog, 1e-6, 1e-6
    )


def as_polars(frame):
    pl = pytest.importorskip("polars")
    columns = [
        pl.Series(name, [None if pd.isna(value) else value for value in column.tolist()])
        for name, column in frame.drop(columns="t").items()
    ]
    times = pl.Series("t", frame["t"].dt.tz_convert(None).to_numpy("datetime64[us]"))
    columns.append(times.dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/London"))
    return pl.DataFrame(columns).cast({"size": pl.Enum(SIZES), "avg.ed": pl.Float32})


@pytest.mark.filterwarnings("ignore:.*missing values:statsmodels_sae.DataWarning")
@pytest.mark.filterwarnings(
    "ignore:.*A population includes the sampled:statsmodels_sae.DataWarning"
)
@pytest.mark.parametrize("seed", range(6))
def test_polars_equals_pandas(seed):
    rng = np.random.default_rng(seed)
    sample, census, formula = random_frame(rng), random_frame(rng, 200), random_formula(rng)
    sample = sample.astype({"code": "Int64", "k": "Int64", "b": "boolean"})
    for name in ("y", "x", "code", "k", "g", "size", "b"):
        sample[name] = sample[name].mask(rng.random(len(sample)) < 0.02)

    def outcome(data, whole):
        results = saf.rbhf(formula, data, area=data["area"], subset=data["area"] != 3).fit("reml")
        return results.params, results.predict(sae.Population.from_units(whole, area=whole["area"]))

    expected = outcome(sample, census)
    for found, wanted in zip(outcome(as_polars(sample), as_polars(census)), expected, strict=True):
        pd.testing.assert_series_equal(found, wanted, rtol=1e-9)


def test_columns_of_polars_as_keywords():
    pl = pytest.importorskip("polars")
    data = sae.datasets.simulate_panel(30, 8)[0]
    months = pd.date_range("2021-01", periods=8, freq="MS")[data["year"] - 2015]
    time = pl.Series("t", months.to_numpy("datetime64[us]")).dt.replace_time_zone("Europe/London")
    frame = pl.DataFrame({name: column.to_numpy() for name, column in data.items()})
    keys = {"sampling_var": "var", "area": "area"}
    expected = saf.rtfh("y ~ x", data, time="year", **keys).fit("reml").variance_params
    for given in ("t", time):
        results = saf.rtfh("y ~ x", frame.with_columns(time), time=given, **keys).fit("reml")
        close(results.variance_params, expected)


def test_categories_of_polars_and_arrow():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data = sae.datasets.simulate_areas(60)[0][["y", "var"]].assign(g=["3", "1", "2"] * 20)
    expected = patsy.dmatrix("g", data)
    coded = pd.arrays.ArrowExtensionArray(pa.array(data["g"].tolist()).dictionary_encode())
    for frame in (data.assign(g=coded), pl.from_pandas(data).cast({"g": pl.Categorical})):
        results = saf.rfh("y ~ g", frame, sampling_var="var").fit("reml")
        assert results.model.exog_names == expected.design_info.column_names
        close(results.predict(frame, kind="synthetic"), expected @ results.params.to_numpy())
