"""The standard errors of Huber fits, against the spread of the estimates over many samples."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae.formula.api as saf

# Over n normal estimates, the log of the standard deviation has the standard error
# 1 / sqrt(2 (n - 1)): 7% here. So this test sees a standard error that is off by a third, as
# from a factor lost in both the package and the dense sandwich, and nothing finer.
SAMPLES = 100
TOLERANCE = 4 / np.sqrt(2 * (SAMPLES - 1))
AREAS = 100
AREA_SD = 2
#: The share of errors that are drawn with `OUTLIER_SCALE` times the standard deviation.
OUTLIER_SHARE = 0.05
OUTLIER_SCALE = 4


def contaminated_errors(count, rng):
    scale = np.where(rng.random(count) < OUTLIER_SHARE, OUTLIER_SCALE, 1)
    return scale * rng.standard_normal(count)


@pytest.mark.parametrize(
    ("build", "rows_an_area", "keywords"),
    [(saf.rfh, 1, {"sampling_var": "var"}), (saf.rbhf, 5, {})],
    ids=["rfh", "rbhf"],
)
def test_standard_errors_match_the_spread_under_outliers(build, rows_an_area, keywords):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(AREAS), rows_an_area)
    data = pd.DataFrame({"area": area, "x": rng.normal(size=len(area)), "var": 1.0})
    estimates, standard_errors = [], []
    for _ in range(SAMPLES):
        effects = rng.normal(0, AREA_SD, AREAS)[area]
        y = data["x"] + effects + contaminated_errors(len(data), rng)
        results = build("y ~ x", data.assign(y=y), area="area", **keywords).fit()
        estimates.append(np.append(results.params, results.variance_params))
        standard_errors.append(np.append(results.bse, results.variance_params_bse))
    stated = np.sqrt(np.mean(np.square(standard_errors), axis=0))
    spread = np.std(estimates, axis=0, ddof=1)
    np.testing.assert_array_less(np.abs(np.log(stated / spread)), TOLERANCE)
