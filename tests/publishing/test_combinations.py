"""Regions, contrasts and changes: their errors against dense covariance matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from scipy import sparse

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense, zoo
from tests.cases import close
from tests.design import drawn

AREA_MODELS = ["rfh", "rsfh", "rtfh", "rstfh"]


def area_case(name, method):
    """Return results with an unsampled row, their dense model, and ``X`` and ``Z`` of all rows."""
    specimen = zoo.ZOO[name]
    data = specimen.data().sort_values(["id", *(["year"] if "t" in name else [])])
    data.iloc[7, data.columns.get_indexer(["y", "var"])] = np.nan
    area, labels = pd.factorize(data["id"])
    weights = None
    if specimen.map_source:
        edges = specimen.neighbors()
        neighbors = edges.groupby(edges.columns[0])[edges.columns[1]].agg(set)
        weights = dense.row_standardised(neighbors, labels)
    time = data["year"].to_numpy() if "t" in name else None
    var = data["var"].fillna(np.inf).to_numpy()
    model, z = dense.area_level(area, var, len(labels), time, weights)
    x = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]])
    return specimen.build(data).fit(method), model, x, z, np.isfinite(var)


def eblup_terms(model, theta, x, z, sampled):
    """Return the matrices whose diagonals are g1 and, given the coefficients' covariance, g2."""
    g, _ = model.parts(theta)
    blup = z @ g @ model.z.T @ inv(model.v(theta))
    return (z - blup @ model.z) @ g @ z.T, x - blup @ x[sampled]


def completed(shared, mspe):
    """Give a matrix a diagonal: scaled down where it is too large, and else added to."""
    scale = np.sqrt(np.minimum(mspe / shared.diagonal(), 1))
    return scale[:, None] * shared * scale + np.diag(np.maximum(mspe - shared.diagonal(), 0))


def check_against(prediction, cov, rtol=1e-7):
    """Compare regions, changes, contrasts and a benchmark with a dense covariance matrix."""
    index = prediction.estimate.index
    areas = index.get_level_values(0)
    labels = areas.unique()
    region = pd.Series(np.arange(len(labels)) % 3, labels, name="region")
    size = pd.Series(1.0 + np.arange(len(labels)), labels)
    keys = [region[areas].to_numpy(), *([index.get_level_values(1)] if index.nlevels > 1 else [])]
    member = pd.DataFrame(np.diag(size[areas])).groupby(keys).sum().to_numpy()
    means = member / member.sum(axis=1, keepdims=True)

    def check(combined, matrix):
        close(combined.estimate, matrix @ prediction.estimate, 1e-10, 1e-12)
        close(combined.mspe, np.diag(matrix @ cov @ matrix.T), rtol)

    regions = prediction.aggregate(region, weights=size)
    check(regions, means)
    matrix = np.random.default_rng(0).normal(size=(3, len(index)))
    check(prediction.contrast(matrix), matrix)
    if index.nlevels > 1:
        for combined, before in ((prediction, np.eye(len(index))), (regions, means)):
            frame = pd.DataFrame(before, combined.estimate.index)
            check(combined.change(2), frame.groupby(level=0).diff(2).dropna().to_numpy())

    by = pd.Series(pd.factorize(pd.MultiIndex.from_arrays(keys), sort=True)[0], index)
    target = pd.Series(means @ prediction.estimate + 1e-3)
    options = {"method": "difference", "errors": "covariance", "target_se": 0.01}
    benchmarked = sae.survey.benchmark(prediction, target, weights=size, by=by, **options)
    rest = np.eye(len(index)) - means[by]
    close(benchmarked.mspe, np.diag(rest @ cov @ rest.T) + 1e-4, rtol)
    close(benchmarked.aggregate(region, weights=size).mspe, 1e-4, 1e-6)


@pytest.mark.parametrize("name", AREA_MODELS)
def test_analytic_errors(name):
    results, model, x, z, sampled = area_case(name, "reml")
    theta = results.variance_params.to_numpy()
    g1, contrast = eblup_terms(model, theta, x, z, sampled)
    vi = inv(model.v(theta))
    beta_cov = inv(x[sampled].T @ vi @ x[sampled])

    def blup(at):
        return z @ model.parts(at)[0] @ model.z.T @ inv(model.v(at))

    slopes = np.array([blup(theta + 1e-30j * e).imag / 1e-30 for e in np.eye(len(theta))])
    projection = vi - vi @ x[sampled] @ beta_cov @ x[sampled].T @ vi if "s" in name else None
    theta_cov = inv(model.information(theta, projection))
    g3 = np.einsum("kl,kin,ljn->ij", theta_cov, slopes @ model.v(theta), slopes)
    prediction = results.get_prediction()
    shared = g1 + contrast @ beta_cov @ contrast.T + 2 * g3
    check_against(prediction, completed(shared, prediction.mspe.to_numpy()))


