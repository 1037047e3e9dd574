"""Cook's distances against dense deletions, and profiles against statsmodels' MixedLM."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, special

from statsmodels_sae import diagnostics
from tests import dense
from tests.cases import close
from tests.zoo import ZOO, fitted


def cook(results, shifts):
    shifts = np.array(shifts)
    return np.diag(shifts @ np.linalg.inv(results.cov_params()) @ shifts.T) / shifts.shape[1]


def gls(x, y, v):
    left = np.linalg.solve(v, x).T
    return np.linalg.solve(left @ x, left @ y)


def deletions(x, y, v, area):
    """Return the GLS coefficients less those from the rows of all areas but one."""
    others = [area != own for own in np.unique(area)]
    return [gls(x, y, v) - gls(x[rows], y[rows], v[np.ix_(rows, rows)]) for rows in others]


def zero_weights(left, x, y, weights, area):
    """Return the root of ``left W (y - x beta)``, less that with one area's weights at zero."""

    def root(w):
        return np.linalg.solve(left * w @ x, left * w @ y)

    return [root(weights) - root(weights * (area != own)) for own in np.unique(area)]


def arrays(name, data, results):
    area = pd.factorize(data["id"])[0]
    if not ZOO[name].area_level:
        model = dense.unit_level(area)
    else:
        time = data["year"].to_numpy() if "year" in data else None
        neighbors = ZOO[name].neighbors() if ZOO[name].map_source else None
        weights = None
        if neighbors is not None:
            lists = neighbors.groupby(neighbors.columns[0])[neighbors.columns[1]].agg(list)
            weights = dense.row_standardised(lists.to_dict(), data["id"].unique())
        model, _ = dense.area_level(area, data["var"].to_numpy(), area.max() + 1, time, weights)
    v = model.v(results.variance_params.to_numpy())
    return sm.add_constant(data[["x1", "x2"]].to_numpy()), data["y"].to_numpy(), v, area


def shuffled(name):
    return ZOO[name].data().sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", ["rfh", "rtfh", "rbhf"])
def test_a_classical_fit_has_the_distances_of_deleting_each_area(name):
    data = shuffled(name)
    results = ZOO[name].build(data).fit("ml")
    distance = diagnostics.cooks_distance(results)
    assert distance.index.tolist() == data["id"].unique().tolist()
    close(distance, cook(results, deletions(*arrays(name, data, results))))


@pytest.mark.parametrize("name", ["rfh", "rsfh", "rbhf"])
def test_a_robust_fit_has_the_distances_of_zero_weights(name):
    results = fitted(name)
    x, y, v, area = arrays(name, ZOO[name].data(), results)
    z = (y - x @ results.params.to_numpy()) / np.sqrt(v.diagonal())
    shifts = zero_weights(np.linalg.solve(v, x).T, x, y, dense.psi(z) / z, area)
    close(diagnostics.cooks_distance(results), cook(results, shifts), 1e-5)


def test_schochs_fit_is_measured_on_decorrelated_rows():
    results = ZOO["rbhf"].build().fit("schoch")
    x, y, v, area = arrays("rbhf", ZOO["rbhf"].data(), results)
    root = linalg.inv(linalg.sqrtm(v))
    z = root @ (y - x @ results.params.to_numpy())
    shifts = zero_weights((root @ x).T, root @ x, root @ y, dense.psi(z) / z, area)
    close(diagnostics.cooks_distance(results), cook(results, shifts), 1e-5)


def test_an_m_quantile_fit_is_measured_by_its_median_regression():
    results = fitted("mquantile")
    data = ZOO["mquantile"].data()
    x = sm.add_constant(data[["x1", "x2"]].to_numpy())
    y = data["y"].to_numpy()
    z = (y - x @ results.params.to_numpy()) / np.sqrt(results.variance_params.iloc[0])
    shifts = zero_weights(x.T, x, y, dense.psi(z) / z, data["id"].to_numpy())
    close(diagnostics.cooks_distance(results), cook(results, shifts), 1e-5)


