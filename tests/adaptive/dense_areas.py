"""The adaptive fit at area level, step by step as the page on methods has it.

This imports nothing of ours. Arrays over *all* rows are cut down to those that take part by
``rows.regular``: the rows with a direct estimate and without a fixed effect.
"""

from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace as Record

import numpy as np
from numpy.linalg import inv, solve

from tests import dense
from tests.adaptive import dense_fits
from tests.adaptive import dense_shared as shared


@dataclass
class Rows:
    """The data. A row without a direct estimate has NaN for `y`; `weights` is the map."""

    y: np.ndarray
    x: np.ndarray
    psi: np.ndarray
    area: np.ndarray
    time: np.ndarray = None
    weights: np.ndarray = None
    fixed_areas: tuple = ()

    def __post_init__(self):
        self.sampled = np.isfinite(self.y)
        self.fixed = np.isin(self.area, self.fixed_areas)
        self.regular = self.sampled & ~self.fixed
        self.x = np.column_stack([self.x, *[self.area == a for a in self.fixed_areas]])
        # The parameters are area_var, then spatial_rho, then time_var and time_rho.
        self.start = [1.0]
        if self.weights is not None:
            self.start += [0.0]
        if self.time is not None:
            self.start += [1.0, 0.0]
        self.correlations = [j for j, value in enumerate(self.start) if value == 0]

    def g(self, theta):
        """Return the covariance of all rows' effects."""
        same_area = self.area[:, None] == self.area
        if self.weights is None:
            g = theta[0] * same_area
        else:
            g = theta[0] * dense.sar(self.weights, theta[1])[np.ix_(self.area, self.area)]
        if self.time is not None:
            lags = np.abs(self.time[:, None] - self.time)
            g = g + same_area * theta[-2] * theta[-1] ** lags / (1 - theta[-1] ** 2)
        return g * np.outer(~self.fixed, ~self.fixed)

    def v(self, theta):
        """Return the covariance of the direct estimates."""
        return self.g(theta)[self.sampled][:, self.sampled] + np.diag(self.psi[self.sampled])

    def dv(self, theta):
        """Differentiate by a complex step, which is exact to rounding."""
        return [self.v(theta + 1e-30j * e).imag / 1e-30 for e in np.eye(len(theta))]

    def fit(self, y, method):
        def model(theta):
            v, dv = self.v(theta), self.dv(theta)
            return v, v, dv, dv

        x, y = self.x[self.sampled], y[self.sampled]
        return dense_fits.fit(model, x, y, self.start, method, self.correlations)


def from_the_others(rows, theta):
    """Return the matrix that predicts each row's effect from the other rows, and tau^2."""
    g, precision = rows.g(theta), inv(rows.v(theta))
    predictor = g[:, rows.sampled] @ precision
    tau2 = np.diag(g - predictor @ g[rows.sampled]).copy()
    total = 1 / np.diag(precision)
    predictor[rows.sampled] = np.eye(len(total)) - total[:, None] * precision
    tau2[rows.sampled] = total - rows.psi[rows.sampled]
    return predictor, tau2


def lasting_difference(rows, resid, theta):
    """Step 1: what lasts through a panel is no gross error."""
    variance = np.diag(rows.g(theta)) + rows.psi
    lasting = np.zeros(len(resid))
    for area in np.unique(rows.area):
        own = (rows.area == area) & rows.sampled
        if own.sum() >= 3:
            median, limit = np.median(resid[own]), 3 * np.sqrt(variance[own].mean())
            lasting[rows.area == area] = median - np.clip(median, -limit, limit)
    return lasting


def split(rows, outliers):
    """Step 1: the excess and the lasting difference."""
    beta, theta = rows.fit(rows.y, "huber")
    resid = rows.y - rows.x @ beta
    lasting = np.zeros(len(resid))
    if outliers == "errors" and rows.time is not None:
        lasting = lasting_difference(rows, resid, theta)
    r = (resid - lasting)[rows.sampled]

    predictor, tau2 = from_the_others(rows, theta)
    sd = np.sqrt(tau2 + rows.psi)[rows.sampled]

    def compare(cleaned):
        z = (r - predictor[rows.sampled] @ cleaned) / sd
        kept = shared.kept_part(z, -3, 3, outliers)
        return sd * (z - kept), shared.robustness_weights(z, kept)

    cleaned = r * shared.trust(np.abs(r), 25 * np.sqrt(np.diag(rows.v(theta))))
    for _ in range(12):
        cleaned = (cleaned + r - compare(cleaned)[0]) / 2
    excess = np.zeros(len(resid))
    excess[rows.sampled], weights = compare(cleaned)
    return Record(excess=excess, lasting=lasting, weights=weights)


