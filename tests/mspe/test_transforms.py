"""An area-level MSPE on its way back from the model's scale, for every model and estimator."""

import numpy as np
import pytest

from tests.cases import close
from tests.mspe.small_models import NAMES, small_model

#: The fit to which each estimator is applied, and its options.
ESTIMATORS = {
    "analytic": ("reml", {}),
    "pseudolinear": ("huber", {}),
    "mixture": ("huber", {}),
    "bootstrap": ("huber", {"reps": 2, "rng": 0}),
}
#: Brings the standard errors on the log scale to about 0.4, where the curvature matters.
SCALE = 0.25


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("name", NAMES)
def test_under_the_log_it_is_the_lognormals_mean_squared_distance(name, method):
    small = small_model(name)
    fit_method, options = ESTIMATORS[method]
    logs = small.data.assign(y=SCALE * small.data["y"], var=SCALE**2 * small.data["var"])
    levels = logs.assign(y=np.exp(logs["y"]), var=logs["var"] * np.exp(2 * logs["y"]))

    # The same model without a transform, whose MSPE the other tests pin.
    plain = small.build(data=logs).fit(fit_method)
    centre = plain.predict()
    var = plain.mspe(method, **options)
    first_moment = np.exp(centre + var / 2)
    second_moment = np.exp(2 * centre + 2 * var)

    results = small.build(data=levels, transform="log").fit(fit_method)
    estimate = results.predict()
    expected = second_moment - 2 * estimate * first_moment + estimate**2
    close(results.mspe(method, **options), expected)