def test_a_logit_fit_is_measured_by_its_working_model():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(15), 30)
    cell = 3 * area + np.arange(450) % 3
    x = np.column_stack([np.ones(450), rng.standard_normal((450, 2))])
    y = rng.random(450) < special.expit(
        x[:, 1] + rng.normal(size=15)[area] + rng.normal(size=45)[cell]
    )
    data = pd.DataFrame({"id": area, "t": cell % 3, "x1": x[:, 1], "x2": x[:, 2], "poor": 1 * y})
    results = ZOO["logit_bhf"].build(data, time="t").fit("pql")

    p = results.fittedvalues.to_numpy()
    working = special.logit(p) + (y - p) / (p * (1 - p))
    area_var, time_var = results.variance_params
    v = np.diag(1 / (p * (1 - p)))
    v += area_var * (area[:, None] == area) + time_var * (cell[:, None] == cell)
    close(diagnostics.cooks_distance(results), cook(results, deletions(x, working, v, area)), 1e-5)


def test_an_area_with_a_fixed_effect_moves_nothing_else():
    data = ZOO["rfh"].data()
    data.loc[4, "y"] = np.nan
    results = ZOO["rfh"].build(data, fixed_areas=[2]).fit("ml")
    distance = diagnostics.cooks_distance(results)
    assert distance.index.tolist() == data.dropna()["id"].tolist()
    assert distance[2] < 1e-12 < distance.drop(2).min()


def test_batches_of_areas_give_the_distances_of_one_batch(monkeypatch):
    results = ZOO["rbhf"].build().fit("ml")
    monkeypatch.setattr("statsmodels_sae.solvers.deletion._BATCH_ENTRIES", 7 * 3**2)
    expected = cook(results, deletions(*arrays("rbhf", ZOO["rbhf"].data(), results)))
    close(diagnostics.cooks_distance(results), expected)


@cache
def incomes():
    data = ZOO["rbhf"].data()
    return data.assign(y=np.exp(data["y"] / data["y"].std() / 2))


def mixedlm_loglike(shift, power):
    data = incomes()
    y = data["y"].to_numpy() + shift
    model = sm.MixedLM(special.boxcox(y, power), sm.add_constant(data[["x1", "x2"]]), data["id"])
    return model.fit(reml=False).llf + (power - 1) * np.log(y).sum()


@pytest.mark.filterwarnings("ignore:The transform's parameter is at an end")
@pytest.mark.parametrize("transform", [None, "log", "boxcox"])
def test_the_profile_of_the_power_is_mixedlms(transform):
    results = ZOO["rbhf"].fit(incomes(), transform=transform)
    profile = diagnostics.transform_profile(results, values=[1, -0.5, 0])
    assert profile.index.name == "power"
    close(profile, [mixedlm_loglike(0.0, power) for power in (-0.5, 0, 1)])


@pytest.mark.filterwarnings("ignore:The transform's parameter is at an end")
def test_the_profile_of_the_shift_is_mixedlms():
    results = ZOO["rbhf"].fit(incomes(), transform="shifted_log")
    profile = diagnostics.transform_profile(results, values=[0.1, 2])
    assert profile.index.name == "shift"
    close(profile, [mixedlm_loglike(shift, 0.0) for shift in (0.1, 2)])
    with pytest.raises(ValueError, match="every response positive"):
        diagnostics.transform_profile(results, values=[-incomes()["y"].min()])


def test_the_default_profile_spans_its_maximum_and_the_fit():
    profile = diagnostics.transform_profile(ZOO["rbhf"].fit(incomes()))
    best = profile.idxmax()
    assert profile.index[-1] == 1
    assert mixedlm_loglike(0.0, profile.index[0]) < profile.max() - 4
    assert max(mixedlm_loglike(0.0, best + step) for step in (-0.02, 0.02)) < profile.max()


def test_what_has_no_profile_or_no_influence_is_refused():
    negative = ZOO["rbhf"].fit(incomes().assign(y=-incomes()["y"]))
    for results in (fitted("rfh"), fitted("logit_bhf"), negative):
        with pytest.raises(ValueError, match="needs a fit of RobustBHF"):
            diagnostics.transform_profile(results)
    with pytest.raises(ValueError, match="finite numbers"):
        diagnostics.transform_profile(negative, values=[np.nan])
    with pytest.raises(ValueError, match="no areas"):
        diagnostics.cooks_distance(fitted("median_logit"))