def fit_core(rows, parts):
    """Step 2: the core, and what it predicts for each row from the others."""
    y = rows.y - parts.excess - parts.lasting
    beta, theta = rows.fit(y, "reml")
    x, resid = rows.x[rows.sampled], (y - rows.x @ beta)[rows.sampled]
    cov_beta = inv(x.T @ solve(rows.v(theta), x))
    predictor, tau2 = from_the_others(rows, theta)
    distance = rows.x - predictor @ x
    return Record(
        beta=beta,
        theta=theta,
        resid=resid,
        tau2=tau2,
        prediction=rows.x @ beta + parts.lasting + predictor @ resid,
        h=np.diag(distance @ cov_beta @ distance.T),
    )


def deviations(rows, core):
    """Step 2: the regular rows' deviations, in units of a typical one, and the two scores."""
    d = (rows.y - core.prediction)[rows.regular]
    tau2, psi, h = core.tau2[rows.regular], rows.psi[rows.regular], core.h[rows.regular]
    total = tau2 + psi
    trust = shared.trust(np.abs(d), 25 * np.sqrt(total))
    d = np.clip(d, -50 * np.sqrt(total), 50 * np.sqrt(total))
    d_plus = d / np.sqrt(1 - np.minimum(h / total, 0.75))

    unit = np.sqrt(tau2.mean() + np.median(psi))
    if np.sum(np.clip(d_plus / np.sqrt(total), -4, 4) ** 3) < 0:
        unit = -unit

    fitted = (rows.x @ core.beta)[rows.regular]
    level = np.zeros(len(d))
    if np.ptp(fitted) > 0:
        level = np.clip((fitted - fitted.mean()) / fitted.std(), -2, 2)
    if level @ np.minimum(d_plus**2 / total, 9) < 0:
        level = -level

    return Record(
        unit=unit,
        trust=trust,
        d=d / unit,
        d_plus=d_plus / unit,
        z=d_plus / unit / np.sqrt(total / unit**2),
        tau2=tau2 / unit**2,
        psi=psi / unit**2,
        h=h / unit**2,
        level=level,
        noise=np.clip(np.log(psi / np.median(psi)), -1, 1),
    )


#: The choices of a shape, each with its prior probability.
TAILS = {  # share, ratio of the mean squares, skew
    "real": {(0, 1, 0): 0.4} | dict.fromkeys(product([0.03, 0.15], [6, 40], [0, 0.8]), 0.075),
    "errors": {(0, 1, 0): 0.4, (0.15, 6, 0): 0.3, (0.15, 6, 0.8): 0.3},
}
TRENDS = {  # with the level, with the noise
    "real": {(0, 0): 12 / 18, (0.5, 0): 2 / 18, (1, 0): 2 / 18, (0, 1): 1 / 18, (0, 2): 1 / 18},
    "errors": {(0, 0): 0.6, (0.5, 0): 0.1, (1, 0): 0.1, (0, 1): 0.1, (0, 2): 0.1},
}
GROSS_ERRORS = {  # share, ratio of the variances
    "real": {(0, 1): 1.0},
    "errors": {(0, 1): 0.4, (0.02, 100): 0.25, (0.02, 20): 0.15, (0.1, 100): 0.1, (0.1, 20): 0.1},
}


def shapes(outliers):
    """Step 3: every shape, with its prior probability."""
    tails, trends, errors = TAILS[outliers], TRENDS[outliers], GROSS_ERRORS[outliers]
    found = []
    for tail, trend, gross in product(tails, trends, errors):
        sharing = [False, True] if outliers == "real" and trend[1] == 0 else [False]
        prior = tails[tail] * trends[trend] * errors[gross] / len(sharing)
        for shares in sharing:
            found.append(Record(tail=tail, trend=trend, gross=gross, shared=shares, prior=prior))
    return found


def grid_of_variances(dev, outliers):
    """Step 3: the values of v, and their prior probabilities."""
    noise, n = np.median(dev.psi), min(len(dev.d), 500)
    chi = np.clip(np.mean(dev.trust * dev.z**2), 1, 4 if outliers == "real" else 1.5)
    lowest = max(1 / 8 - noise / 2, 0)
    highest = (1 + 4 * np.sqrt(2 / n)) * chi - noise
    return shared.grid(10, lowest, highest, noise)


def moved(tau2, fitted_mean, v):
    """Step 3: tau^2(v), by a common factor downwards and by a common shift upwards."""
    return tau2 * v / fitted_mean if v < fitted_mean else tau2 + v - fitted_mean


