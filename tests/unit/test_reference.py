"""The unit-level models against lme4, sae, MixedLM and dense solutions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import cases, close, needs_public, read

pytestmark = pytest.mark.filterwarnings("ignore:One-sided outliers")


def populations(case):
    means = read("units_population") if case["data"] == "units" else read("cornsoybean_means")
    if case["data"] != "units":
        means = means.set_axis(["id", "name", "n", "size", "CornPix", "SoyBeansPix"], axis=1)
    return sae.Population.from_means(means, area="id", size="size"), sae.Population.from_means(
        means, area="id"
    )


@pytest.mark.parametrize("case", cases(lambda name: "bhf" in name and "weighted" not in name))
def test_nested_error_case(case):
    data = read(case["data"])
    model = saf.rbhf(case["formula"], data, area=data.columns[0])
    results = model.fit(case["method"], gamma=case.get("gamma"))
    assert results.converged
    close(results.params, case["params"])
    close(
        results.variance_params[list(case["variance_params"])],
        list(case["variance_params"].values()),
    )
    others = {
        "bse": lambda: results.bse,
        "llf": lambda: results.llf,
        "random_effects": lambda: results.random_effects,
        "random_effects_closed_form": lambda: (
            model.fit("schoch", effects="closed_form").random_effects
        ),
        "estimate": lambda: results.predict(populations(case)[0]),
        "estimate_without_sizes": lambda: results.predict(populations(case)[1]),
    }
    for key in others.keys() & case.keys():
        close(others[key](), case[key])


@pytest.mark.parametrize(
    "case", cases(lambda name: name.startswith(("slopes", "logit", "bhf_weighted")))
)
def test_lme4_case(case):
    data, name = read("survey"), case["name"]
    keywords = {"area": "id", "precision_weights": "w"}
    if "logit" in name:
        model = saf.logit_bhf(
            "poor ~ x1 + x2", data, area="id", time="period" if "temporal" in name else None
        )
    elif "slopes" in name:
        model = saf.slopes_bhf(
            "y ~ x1 + x2", data, re_formula="~ x1", correlated="correlated" in name, **keywords
        )
    else:
        model = saf.rbhf("y ~ x1 + x2", data, **keywords)
    results, rtol = model.fit(name.split("_")[-1]), 1e-6 if "bhf" in name else 1e-4
    close(results.params, case["params"], rtol)
    close(results.bse, case["bse"], rtol)
    close(results.llf, case["llf"])
    variances = [entry["vcov"] for entry in case["covariances"]]
    close(results.variance_params, variances[::-1] if "temporal" in name else variances, rtol)


@pytest.mark.filterwarnings("ignore:.*ptimization failed")  # MixedLM, short of this gtol
@pytest.mark.filterwarnings("ignore:Retrying MixedLM")
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_classical_fits_agree_with_mixedlm(method):
    data = read("units")
    theirs = smf.mixedlm("y ~ x1 + x2", data, groups="id").fit(reml=method == "reml", gtol=1e-9)
    ours = saf.rbhf("y ~ x1 + x2", data, area="id").fit(method)
    close(ours.params, theirs.fe_params, 1e-5)
    close(ours.variance_params, [theirs.cov_re.iloc[0, 0], theirs.scale], 1e-4)
    close(ours.llf, theirs.llf, 1e-9)


@needs_public
@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("method", ["huber", "schoch"])
def test_corn_converges_at_any_k_and_after_any_shift(method):
    data = read("cornsoybean")
    for k in (1, 1.1, 1.2, 1.345, 1.5, 2, 3, 10, 2_000):
        fits = [
            saf.rbhf(f"I(CornHec + {shift}) ~ CornPix + SoyBeansPix", data, area="County").fit(
                method, k=k
            )
            for shift in (0, 100, -1e6)
        ]
        for fit in fits:
            assert fit.converged
            close(fit.variance_params, fits[0].variance_params)


@needs_public
def test_every_method_converges_on_skewed_incomes():
    model = saf.rbhf("income ~ C(age) + C(nat) + C(gen)", read("incomedata"), area="prov")
    for options in ({"method": m} for m in ("huber", "ml", "reml", "dpd")):
        assert model.fit(**options).converged
    assert model.fit("schoch", centering="median").converged
    with pytest.warns(sae.SmallAreaWarning, match="pulled.*method='huber'"):
        assert model.fit("schoch").converged


@needs_public
def test_poverty_rates_agree_with_ebbhf():
    # R sae 1.3, ebBHF with constant = 3600: the mean of 2,000 draws, and its standard error.
    expected = {
        42: (0.215690, 0.000758),
        5: (0.172275, 0.000499),
        34: (0.234254, 0.000707),
        44: (0.280324, 0.000703),
        40: (0.263757, 0.000721),
    }
    sample = read("incomedata").rename(columns={"prov": "domain"})
    rest = read("income_unsampled_counts")
    dummies = list(rest.columns[1:-1])
    sample = sample.assign(
        count=1, **{name: (sample[name[:-1]] == int(name[-1])) * 1 for name in dummies}
    )
    census = sae.Population.from_units([sample[rest.columns], rest], area="domain", counts="count")
    results = saf.rbhf(
        "income ~ " + " + ".join(dummies), sample, area="domain", transform="log", shift=3600
    ).fit("reml")
    rates = results.predict(census, indicator="poverty_rate", poverty_line=6477.486)[list(expected)]
    theirs, error = np.array(list(expected.values())).T
    assert (np.abs(rates - theirs) < 3 * error).all()
