"""A bootstrap's shortcuts against the same replicates without them."""

import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.fits import units
from statsmodels_sae.predictors.census import gridded
from tests.cases import close

SURVEY, HOUSEHOLDS = sae.datasets.simulate_villages(8, rng=1)
HOUSEHOLDS = HOUSEHOLDS.assign(line=9_000 + 300 * HOUSEHOLDS["persons"])
SURVEY = SURVEY.assign(line=9_000 + 300 * SURVEY["persons"])
WANTED = {
    "indicator": {
        "mean": "mean",
        "rate": "poverty_rate",
        "gap": "poverty_gap",
        "own": ("poverty_rate", {"poverty_line": "line"}),
        "gini": "gini",
        "share": "quintile_share",
        "low": ("quantile", {"q": 0.1}),
    },
    "poverty_line": 9_000,
}
DESIGN = {"cluster": "village", "survey_weights": "weight"}


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize(
    ("method", "transform", "design", "by"),
    [
        ("reml", "boxcox", {}, None),
        ("adaptive", "log", DESIGN, None),
        ("huber", "log", DESIGN, "region"),
    ],
)
def test_replicates_on_a_grid_are_those_of_the_units(monkeypatch, method, transform, design, by):
    model = saf.rbhf(
        "income ~ age + employed", SURVEY, area="district", transform=transform, **design
    )
    results = model.fit(method)
    details = {"cluster": "village", "weights": "persons"} if design else {}
    census = sae.Population.from_units(HOUSEHOLDS, area="district", **details)
    options = WANTED | {"by": by, "reps": 2, "rng": 0, "draws": 300}
    fast = results.bootstrap(census, **options)
    monkeypatch.setattr(gridded, "suits", lambda cells: False)
    exact = results.bootstrap(census, **options)
    for name, own in exact.items():
        gap = (fast[name].replicates - own.replicates).to_numpy()
        # What is simulated has an error of about one in the root of the draws on both sides.
        share = 0.01 if name in ("mean", "rate", "gap", "own") else 0.15
        assert np.sqrt(np.mean(gap**2)) < share * np.sqrt(own.mspe.mean()), name


@pytest.mark.filterwarnings("ignore:area_var is estimated at zero")
@pytest.mark.parametrize("method", ["reml", "huber"])
def test_a_replicate_is_near_its_exact_fit(method):
    def fit(data):
        return saf.rbhf("income ~ age + employed", data, area="district", transform="boxcox").fit(
            method
        )

    level = np.log(SURVEY["income"])
    results = fit(SURVEY.assign(income=(level - 5) ** 3))
    other = SURVEY.assign(income=(level - 5 + SURVEY["district"] / 10) ** 2.5)
    exact = fit(other)
    start = units.Start(results.solved.solution.params, results.solved.variances)
    replicate = results.solved.refit(other["income"].to_numpy(), start, np.random.default_rng(0))
    close(replicate.solution.transform.power, exact.transform_params["power"], atol=5e-4)
    close(replicate.solution.effects, exact.random_effects, 0.02, 1e-3)
