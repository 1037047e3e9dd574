"""A parameter's kind comes from its record, whatever the user's columns are called."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.zoo import ZOO


@pytest.mark.parametrize("name", ["time_varying", "area_var", "time_rho"])
def test_a_coefficient_named_like_a_variance_parameter(name):
    data = ZOO["rfh"].data().assign(falling=lambda frame: -frame["x1"])
    plain = ZOO["rfh"].fit(data, "falling")
    named = ZOO["rfh"].fit(data.rename(columns={"falling": name}), name)
    intervals = [fit.bootstrap(reps=20, rng=0).params_conf_int() for fit in (plain, named)]
    assert intervals[0].loc["falling", "upper"] < -1
    close(intervals[1], intervals[0], 0)
    close(named.model.fit(start_params=named).variance_params, plain.variance_params)


def test_an_ambiguous_start_is_refused():
    model = ZOO["rfh"].build(ZOO["rfh"].data().rename(columns={"x1": "area_var"}), "area_var")
    with pytest.warns(sae.SmallAreaWarning, match="both a coefficient and a variance"):
        model.fit(start_params={"area_var": 1.0})


def test_a_group_label_with_rho_in_it():
    rng = np.random.default_rng(1)
    first = np.arange(60) < 30
    data = pd.DataFrame({"y": np.where(first, 0.5, 2) * rng.normal(size=60), "var": 1.0})
    data["g"] = np.where(first, "neighborhood", "rural")
    with pytest.warns(sae.BoundaryWarning, match=r"\[neighborhood\] is estimated at zero"):
        saf.rfh("y ~ 1", data, sampling_var="var", variance_groups="g").fit()


def test_a_random_slope_named_like_a_keyword():
    data = ZOO["slopes_bhf"].data()
    exog = pd.DataFrame({"const": 1.0, "area": data["x1"]})
    results = sae.RandomSlopesBHF(data["y"], exog, area=data["id"], exog_re=exog).fit()
    close(results.variance_params, ZOO["slopes_bhf"].fit(terms="x1").variance_params)
