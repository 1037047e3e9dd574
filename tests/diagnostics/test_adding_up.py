"""Every summary and report says whether the estimates add up to what the sample says."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.diagnostics import check_totals
from tests.adaptive.samples import (
    area_model,
    census,
    direct_estimates,
    means_of,
    sample_of,
    unit_model,
)
from tests.cases import close

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")


def text_of(results):
    return " ".join(str(results.summary()).split())


@pytest.fixture(scope="module")
def units():
    return census(np.random.default_rng(1))


def test_a_pulled_total_is_named_with_its_size_and_remedy(units, tmp_path):
    sample = sample_of(units)
    results = unit_model(sample).fit()
    [row] = check_totals(results).itertuples()
    close([row.model, row.sample], [results.fittedvalues.mean(), sample["y"].mean()])
    close(row.se, results.resid.std(ddof=0) / np.sqrt(len(sample)))
    assert not row.adds_up

    shortfall = f"{1 - row.model / row.sample:.1%}"
    for part in ("Adds Up: NO", shortfall, "below the sample's", "fit('adaptive')"):
        assert part in text_of(results)
    assert shortfall in results.get_prediction(means_of(units)).notes[0]
    pytest.importorskip("matplotlib")
    sae.report.write_html(results, tmp_path / "page.html", prediction=means_of(units))
    assert shortfall in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_remedy_works(units):
    results = unit_model(sample_of(units)).fit("adaptive")
    assert "Adds Up: yes" in text_of(results)
    assert results.get_prediction(means_of(units)).notes == []


def test_variances_that_follow_the_estimates_are_blamed():
    rng = np.random.default_rng(0)
    values = rng.lognormal(0, 1, (200, 6)) + rng.normal(0, 0.2, (200, 1))
    table = pd.DataFrame({"y": values.mean(1), "var": values.var(1, ddof=1) / 6, "n": 6})
    table["x"] = rng.normal(size=200)
    results = area_model(table).fit("reml")
    [row] = check_totals(results).itertuples()
    close([row.model, row.sample], [results.predict().mean(), table["y"].mean()])
    close(row.se, np.sqrt(table["var"].sum()) / 200)
    assert "survey.smooth_variances" in text_of(results)
    assert check_totals(area_model(table.assign(var=table["var"].mean())).fit("reml"))[
        "adds_up"
    ].all()


def test_a_poverty_rate_far_from_the_samples_is_caught():
    rng = np.random.default_rng(0)
    units = census(rng, areas=60)
    units["y"] = np.exp(units["x"] / 5 + rng.standard_t(2.5, len(units)).clip(-15, 4) / 3)
    results = unit_model(sample_of(units), transform="log").fit("reml")
    assert "distribution='empirical'" in text_of(results)

    population = sae.Population.from_units(units, area="area")
    options = {"indicator": "poverty_rate", "poverty_line": units["y"].quantile(0.2), "reps": 2}
    options["mspe"] = "bootstrap"
    [note] = results.get_prediction(population, rng=0, **options).notes
    assert "the share below" in note
    assert not results.get_prediction(population, distribution="empirical", **options).notes


def test_clean_data_seldom_raise_it():
    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        sample = sample_of(census(rng, skewed=False))
        table = direct_estimates(rng)
        table["var"] *= rng.lognormal(0, 1, len(table))
        table["y"] = rng.normal(table["truth"], np.sqrt(table["var"]))
        models = [
            area_model(table),
            unit_model(sample),
            unit_model(sample.assign(y=np.exp(sample["y"] / 2)), transform="log"),
            saf.logit_bhf("I(y > 11) ~ x", sample, area="area"),
        ]
        found.append([check_totals(model.fit(tol=1e-4))["adds_up"].all() for model in models])
    assert np.mean(found, axis=0).min() >= 0.95