@pytest.mark.parametrize("name", AREA_MODELS)
def test_pseudolinear_errors(name):
    results, model, _, z, _ = area_case(name, "huber")
    g, r = model.parts(results.variance_params.to_numpy())
    weights = results.prediction_weights().to_numpy()
    missed = weights @ model.z - z
    cov = missed @ g @ missed.T + weights * r @ weights.T
    check_against(results.get_prediction(mspe="pseudolinear"), cov)


@pytest.mark.parametrize("name", ["rfh", "rtfh"])
def test_posterior_errors(name):
    results, model, x, z, sampled = area_case(name, "adaptive")
    g1, contrast = eblup_terms(model, results.variance_params.to_numpy(), x, z, sampled)
    g2 = contrast @ results.cov_params().to_numpy() @ contrast.T
    moves = results.solved.posterior.moves
    own = results.get_prediction()
    left = np.maximum(own.mspe.to_numpy() - (g2 + moves.T @ moves).diagonal(), 0)
    scale = np.sqrt(np.minimum(left / g1.diagonal(), 2))
    cov = completed(scale[:, None] * g1 * scale + g2 + moves.T @ moves, own.mspe.to_numpy())
    check_against(own, cov)


@pytest.mark.parametrize("mspe", ["posterior", "mixture"])
def test_a_bias_does_not_average_out_in_a_region(mspe):
    data = zoo.ZOO["rfh"].data()
    data.loc[:4, "y"] += 12 * np.sqrt(data["var"].max())
    model = zoo.ZOO["rfh"].build(data)
    prediction = model.fit().get_prediction(kind="synthetic", mspe=mspe)
    shocked = prediction.contrast(np.where(data.index < 5, 0.2, 0.0))
    close(shocked.mspe, (shocked.estimate - shocked.direct) ** 2, 0.3)


def test_unit_level_errors():
    results = saf.rbhf("y ~ x", drawn.survey(), area="area").fit("reml")
    census, survey = drawn.census(), drawn.survey()
    area_var, unit_var = results.variance_params
    n = np.bincount(survey["area"], minlength=drawn.N_AREAS)
    size = np.bincount(census["area"])
    sample_x = np.array([n, np.bincount(survey["area"], survey["x"], drawn.N_AREAS)])
    rest_x = (np.array([size, np.bincount(census["area"], census["x"])]) - sample_x) / size
    contrast = rest_x - (1 - n / size) * sample_x * area_var / (n * area_var + unit_var)
    prediction = results.get_prediction(drawn.population())
    g2 = contrast.T @ results.cov_params().to_numpy() @ contrast
    check_against(prediction, completed(g2, prediction.mspe.to_numpy()))


def test_the_coefficients_error_is_common_to_unsampled_areas():
    # In 130 unsampled areas it is nearly all of the nation's error.
    frame = drawn.census()
    copies = [frame.assign(area=frame["area"] + 20 * j) for j in range(11)]
    census = sae.Population.from_units(pd.concat(copies), area="area")
    unsampled = (np.arange(11 * drawn.N_AREAS) >= drawn.N_AREAS) / 130
    x = np.array([1, frame.groupby("area")["x"].mean().mean()])
    for method in ("reml", "adaptive"):
        results = drawn.model("both").fit(method)
        expected = x @ results.cov_params() @ x + results.variance_params["area_var"] / 130
        rtol = 0.01 if method == "reml" else 0.3  # the posterior averages over the variances
        close(results.get_prediction(census).contrast(unsampled).mspe, expected, rtol)


@pytest.mark.parametrize("name", zoo.names())
def test_a_bootstrap_gives_its_replicates(name):
    results, target = zoo.fitted(name), zoo.ZOO[name].target()
    bootstrap = results.bootstrap(*target, reps=4, rng=0)
    errors = bootstrap.replicates.to_numpy()
    close((errors**2).mean(axis=0), bootstrap.mspe, 1e-12)
    prediction = results.get_prediction(*target, mspe=bootstrap)
    assert prediction.replicates.equals(bootstrap.replicates.reset_index(drop=True))
    check_against(prediction, errors.T @ errors / 4)
    nation = prediction.contrast(np.ones(errors.shape[1]))
    ends = nation.estimate.item() - np.quantile(errors.sum(axis=1), [0.75, 0.25], method="weibull")
    close(nation.conf_int(0.5).iloc[0], ends)


