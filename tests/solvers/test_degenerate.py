"""Degenerate but ordinary data: zeros and ties, skewed covariates, variances at exactly zero."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.robust.norms import HuberT, MQuantileNorm, TukeyBiweight
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

ignore_boundaries = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")


def plots(seed, zeros=0.8):
    """Return 30 areas of 20 skewed responses, about the given share of them zero."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"area": np.repeat(range(30), 20), "x": rng.normal(size=600)})
    level = 4.5 + 0.4 * frame.x + rng.normal(0, 0.3, 30)[frame.area] + rng.normal(0, 0.5, 600)
    return frame.assign(y=np.exp(level) * (rng.random(600) > zeros))


def nested(frame, **keywords):
    return saf.rbhf("y ~ x", frame, area="area", **keywords)


def slopes(frame, correlated):
    return saf.slopes_bhf("y ~ x", frame, area="area", re_formula="1 + x", correlated=correlated)


def mquantile(frame):
    return saf.mquantile("y ~ x", frame, area="area")


# lme4 1.1.31: lmer(y ~ x + (1 | area)), with bobyqa and rhoend = 1e-12.
@ignore_boundaries
@pytest.mark.parametrize(
    ("seed", "zeros", "method", "expected"),
    [
        (0, 0.6, "reml", [41.8229493, 17.9808148, 399.4473039, 5395.2530995]),
        (1, 0.8, "reml", [24.25563884, 9.49587199, 41.11076492, 4369.29187478]),
        (1, 0.8, "ml", [24.25634895, 9.51205626, 32.52795768, 4361.89269804]),
        (93, 0.8, "reml", [17.7466429, 7.09599644, 0, 2428.14615]),
        (93, 0.8, "ml", [17.74664288, 7.09599644, 0, 2420.05232515]),
        (2, 0.95, "reml", [6.46936930, 3.11129718, 28.56999642, 1326.87373937]),
        (2, 0.95, "ml", [6.46912852, 3.10720758, 25.42994784, 1324.61165945]),
    ],
)
def test_classical_fits_with_many_zeros(seed, zeros, method, expected):
    results = nested(plots(seed, zeros)).fit(method)
    np.testing.assert_allclose([*results.params, *results.variance_params], expected, rtol=1e-5)


def test_random_slopes_with_many_zeros():
    expected = [41.04527711, 5.57273513, 4364.51596437]  # lme4: y ~ x + (x || area)
    results = slopes(plots(1), correlated=False).fit("reml")
    np.testing.assert_allclose(results.variance_params, expected, rtol=1e-4)


@pytest.mark.parametrize("keywords", [{"k": np.inf}, {"method": "dpd", "gamma": 0}])
def test_the_likelihood_under_another_name(keywords):
    results = nested(plots(1)).fit(**keywords)
    np.testing.assert_allclose(results.variance_params, [32.52795768, 4361.89269804], rtol=1e-5)


@ignore_boundaries
@pytest.mark.parametrize("zeros", [0.7, 0.8, 0.9, 0.99])
def test_classical_fits_converge_at_any_share(zeros):
    for seed in range(10):
        assert nested(plots(seed, zeros)).fit("reml").converged
    assert slopes(plots(0, zeros), correlated=True).fit("ml").converged
    assert nested(plots(0, zeros), transform="shifted_log").fit("reml").converged


ROBUST_FITS = {
    "huber": lambda frame: nested(frame).fit(),
    "median centering": lambda frame: nested(frame).fit("schoch", centering="median"),
    "dpd": lambda frame: nested(frame).fit("dpd", gamma=0.3),
    "dpd auto": lambda frame: nested(frame).fit("dpd"),
    "tukey": lambda frame: nested(frame).fit(M=TukeyBiweight()),
    "log": lambda frame: nested(frame, transform="log", shift=1).fit(),
    "slopes": lambda frame: slopes(frame, correlated=True).fit(),
    "mquantile": lambda frame: mquantile(frame).fit(),
}


@pytest.mark.parametrize("name", ROBUST_FITS)
def test_a_collapse_stops_and_names_the_ties(name):
    frame = plots(2, 0.85)
    words = f"collapses.*{(frame.y == 0).mean():.0%} of the responses are tied.*reml"
    with pytest.warns(ConvergenceWarning, match=words) as caught:
        results = ROBUST_FITS[name](frame)
    assert len(caught) == 1
    assert not results.converged
    assert results.fit_history["iteration"] <= 30
    assert results.bse.isna().all()
    results.save(file := io.BytesIO())
    file.seek(0)
    assert "collapses" in str(sae.load(file).summary())


