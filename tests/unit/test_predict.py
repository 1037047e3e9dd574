"""Unit-level estimates and their errors, against literal formulas and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from scipy import special, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense
from tests.cases import close, read

pytestmark = pytest.mark.filterwarnings("ignore:One-sided")


@pytest.fixture(scope="module")
def survey():
    """Return a sample of 16 areas, and the census of 18 that it is a part of."""
    census = read("survey").query("id <= 18").reset_index(drop=True)
    return census[(census["id"] <= 16) & (census.groupby("id").cumcount() % 3 != 1)], census


def averaging(census):
    indicator = pd.get_dummies(census["id"]).to_numpy(float).T
    return indicator / indicator.sum(axis=1, keepdims=True)


def test_means_totals_unsampled_areas_and_the_bias_correction(survey):
    sample, census = survey
    results, population = (
        saf.rbhf("y ~ x1 + x2", sample, area="id").fit(),
        sae.Population.from_units(census, area="id"),
    )
    fixed = results.params["Intercept"] + census[["x1", "x2"]] @ results.params[["x1", "x2"]]
    completed = (
        sample["y"]
        .reindex(census.index)
        .fillna(fixed + census["id"].map(results.random_effects).fillna(0))
    )
    mean, size = completed.groupby(census["id"]).mean(), census.groupby("id").size()
    close(results.predict(population), mean, 1e-12)
    close(results.predict(population, indicator="total"), mean * size, 1e-12)
    close(results.mspe(population, indicator="total"), results.mspe(population) * size**2, 1e-12)
    close(results.predict(population, kind="synthetic"), fixed.groupby(census["id"]).mean(), 1e-12)

    def correction(e):
        scale = np.median(np.abs(e)) / stats.norm.ppf(0.75)
        return (1 / len(e) - 1 / size[e.name]) * (scale * dense.psi(e / scale, 2.0)).sum()

    extra = results.resid.groupby(sample["id"]).apply(correction)
    close(results.predict(population, bias_correction=2.0), mean.add(extra, fill_value=0), 1e-12)
    table = results.get_prediction(population).summary_frame()
    assert list(table["in_sample"]) == [True] * 16 + [False] * 2
    close(
        table["direct_se"][:16],
        sample.groupby("id")["y"].sem() * np.sqrt(1 - sample.groupby("id").size() / size[:16]),
    )


@pytest.mark.parametrize("bias_correction", [False, 2.0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "reml"},
        {"method": "dpd", "gamma": 0.1},
        {"method": "schoch"},
        {"method": "schoch", "centering": "median", "effects": "closed_form"},
    ],
    ids=str,
)
def test_pseudolinear_mspe_is_warnholz_2_27(survey, options, bias_correction):
    sample, census = survey
    results = saf.rbhf("y ~ x1 + x2", sample, area="id").fit(**options)
    target = {
        "population": sae.Population.from_units(census, area="id"),
        "bias_correction": bias_correction,
    }
    weights, y, x = (
        results.prediction_weights(**target).to_numpy(),
        sample["y"].to_numpy(),
        results.model.exog,
    )
    close(weights @ y, results.predict(**target), 1e-8)

    # The synthetic weights on unit covariates show the map from responses to coefficients.
    corners = pd.DataFrame({"id": np.arange(1, 20), "x1": np.eye(19)[17], "x2": np.eye(19)[18]})
    with pytest.warns(sae.DataWarning, match="in the population"):
        synthetic = results.prediction_weights(
            sae.Population.from_means(corners, area="id"), kind="synthetic"
        )
    base, *others = synthetic.to_numpy()[16:]
    a = np.array([base, *(others - base)])
    close(a @ y, results.params, 1e-8)
    z, all_x = (
        pd.get_dummies(sample["id"]).to_numpy(float),
        np.column_stack([np.ones(len(census)), census[["x1", "x2"]]]),
    )
    to_effect = inv(z.T @ z) @ z.T @ (np.eye(len(y)) - x @ a)
    phi = x @ a + z @ to_effect
    scaling = 1 - 2 * np.diag(phi) + (phi**2).sum(axis=1)
    size, n = (
        census.groupby("id").size().to_numpy()[:, None],
        np.append(z.sum(axis=0), [0, 0])[:, None],
    )
    inside = np.vstack([z.T, np.zeros((2, len(y)))])
    variance = (
        ((size * weights - inside) ** 2 + (size - n) / len(y))
        / size**2
        @ ((y - phi @ y) ** 2 / scaling)
    )
    bias = (
        weights @ phi @ y
        - averaging(census) @ all_x @ results.params
        - np.append(to_effect @ y, [0, 0])
    )
    unsampled = (n[:, 0] == 0) * results.variance_params["area_var"]
    close(
        results.mspe(method="pseudolinear", **target),
        variance + bias**2 * (not bias_correction) + unsampled,
        1e-7,
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("kind", ["nested", "fixed", "slopes"])
def test_analytic_mspe_with_its_finite_population_term(survey, kind, method):
    sample, census = survey
    keywords = {"area": "id", "precision_weights": "w"}
    x = np.column_stack([np.ones(len(census)), census[["x1", "x2"]]])
    area, weights, inside = (
        census["id"].to_numpy() - 1,
        census["w"].to_numpy(),
        census.index.isin(sample.index),
    )
    if kind == "slopes":
        model = saf.slopes_bhf("y ~ x1 + x2", sample, re_formula="~ x1", **keywords)
        whole = dense.unit_level(area, weights, x[:, :2], lambda t: np.diag(t[:2]))
    else:
        model = saf.rbhf(
            "y ~ x1 + x2", sample, fixed_areas=[2, 5] if kind == "fixed" else None, **keywords
        )
        whole = dense.unit_level(area, weights)
        if kind == "fixed":
            x, whole.z[:, [1, 4]] = np.hstack([x, whole.z[:, [1, 4]]]), 0
    results, rest = model.fit(method), averaging(census) * ~inside
    oracle = dense.Dense(whole.z[inside], lambda t: (whole.parts(t)[0], t[-1] / weights[inside]))
    theta = results.variance_params.to_numpy()
    expected, bias = dense.second_order_mspe(
        oracle, x[inside], theta, rest @ x, rest @ whole.z, method
    )
    population = sae.Population.from_units(census, area="id")
    close(results.mspe(population), expected + (theta[-1] - bias[-1]) * (rest**2 @ (1 / weights)))
    effects = oracle.parts(theta)[0] @ oracle.z.T @ inv(oracle.v(theta)) @ results.resid_marginal
    close(
        results.predict(population),
        averaging(census)[:, inside] @ sample["y"]
        + rest @ (x @ results.params + whole.z @ effects),
    )


def gini(y):
    return np.abs(y[:, :, None] - y[:, None]).mean(axis=(1, 2)) / (2 * y.mean(axis=1))


def quintile_share(y):
    fifths = np.sort(np.repeat(y, 5, axis=1)).reshape(len(y), 5, -1).sum(axis=2)
    return fifths[:, 4] / fifths[:, 0]


LINE = {"poverty_line": 14.0}
INDICATORS = [
    ({"indicator": "mean"}, lambda y: y.mean(axis=1)),
    ({"indicator": "total"}, lambda y: y.sum(axis=1)),
    ({"indicator": "poverty_rate"} | LINE, lambda y: (y < 14).mean(axis=1)),
    ({"indicator": "poverty_gap"} | LINE, lambda y: ((y < 14) * (1 - y / 14)).mean(axis=1)),
    ({"indicator": "fgt2"} | LINE, lambda y: ((y < 14) * (1 - y / 14) ** 2).mean(axis=1)),
    ({"indicator": "quantile", "q": 0.2}, lambda y: np.quantile(y, 0.2, axis=1)),
    ({"indicator": "gini"}, gini),
    ({"indicator": "quintile_share"}, quintile_share),
    ({"indicator": np.std}, lambda y: y.std(axis=1)),
]


@pytest.mark.parametrize(
    ("keywords", "inverse"),
    [
        ({}, lambda z: z),
        ({"transform": "log"}, np.exp),
        ({"transform": "shifted_log", "shift": -4.0}, lambda z: np.exp(z) + 4),
        ({"transform": "boxcox", "power": 0.4}, lambda z: special.inv_boxcox(z, 0.4)),
    ],
    ids=["none", "log", "shifted", "boxcox"],
)
def test_best_predictors_agree_with_brute_force(survey, keywords, inverse):
    sample, census = (frame.assign(y=frame["y"] + 10) for frame in survey)
    results, rng = (
        saf.rbhf("y ~ x1 + x2", sample, area="id", **keywords).fit(),
        np.random.default_rng(0),
    )
    (area_var, unit_var), draws, simulated = results.variance_params, 8_000, {}
    for area in (1, 9, 18):
        seen, rest = (
            sample[sample["id"] == area],
            census[census["id"] == area].drop(sample.index, errors="ignore"),
        )
        mean = (
            results.params["Intercept"]
            + rest[["x1", "x2"]] @ results.params[1:]
            + results.random_effects.get(area, 0)
        )
        cov = unit_var * np.eye(len(rest)) + 1 / (1 / area_var + len(seen) / unit_var)
        simulated[area] = np.hstack(
            [np.tile(seen["y"], (draws, 1)), inverse(rng.multivariate_normal(mean, cov, draws))]
        )
    population = sae.Population.from_units(census.sample(frac=1, random_state=0), area="id")
    for options, function in INDICATORS:
        estimates = results.predict(population, **options, draws=1_000, rng=0)
        for area, values in ((area, function(y)) for area, y in simulated.items()):
            exact = isinstance(options["indicator"], str) and options["indicator"][0] in "mtpf"
            error = values.std() * np.sqrt(1 / draws + (not exact) / 1_000)
            assert abs(estimates[area] - values.mean()) <= 4 * error + 1e-6, (options, area)


def test_a_census_as_units_cells_or_chunks_gives_one_result():
    sample, census = sae.datasets.simulate_survey(12)
    results = saf.rbhf("income ~ C(educ) + employed", sample, area="area", transform="log").fit()
    cells = census.groupby(["area", "educ", "employed"], as_index=False).size()
    chunks = [census.iloc[i::3] for i in range(3)]
    populations = [
        sae.Population.from_units(census, area="area"),
        sae.Population.from_units(cells, area="area", counts="size"),
        sae.Population.from_units(iter(chunks), area="area"),
        sae.Population.from_units(lambda: iter(chunks), area="area"),
    ]
    options = {"indicator": "poverty_gap", "poverty_line": 12_000}
    for population in populations[1:]:
        close(
            results.predict(population, **options),
            results.predict(populations[0], **options),
            1e-11,
        )
    with pytest.raises(ValueError, match="from_units"):
        results.predict(sae.Population.from_means(cells.drop_duplicates("area"), area="area"))
    table = results.get_prediction(
        populations[1], indicator="gini", draws=10, reps=10, rng=0
    ).summary_frame()
    assert ((table["rmspe"] > 0) & (table["rmspe"] < 0.1)).all()


def test_a_fully_sampled_population_is_known(survey):
    sample = survey[0].assign(y=survey[0]["y"] + 10)
    results, population = (
        saf.rbhf("y ~ x1 + x2", sample, area="id", transform="log").fit(),
        sae.Population.from_units(sample, area="id"),
    )
    close(
        results.predict(population, indicator="median"), sample.groupby("id")["y"].median(), 1e-12
    )
    close(results.mspe(population, reps=3, rng=0), np.zeros(16), atol=1e-20)