def test_a_logit_change_is_that_of_predict():
    data = drawn.survey().assign(year=lambda d: 2020 + 2 * (d["village"] % 2))
    results = saf.logit_bhf("poor ~ x", data, area="area", time="year").fit()
    census = drawn.population()
    expected = results.get_prediction(census, change=(2020, 2022))
    change = results.get_prediction(census).change()
    close(change.estimate, expected.estimate)
    close(change.mspe, expected.mspe, 1e-5)
    close(change.aggregate().mspe, expected.aggregate().mspe, 1e-5)


def test_a_transform_is_combined_on_the_original_scale():
    data = zoo.ZOO["rtfh"].data()
    level = np.exp(data["y"] / 10)
    on_logs = zoo.ZOO["rtfh"].build(data.assign(y=data["y"] / 10, var=data["var"] / 100))
    frame = data.assign(y=level, var=data["var"] / 100 * level**2)
    prediction = (
        zoo.ZOO["rtfh"].build(frame, transform="log").fit().get_prediction(mspe="pseudolinear")
    )
    logs = on_logs.fit().get_prediction(mspe="pseudolinear")
    scale = np.sqrt(prediction.mspe / logs.mspe).to_numpy()
    weights = np.linspace(0, 1, len(scale))
    close(prediction.contrast(weights).estimate, weights @ prediction.estimate)
    close(prediction.contrast(weights).mspe, logs.contrast(weights * scale).mspe)


def test_groups_weights_and_contrasts_go_by_label():
    results = drawn.model("weights").fit("reml")
    census = drawn.census()
    means = results.get_prediction(drawn.population(weights="persons"))
    totals = results.get_prediction(drawn.population(weights="persons"), indicator="total")
    region = {area: "south" if area < 5 else "north" for area in range(12, -1, -1)}
    persons = census.groupby(census["area"].map(region))["persons"].sum()
    assert means.aggregate(region).estimate.index.tolist() == ["north", "south"]
    close(means.aggregate(region).estimate, totals.aggregate(region).estimate / persons)
    close(means.aggregate(region).mspe, totals.aggregate(region).mspe / persons**2)
    close(means.aggregate(region).aggregate().mspe, means.aggregate().mspe)
    assert means.aggregate(region).direct.notna().all()

    row = np.eye(13)[7] - np.eye(13)[2]
    expected = means.contrast(row).summary_frame()
    for form in ({7: 1, 2: -1}, pd.DataFrame({2: [-1], 7: [1]}), sparse.csr_array(row[None])):
        close(means.contrast(form).summary_frame(), expected)
    close(pickle.loads(pickle.dumps(means)).contrast(row).mspe, expected["rmspe"] ** 2)


def test_a_panel_is_aggregated_by_its_levels():
    prediction = zoo.fitted("rtfh").get_prediction()
    for level in ("id", "year"):
        close(prediction.aggregate(level).estimate, prediction.estimate.groupby(level).mean())
    close(prediction.aggregate("year").change().mspe, prediction.change().aggregate().mspe)
    with pytest.raises(ValueError, match="with `time=`"):
        prediction.aggregate("id").change()
    with pytest.raises(ValueError, match="40 periods apart"):
        prediction.change(40)


def test_what_cannot_be_combined_is_refused():
    results = drawn.model("weights").fit("reml")
    census = drawn.population()
    gini = results.get_prediction(census, indicator="gini", draws=2, reps=2)
    with pytest.raises(ValueError, match="by="):
        gini.aggregate()
    assert gini.contrast({0: 1, 1: -1}).mspe.item() > 0
    with pytest.raises(ValueError, match="covariances"):
        results.get_prediction(census, mspe=results.mspe(census)).aggregate()
    prediction = results.get_prediction(census)
    for call, message in [
        (lambda: prediction.aggregate({0: "a"}), "groups"),
        (lambda: prediction.aggregate(weights=np.zeros(13)), "add up to zero"),
        (lambda: prediction.aggregate(weights=-np.ones(13)), "negative"),
        (lambda: prediction.contrast(np.ones(5)), "a column for each"),
        (lambda: prediction.contrast({99: 1}), "99"),
        (lambda: prediction.contrast({1: np.nan}), "missing"),
        (
            lambda: results.get_prediction(census, indicator="total").aggregate(
                weights=np.ones(13)
            ),
            "no weights",
        ),
        (
            lambda: sae.survey.benchmark(prediction, "survey", target_se=1),
            "takes no target_se",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