def components(dev, shape, v):
    """Step 3: the probability, mean, error's mean, true variance and error variance of each."""
    (pi, ratio, skew), (pi_gross, ratio_gross) = shape.tail, shape.gross
    f = np.exp(shape.trend[0] * dev.level + shape.trend[1] * dev.noise)
    f = f / f.mean()
    tau2 = moved(dev.tau2, dev.tau2.mean(), v)
    if shape.shared:
        phi = 1 / (1 + pi * (ratio - 1))
        true, error = phi * f * tau2, phi * f * dev.psi
        added, o = (ratio - 1) * (true + error), error / (true + error)
    else:
        true, error = f * tau2, dev.psi
        added, o = (ratio - 1) * f * v, 0
    delta = skew * np.sqrt(added)
    further = (1 - skew**2) * added
    mu = -pi * np.minimum(delta, 2)
    tail_true, tail_error = true + (1 - o) * further, error + o * further
    table = [
        ((1 - pi_gross) * (1 - pi), mu, -pi * delta * o, true, error),
        ((1 - pi_gross) * pi, mu + delta, (1 - pi) * delta * o, tail_true, tail_error),
        (pi_gross, mu, 0, true, ratio_gross * error),
    ]
    return [component for component in table if component[0] > 0]


def under_hypothesis(dev, shape, v):
    """Step 4: each row's log density, and the mean and variance of its true deviation."""
    logs, means, variances = [], [], []
    for probability, mean, error_mean, true, error in components(dev, shape, v):
        b = error / (true + error)
        logs.append(np.log(probability) + shared.log_normal(dev.d_plus, mean, true + error))
        means.append(mean - error_mean + (1 - b) * (dev.d - mean))
        variances.append(true * b + b**2 * dev.h)
    log_density = np.logaddexp.reduce(logs)
    mean, variance = shared.mixture(np.exp(logs - log_density), means, variances)
    return Record(shape=shape, v=v, log_density=log_density, mean=mean, variance=variance)


def rows_of_the_likelihood(dev):
    """Step 4: all rows, or 500 at evenly spaced ranks."""
    n = len(dev.z)
    ranks = np.round(np.linspace(0, n - 1, min(n, 500))).astype(int)
    return np.argsort(dev.z)[ranks]


def posterior(dev, allowed, outliers):
    """Step 4: the average over the allowed shapes and the grid."""
    hypotheses, priors = [], []
    for shape, (v, prior) in product(allowed, zip(*grid_of_variances(dev, outliers), strict=True)):
        hypotheses.append(under_hypothesis(dev, shape, v))
        priors.append(shape.prior * prior)
    counted = rows_of_the_likelihood(dev)
    p = shared.posterior(priors, [(dev.trust * h.log_density)[counted].sum() for h in hypotheses])
    p = shared.without_the_unlikely(p)
    means, variances = [h.mean for h in hypotheses], [h.variance for h in hypotheses]
    mean, variance = shared.mixture(p, means, variances)
    density = shared.average(p, [np.exp(h.log_density) for h in hypotheses])
    return Record(hypotheses=hypotheses, p=p, mean=mean, variance=variance, density=density)


SHOCKS = [(0, 4), (0, 16), (3, 3), (-3, 3)]  # mean and variance


def shocks(dev, before, groups, priors, k_of_variance):
    """Step 5, once: the posterior if a group may have shocks."""
    total = dev.tau2 + dev.psi
    densities, means, variances = [], [], []
    for a, omega in SHOCKS:
        b = dev.psi / (total + omega)
        densities.append(np.exp(shared.log_normal(dev.d_plus, a, total + omega)))
        means.append(dev.d - b * (dev.d - a))
        variances.append((dev.tau2 + omega) * b)
    p, p_shock = before.density, np.array(densities)

    of_kind = np.zeros(p_shock.shape)
    for group, prior in priors.items():
        own = groups == group
        with_shocks = np.log(0.88 * p[own] + 0.12 * p_shock[:, own]) @ dev.trust[own]
        logs = [np.log(p[own]) @ dev.trust[own], *with_shocks]
        of_kind[:, own] = shared.posterior([1 - prior] + [prior / 4] * 4, logs)[1:, None]

    def mixture(k):
        shocked = of_kind * 0.12 * k * p_shock / (0.12 * k * p_shock + 0.88 * p)
        chances = [1 - shocked.sum(axis=0), *shocked]
        return shared.mixture(chances, [before.mean, *means], [before.variance, *variances])

    mean = mixture(3)[0]
    centre, variance = mixture(k_of_variance)
    return Record(
        mean=mean,
        variance=variance + (centre - mean) ** 2,
        density=p + 0.12 * np.sum(of_kind * (p_shock - p), axis=0),
        of_group=of_kind.sum(axis=0),
    )


def shocks_in_a_panel(rows, dev, before):
    """Step 5: by period, and then by area."""
    time, area = rows.time[rows.regular], rows.area[rows.regular]
    of_periods = dict.fromkeys(time, 0.1) | {time.max(): 0.5}
    by_period = shocks(dev, before, time, of_periods, k_of_variance=3)
    by_area = shocks(dev, by_period, area, dict.fromkeys(area, 0.1), k_of_variance=1)
    return by_period, by_area


