"""The value of the area-level bootstrap, against a simulation from the dense model."""

import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense
from tests.mspe.monte_carlo import (
    FIT_TOL,
    Simulation,
    all_params,
    assert_same_mspe,
    assert_same_params,
)

# A class has 120 rows. Were their errors independent, two runs of 30 replicates would differ by
# sqrt(2 * 2 / (120 * 30)) = 3.3% in the standard deviation; the comparison measures the real one.
REPS = 30
ROWS = 360
YEARS = 4
#: The sampling variance of each class of rows.
SAMPLING_VAR = {"precise": 0.5, "noisy": 4.0, "unsampled": np.nan}
TRUTH = {
    "rfh": [2.0],
    "rsfh": [2.0, 0.6],
    "rtfh": [2.0, 2.0, 0.4],
    "rstfh": [2.0, 0.6, 2.0, 0.4],
}


class Study:
    """A design of rows, on which samples are drawn and the model `name` is fitted."""

    def __init__(self, name, rng):
        self.formula_api = getattr(saf, name)
        self.keywords = {"sampling_var": "var", "area": "area"}
        time = weights = None
        if name in ("rtfh", "rstfh"):
            data, neighbors = sae.datasets.simulate_panel(ROWS // YEARS, YEARS)
            time = data["year"].to_numpy()
            self.keywords["time"] = "year"
        else:
            data, neighbors = sae.datasets.simulate_areas(ROWS)
        if name in ("rsfh", "rstfh"):
            weights = dense.row_standardised(neighbors, list(neighbors))
            self.keywords["neighbors"] = neighbors
        self.classes = rng.permutation(np.resize(list(SAMPLING_VAR), ROWS))
        self.data = data.assign(var=[SAMPLING_VAR[name] for name in self.classes])
        area = data["area"].to_numpy() - 1
        var = self.data["var"].to_numpy()
        self.oracle, self.z = dense.area_level(area, var, len(neighbors), time, weights)

    def true_values(self, params, count, rng):
        """Draw `count` sets of true values, given the coefficients and variance parameters."""
        intercept, slope, *theta = params
        root = np.linalg.cholesky(self.oracle.parts(theta)[0])
        effects = rng.standard_normal((count, len(root))) @ root.T
        return intercept + slope * self.data["x"].to_numpy() + effects @ self.z.T

    def survey_and_fit(self, truth, rng):
        y = truth + np.sqrt(self.data["var"]) * rng.standard_normal(ROWS)
        return self.formula_api("y ~ x", self.data.assign(y=y), **self.keywords).fit(tol=FIT_TOL)


# A refit may end at a boundary. It counts, here as in the bootstrap.
@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("name", TRUTH)
def test_it_is_the_error_of_the_robust_estimates_under_the_fitted_model(name):
    rng = np.random.default_rng(0)
    study = Study(name, rng)
    (truth,) = study.true_values([50, 5, *TRUTH[name]], 1, rng)
    results = study.survey_and_fit(truth, rng)

    errors, params = [], []
    for truth in study.true_values(all_params(results), REPS, rng):
        refit = study.survey_and_fit(truth, rng)
        errors.append(refit.predict().to_numpy() - truth)
        params.append(all_params(refit))
    simulation = Simulation(np.array(errors), np.array(params))

    bootstrap = results.bootstrap(reps=REPS, rng=1)
    assert_same_mspe(bootstrap, simulation, study.classes)
    assert_same_params(bootstrap, simulation)