@pytest.mark.parametrize("factor", [1e-8, -1e8])
def test_ties_at_any_value_and_scale(factor):
    frame = plots(1)
    with pytest.warns(ConvergenceWarning, match="collapses.*tied"):
        nested(frame.assign(y=factor * (frame.y + 500))).fit()


def test_responses_that_copy_a_covariate():
    frame = plots(0)
    with pytest.warns(ConvergenceWarning, match="collapses.*copied from a covariate"):
        nested(frame.assign(y=frame.y + 30 * frame.x)).fit()


def test_schochs_fit_explodes_on_ties():
    with pytest.warns(ConvergenceWarning, match="run away.*tied"):
        results = nested(plots(1)).fit("schoch")
    assert results.fit_history["iteration"] <= 30
    assert "tied" in str(results.summary())


@ignore_boundaries
def test_a_fit_that_is_cut_short_names_the_ties():
    with pytest.warns(ConvergenceWarning, match="after 5 iterations.*tied"):
        nested(plots(1)).fit(maxiter=5)


@ignore_boundaries
def test_a_small_scale_beside_outliers_is_no_collapse():
    rng = np.random.default_rng(1)  # the frame's own seed would repeat x
    frame = plots(0, zeros=0.95)
    frame["y"] += 30 * frame.x + rng.normal(0, 1e-4, 600)
    unit_var = nested(frame).fit().variance_params["unit_var"]
    assert 1e-8 < unit_var < 2e-8


@pytest.mark.parametrize("name", ["huber", "mquantile"])
def test_no_bootstrap_of_a_collapsed_fit(name):
    frame = plots(1)
    population = sae.Population.from_units(frame, area="area")
    with pytest.warns(ConvergenceWarning):
        results = ROBUST_FITS[name](frame)
    with pytest.raises(ValueError, match=r"collapses.*tied"):
        results.bootstrap(population, reps=2, rng=0)


# Reweighting alone crawls under the first two seeds, and cycles under the last.
@pytest.mark.parametrize("seed", [5, 18, 29])
def test_mquantile_on_a_skewed_covariate(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(7, 1.3, 299).round()
    y = (x**0.8 / 60 * rng.lognormal(0, 0.9, 299)).round()
    results = mquantile(pd.DataFrame({"area": np.repeat(range(23), 13), "x": x, "y": y})).fit()
    assert results.converged
    for order, (intercept, slope) in zip(
        results.area_quantiles, results.area_params.to_numpy(), strict=True
    ):
        resid = y - intercept - slope * x
        z = resid * 0.6744897501960817 / np.median(np.abs(resid))
        psi = np.where(z > 0, order, 1 - order) * z.clip(-1.345, 1.345)
        np.testing.assert_allclose([psi.mean(), psi @ x / x.sum()], 0, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_variance_of_exactly_zero_leaves_no_residue(seed):
    """In a balanced layout REML's area_var is (mean square between - within) / n, here zero."""
    y = np.random.default_rng(seed).normal(size=(20, 5))
    means = y.mean(axis=1, keepdims=True)
    within = y.var(axis=1, ddof=1).mean()
    y += means * (np.sqrt(within / 5) / means.std(ddof=1) - 1)
    frame = pd.DataFrame({"y": y.ravel(), "area": np.repeat(range(20), 5)})
    with pytest.warns(sae.BoundaryWarning, match="area_var is estimated at zero"):
        results = saf.rbhf("y ~ 1", frame, area="area").fit("reml")
    np.testing.assert_allclose(results.variance_params, [0, within], rtol=1e-7)

    # Fay and Herriot's model, with equal sampling variances that explain all the variation.
    direct = pd.DataFrame({"y": y[:, 0], "v": y[:, 0].var(ddof=1)})
    with pytest.warns(sae.BoundaryWarning, match="area_var is estimated at zero"):
        assert saf.rfh("y ~ 1", direct, sampling_var="v").fit("reml").variance_params.item() == 0


def test_a_one_sided_norm_is_refused():
    frame = plots(0, zeros=0)
    models = [
        saf.rfh("y ~ x", frame.assign(v=100.0), sampling_var="v"),
        nested(frame),
        slopes(frame, correlated=False),
    ]
    for model in models:
        with pytest.raises(ValueError, match=r"MQuantileNorm.*symmetric"):
            model.fit(M=MQuantileNorm(0.7, HuberT()))
    balanced = nested(frame).fit(M=MQuantileNorm(0.5, HuberT()))
    np.testing.assert_allclose(balanced.params, nested(frame).fit().params, rtol=1e-6)