def best_linear_effects(rows, theta, resid):
    return rows.g(theta)[:, rows.sampled] @ solve(rows.v(theta), resid)


def estimates(rows, parts, core, dev, mean, outliers):
    """Step 6: the estimates of all rows."""
    estimate = core.prediction.copy()
    estimate[rows.regular] += dev.unit * mean
    estimate[rows.fixed] = rows.y[rows.fixed]
    if outliers == "real":
        blup = rows.x @ core.beta + best_linear_effects(rows, core.theta, core.resid)
        estimate[~rows.sampled] += np.mean(dev.trust * (estimate - blup)[rows.regular])
    far = (rows.y if outliers == "real" else core.prediction)[rows.regular]
    estimate[rows.regular] = dev.trust * estimate[rows.regular] + (1 - dev.trust) * far
    return estimate


def unsampled_variance(dev, averaged, tau2):
    """Step 6: the variance of rows without a direct estimate, in the typical unit."""
    of_hypotheses = []
    for h in averaged.hypotheses:
        pi, ratio, _ = h.shape.tail
        of_tail = 0 if h.shape.shared else pi * (ratio - 1) * h.v
        of_hypotheses.append(moved(tau2, dev.tau2.mean(), h.v) + of_tail)
    return shared.average(averaged.p, of_hypotheses)


def variances_of_rows(rows, core, dev, averaged, of_regular, of_far):
    """Step 6: the variances of all rows, in the response's own units."""
    tau2 = core.tau2[~rows.sampled] / dev.unit**2
    variance = rows.psi.copy()
    variance[rows.regular] = dev.unit**2 * (dev.trust * of_regular + (1 - dev.trust) * of_far)
    variance[~rows.sampled] = dev.unit**2 * unsampled_variance(dev, averaged, tau2)
    return variance


def error_of_correlations(rows, core):
    """Step 7: twice the squared change of the predictor, for each correlation."""
    theta, error = core.theta, np.zeros(len(rows.y))
    if not rows.correlations:
        return error
    left_out = [j for j in rows.correlations if theta[j - 1] == 0]
    used = np.setdiff1d(np.arange(len(theta)), left_out)
    ratios = [solve(rows.v(theta), dv) for dv in rows.dv(theta)]
    information = np.array([[np.trace(a @ b) / 2 for b in ratios] for a in ratios])
    sigma = np.zeros(information.shape)
    sigma[np.ix_(used, used)] = inv(information[np.ix_(used, used)])
    for j in np.setdiff1d(rows.correlations, left_out).astype(int):
        step = min(np.sqrt(sigma[j, j]), 0.6, 1 - abs(theta[j]))
        move = step * sigma[:, j] / sigma[j, j]
        change = best_linear_effects(rows, theta + 1e-30j * move, core.resid).imag / 1e-30
        error += 2 * change**2
    return error


def error_of_coefficients(rows, parts, core):
    """The posterior MSPE: what a row without a direct estimate adds after the floor."""
    xi = max(np.mean(parts.excess[rows.sampled] == 0), 0.5)
    return np.where(rows.sampled, 0, core.h / xi**2)


def adaptive(rows, outliers="real"):
    """Run all the steps, and return what each has found."""
    parts = split(rows, outliers)
    core = fit_core(rows, parts)
    dev = deviations(rows, core)
    averaged = final = posterior(dev, shapes(outliers), outliers)
    by_period = by_area = None
    if outliers == "real" and rows.time is not None:
        by_period, by_area = shocks_in_a_panel(rows, dev, averaged)
        final = by_area
    of_correlations = error_of_correlations(rows, core)

    plain = [s for s in shapes(outliers) if s.tail[0] == 0 and s.trend == (0, 0)]
    without_tail = posterior(dev, plain, outliers)
    floor = variances_of_rows(rows, core, dev, without_tail, without_tail.variance, 0)
    of_far = dev.psi if outliers == "real" else unsampled_variance(dev, averaged, dev.tau2) + dev.h
    return Record(
        rows=rows,
        parts=parts,
        core=core,
        dev=dev,
        averaged=averaged,
        by_period=by_period,
        by_area=by_area,
        of_correlations=of_correlations,
        of_coefficients=error_of_coefficients(rows, parts, core),
        estimate=estimates(rows, parts, core, dev, final.mean, outliers),
        variance=variances_of_rows(rows, core, dev, averaged, final.variance, of_far)
        + of_correlations,
        floor=floor + of_correlations,
    )


def mspe(fit, estimate):
    """The posterior MSPE of any estimate."""
    expected = shared.posterior_mspe(estimate, fit.estimate, fit.variance)
    return np.maximum(expected, fit.floor) + fit.of_coefficients
