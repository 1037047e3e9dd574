"""Values by label meet the right estimates, and changes compare like with like."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.ordinary import INCOME, districts_of, records, villages


@pytest.fixture(scope="module")
def tables():
    """Predictions at three levels. Zones are numbered from 1, as districts are."""
    survey, census = villages()
    census["zone"] = (census["district"] - 1) // 4 + 1
    results = saf.rbhf(INCOME, survey, area="district").fit("reml")
    levels = {"district": None, "both": ["zone", "district"], "zone": "zone"}
    return {
        name: results.get_prediction(districts_of(census), by=by) for name, by in levels.items()
    }


def test_a_series_goes_to_the_level_of_its_name(tables):
    both = tables["both"]
    by_district = tables["district"].estimate
    close(both.prob_above(by_district), 0.5)
    close(both.prob_above(both.estimate.swaplevel()), 0.5)
    sizes = pd.Series(np.arange(1.0, 13), by_district.index)
    adjusted = sae.survey.benchmark(both, 19_000, weights=sizes)
    close(np.average(adjusted.estimate, weights=sizes), 19_000)


def test_groups_replace_the_level_of_their_name(tables):
    parity = pd.Series(np.arange(1, 13) % 2, tables["district"].estimate.index, name="odd")
    regions = tables["both"].aggregate(parity, weights=np.ones(12)).estimate
    by_district = tables["district"].estimate
    close(regions, by_district.groupby([parity, (by_district.index - 1) // 4]).mean())
    assert regions.index.names == ["odd", "zone"]


def test_labels_of_another_level_are_remarked_on(tables):
    by_district = tables["district"].estimate
    with pytest.warns(sae.DataWarning, match="goes by 'district'.*the estimates' 'zone'"):
        tables["zone"].prob_above(by_district)
    with pytest.warns(sae.DataWarning, match="goes by 'district'"):
        tables["zone"].contrast(by_district[:2])
    with pytest.warns(sae.DataWarning, match="its unnamed index"):
        tables["both"].prob_above(by_district.to_dict())


def test_a_regions_change_over_different_areas():
    panel, _ = sae.datasets.simulate_panel(20, rng=0)
    panel = panel[(panel["year"] > 2015) | (panel["area"] > 3)]
    model = saf.rtfh("y ~ x", panel, sampling_var="var", area="area", time="year")
    prediction = model.fit("reml").get_prediction()
    halves = prediction.aggregate({area: area > 10 for area in range(1, 21)})
    with pytest.warns(sae.DataWarning, match="compares different sets of areas"):
        assert list(halves.change().credible.loc[lambda ok: ~ok].index) == [(False, 2016)]
    with pytest.warns(sae.DataWarning, match="compares different sets of areas"):
        halves.aggregate().change()
    assert prediction.change().aggregate().credible.all()


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
def test_a_domains_change_where_the_census_lacks_a_period():
    data = records(n_each=60).assign(year=np.tile([1, 2], 600), zone=lambda d: d["area"] // 11)
    data = data[(data["area"] > 1) | (data["year"] > 1)]
    results = saf.logit_bhf("case ~ x", data, area="area", time="year").fit()
    population = sae.Population.from_units(pd.concat([data] * 2), area="area")
    with pytest.warns(sae.DataWarning, match="change of 0 compares"):
        results.predict(population, by="zone", change=(1, 2))
    with pytest.warns(sae.DataWarning, match=r"change of \(0, 2\) compares"):
        results.get_prediction(population, by="zone", reps=2).change()
