"""The misfit against docs/misfit.md, written out area by area."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.misfit import signs
from statsmodels_sae.predictors.population import Placement
from tests.cases import close
from tests.misfit.populations import LINE, gini, towns_and_villages

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.SmallAreaWarning")

N_AREAS, N_SAMPLED, SIZE = 26, 24, 80
DIRECT = {
    "mean": lambda y, w: np.log(np.average(y, weights=w)),
    "poverty_rate": lambda y, w: np.average(y < LINE, weights=w),
    "gini": gini,
}


def posterior_mean(value, se):
    def moment(power):
        def density(tau):
            return tau**power * stats.norm.pdf(tau**2, value, se)

        return integrate.quad(density, 0, np.sqrt(max(value, 0) + 10 * se), epsabs=0)[0]

    return moment(2) / moment(0)


def literal_misfit(name, sample, twins, estimate):
    """Return the expected error, its covariance, the unexplained gaps and their variances."""
    scale = {"mean": estimate, "gini": np.ones(N_AREAS)}.get(name)
    if scale is None:
        scale = np.sqrt(estimate * (1 - estimate))
    gaps, relative_var, known = [], [], np.zeros(N_AREAS)
    for area in range(N_SAMPLED):
        own = (sample["area"] == area).to_numpy()
        w = sample["weight"].to_numpy()[own]
        z = np.log(sample["y"].to_numpy()[own])
        centred = [twin[own] + np.average(z - twin[own], weights=w) for twin in twins]
        direct = np.array([DIRECT[name](np.exp(values), w) for values in [z, *centred]])
        if name == "poverty_rate":
            direct /= scale[area]
        q = np.sum((w / w.sum()) ** 2)
        gaps.append((direct - direct[1:].mean()) / (1 - q))
        relative_var.append(q / (1 - q))
        known[area] = w.sum() / w.max() / SIZE
    gaps, relative_var = np.transpose(gaps), np.array(relative_var)
    v = relative_var * np.mean(gaps[1:].var(axis=0, ddof=1) / relative_var)

    means = gaps @ (1 / v) / np.sum(1 / v)
    squares = (gaps - means[:, None]) ** 2 @ (1 / v**2) / np.sum(1 / v**2)
    alpha_var = means[1:].var(ddof=1)
    believed = max(1 - alpha_var / means[0] ** 2, 0)
    tau2 = posterior_mean(squares[0] - squares[1:].mean(), squares[1:].std(ddof=1))

    unsampled = (0, N_AREAS - N_SAMPLED)
    gamma = np.pad(tau2 / (tau2 + v), unsampled)
    distance = np.pad(gaps[0] - believed * means[0], unsampled)
    s = scale * (1 - known**2 if name == "gini" else 1 - known)
    cov = believed * alpha_var * np.outer(s, s) + np.diag(s**2 * (1 - gamma) * tau2)
    noise = s**2 * (1 - gamma) * np.pad(v, unsampled)
    return -s * (believed * means[0] + gamma * distance), cov, -s * (1 - gamma) * distance, noise


@pytest.fixture(params=DIRECT)
def case(request, monkeypatch):
    """A prediction, the replicates of its model, and its literal misfit."""
    sample, census = towns_and_villages(N_AREAS, SIZE, n=16, spreads=(0.3, 1.0))
    sample = sample[sample["area"] < N_SAMPLED]
    sample["weight"] = np.random.default_rng(0).uniform(1, 3, len(sample))
    model = saf.rbhf("y ~ x", sample, area="area", transform="log", survey_weights="weight")
    results = model.fit("reml")
    population = sae.Population.from_units(census, area="area")
    name = request.param
    options = {"indicator": name, "reps": 20, "draws": 10, "rng": 0}
    if name == "poverty_rate":
        options["poverty_line"] = LINE
    plain = results.get_prediction(population, mspe="bootstrap", generate="residuals", **options)

    drawn = []
    draw = Placement.draw_on_model_scale

    def recording(*arguments):
        drawn.append(draw(*arguments))
        return drawn[-1]

    monkeypatch.setattr(Placement, "draw_on_model_scale", recording)
    prediction = results.get_prediction(population, **options)
    twins = [one.true_y for one in drawn[-100:]]
    misfit = literal_misfit(name, sample, twins, plain.estimate.to_numpy())
    return prediction, plain, misfit


def test_the_mspe_its_share_and_the_correction(case):
    prediction, plain, (error, cov, *_) = case
    bias = plain.replicates.mean().to_numpy()
    own = plain.mspe.to_numpy()
    mspe = np.maximum(own - bias**2 + (bias + error) ** 2 + cov.diagonal(), own)
    assert prediction.estimate.equals(plain.estimate) and (mspe > own).any()
    close(prediction.mspe, mspe, 1e-6)
    close(prediction.misfit_share, 1 - own / mspe, 1e-6, 1e-9)
    close((prediction.replicates**2).mean(), mspe, 1e-6)

    corrected = prediction.correct_misfit()
    close(corrected.estimate, np.clip(plain.estimate - bias - error, *plain.limits), 1e-6)
    close(corrected.mspe, own - bias**2 + cov.diagonal(), 1e-6)


def test_combinations(case):
    prediction, plain, (error, cov, unexplained, noise) = case
    urban = np.arange(N_AREAS) % 2
    matrix = np.array([urban, 1 - urban, urban - 0.5, np.eye(N_AREAS)[0]]) / N_AREAS
    replicates = plain.replicates.to_numpy() @ matrix.T
    bias, own = replicates.mean(axis=0), np.mean(replicates**2, axis=0)

    left, left_var = matrix @ unexplained, matrix**2 @ noise
    believed = np.where(left**2 > 9 * left_var, 1 - left_var / left**2, 0) * [1, 1, 1, 0]
    expected = bias + matrix @ error + believed * left
    var = np.diag(matrix @ cov @ matrix.T) + believed * left_var
    close(
        prediction.contrast(matrix).mspe, np.maximum(own - bias**2 + expected**2 + var, own), 1e-6
    )


def test_the_tests_of_the_errors():
    rng = np.random.default_rng(0)
    n = 90
    errors, x = rng.standard_t(8, n), rng.normal(size=(2, n))
    close(signs.normal_shape(errors, np.ones(n)), stats.jarque_bera(errors).pvalue, 1e-10)

    # The robust score test is n less the residual sum of squares of ones on the scores' terms.
    w = rng.uniform(1, 2, n)
    scores = errors - np.average(errors, weights=w)
    terms = (x - np.average(x, axis=1, weights=w)[:, None]) * w * scores
    statistic = n - sm.OLS(np.ones(n), terms.T).fit().ssr
    found = signs.spread_by_covariates(scores, w, np.vstack([np.ones(n), x]))
    close(found, stats.chi2.sf(statistic, 2), 1e-9)

    area = np.append(rng.integers(9, size=n - 1), 9)  # the last area has no pair
    total = var = 0
    for _, own in list(pd.DataFrame({"w": w, "score": scores}).groupby(area))[:-1]:
        shares = (own["w"] / own["w"].sum()).to_numpy()
        parts = shares * own["score"].to_numpy()
        q = shares @ shares
        products = np.triu(np.outer(parts, parts), 1) * 2 / (1 - q) / q**2
        total += products.sum()
        var += np.sum(products**2)
    close(signs.spread_by_area(scores, w, area), stats.norm.sf(total / np.sqrt(var)), 1e-10)
