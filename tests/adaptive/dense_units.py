"""The adaptive fit at unit level, step by step as the page on methods has it.

This imports nothing of ours. Areas are numbered from zero, and an array by area covers the whole
population, sampled or not.
"""

from dataclasses import dataclass
from itertools import pairwise, product
from types import SimpleNamespace as Record

import numpy as np
from numpy.linalg import inv, slogdet, solve
from scipy import linalg, special, stats

from tests.adaptive import dense_fits
from tests.adaptive import dense_shared as shared


@dataclass
class Sample:
    """The survey. Clusters have numbers that differ between areas."""

    y: np.ndarray
    x: np.ndarray
    area: np.ndarray
    n_areas: int
    p: np.ndarray
    w: np.ndarray
    cluster: np.ndarray = None
    fixed_areas: tuple = ()

    def __post_init__(self):
        self.w = self.w / self.w.mean()
        self.x = np.column_stack([self.x, *[self.area == a for a in self.fixed_areas]])
        self.in_area = (self.area[:, None] == np.arange(self.n_areas)).astype(float)
        self.sampled = self.in_area.any(axis=0)
        self.random = ~np.isin(np.arange(self.n_areas), self.fixed_areas)
        self.known_share = self.w / (self.w[:, None] * self.in_area).max(axis=0)[self.area]
        # Without clusters, an area is its own single cluster.
        self.clustered = self.cluster is not None
        labels = self.cluster if self.clustered else self.area
        self.clusters, first, self.k = np.unique(labels, return_index=True, return_inverse=True)
        self.in_cluster = (labels[:, None] == self.clusters).astype(float)
        self.cluster_in_area = self.in_area[first]

    def area_means(self, values, weights):
        """Return each area's weighted mean, or zero without a sample."""
        return ratio((weights * values) @ self.in_area, weights @ self.in_area)

    def cluster_means(self, values):
        """Return each cluster's mean under wp."""
        weights = self.in_cluster.T * self.w * self.p
        return weights / weights.sum(axis=1, keepdims=True) @ values


@dataclass
class Population:
    """A row for each unit of a census, or for each area with its means.

    `count` is a row's number of units, and None if sizes are not known.
    """

    x: np.ndarray
    area: np.ndarray
    count: np.ndarray = None
    cluster: np.ndarray = None
    p: np.ndarray = None
    fixed_areas: tuple = ()

    def __post_init__(self):
        self.x = np.column_stack([self.x, *[self.area == a for a in self.fixed_areas]])
        self.has_sizes = self.count is not None
        self.in_area = (self.area[:, None] == np.unique(self.area)).astype(float)
        counted = self.in_area.T * (self.count if self.has_sizes else 1)
        self.size = counted.sum(axis=1)
        self.means = counted @ self.x / self.size[:, None]


def ratio(above, below):
    """Divide, with zero for what an area without a sample does not have."""
    return above / np.where(below == 0, np.inf, below)


# The linear model, with its survey weights and clusters.


def design(s, theta):
    """The factors c_k, t_k and c_i, and the matrices V and W."""
    area_var, cluster_var, unit_var = theta if s.clustered else (theta[0], 0.0, theta[1])
    total = (s.w * s.p) @ s.in_cluster
    c_k = (s.w**2 * s.p) @ s.in_cluster / total
    t_k = 1 / (cluster_var + unit_var * c_k / total)
    c_i = ratio((c_k**2 * t_k) @ s.cluster_in_area, (c_k * t_k) @ s.cluster_in_area)

    same_area = (s.area[:, None] == s.area) * s.random[s.area].astype(float)
    same_cluster = (s.k[:, None] == s.k).astype(float)
    dv = [same_area, same_cluster, np.diag(1 / s.p)]
    dw = [same_area / c_i[s.area], same_cluster / c_k[s.k], np.diag(1 / (s.w * s.p))]
    within = cluster_var * dw[1] + unit_var * dw[2]
    estimated = [0, 1, 2] if s.clustered else [0, 2]
    return Record(
        area_var=area_var,
        cluster_var=cluster_var,
        unit_var=unit_var,
        c_k=c_k,
        t_k=t_k,
        c_i=c_i,
        v=area_var * dv[0] + cluster_var * dv[1] + unit_var * dv[2],
        working=area_var * dw[0] + within,
        within=within,
        forms=[dw[j] / c_i[s.area] for j in estimated],
        dv=[dv[j] for j in estimated],
    )


def linear_fit(s, y, method):
    """Huber's fit or REML, with its predicted effects and the errors that they leave."""

    def model(theta):
        at = design(s, theta)
        return at.v, at.working, at.forms, at.dv

    start = np.full(2 + s.clustered, shared.mad(y - np.median(y)) ** 2 / 3)
    beta, theta = dense_fits.fit(model, s.x, y, start, method)
    fit = design(s, theta)
    fit.y, fit.beta, fit.theta = y, beta, theta
    resid, error_var = y - s.x @ beta, fit.unit_var / s.p
    z = np.hstack([s.in_area, s.in_cluster])
    var = np.append(fit.area_var * (s.sampled & s.random), np.full(len(fit.c_k), fit.cluster_var))
    c, some = np.append(fit.c_i, fit.c_k), var > 0
    fit.effects = np.zeros(len(var))
    if method == "reml":
        fit.effects[some] = var[some] / c[some] * (solve(fit.working, resid) @ z[:, some])
    else:
        fit.effects[some] = dense_fits.fellner(
            z[:, some], var[some], c[some], error_var, s.w, resid
        )
    fit.errors = resid - z @ fit.effects
    return fit


def borne_out(effects, members, resid, variance):
    """Step 1: what remains of the effects that fewer than two units bear out."""
    result = np.zeros(len(effects))
    limit = 3 * np.sqrt(variance)
    for j, own in enumerate(members.T > 0):
        ordered = np.sort(resid[own])
        lower = min([-limit, *ordered[1:2]])
        upper = max([limit, *ordered[-2:-1]])
        result[j] = shared.kept_part(effects[j], lower, upper, "errors")
    return result


def largest_part(shares, values):
    """Steps 2 and 6: the largest single term of each area's mean; `shares` has a row an area."""
    return np.abs(shares * values).max(axis=1)


# The steps.


def cut_offs(z, outliers, collapsed):
    """Step 1: the lower and the upper cut-off, and whether they are the fallback."""

    def sd_of_side(side):
        outer, inner = (np.quantile(side, q) / stats.norm.ppf(q) for q in (0.9, 0.75))
        return min(outer, 2 * inner)

    if outliers == "real":
        lower, upper = -3 * shared.mad(z), 3 * shared.mad(z)
    else:
        lower, upper = -6 * sd_of_side(-z), 6 * sd_of_side(z)
    if collapsed or lower == 0 or upper == 0 or np.mean((z < lower) | (z > upper)) > 1 / 4:
        limit = (3 if outliers == "real" else 6) * z.std()
        return -limit, limit, True
    return lower, upper, False


def split(s, outliers, huber_params):
    """Step 1: the cleaned responses, the excess, and the true errors."""
    pilot = linear_fit(s, s.y, "huber") if huber_params is None else None
    marginal = s.y - s.x @ (pilot.beta if huber_params is None else huber_params)
    lone = (1 - shared.trust_unless_lone(s.w * np.sqrt(s.p) * marginal, 5)) * marginal
    y = s.y - lone
    collapsed = huber_params is not None
    if collapsed:
        pilot = linear_fit(s, y, "reml")
    tied = np.unique(y, return_counts=True)[1].max() >= 0.4 * len(y)

    resid = y - s.x @ pilot.beta
    of_areas, of_clusters = np.split(pilot.effects, [s.n_areas])
    resid = resid - s.in_area @ borne_out(of_areas, s.in_area, resid, pilot.area_var)
    errors = resid - s.in_cluster @ borne_out(of_clusters, s.in_cluster, resid, pilot.cluster_var)

    h = 1 - pilot.unit_var / (s.w * s.p) * np.diag(inv(pilot.working))
    scale = np.sqrt((1 - h) / s.p)
    z = errors / scale
    z = z - np.median(z)
    lower, upper, fell_back = cut_offs(z, outliers, collapsed or tied)
    kept = shared.kept_part(z, lower, upper, outliers)
    excess = scale * (z - kept)

    epsilon = z if outliers == "real" else kept
    kept_var = shared.covariance(kept, kept, s.w)
    return Record(
        cleaned=y - excess,
        t=excess if outliers == "real" else np.zeros(len(z)),
        true_y=s.y if outliers == "real" else y - excess,
        typical_y=y if outliers == "real" else y - excess,
        lone=lone,
        tied=tied,
        unsupported=np.abs(errors + lone - pilot.errors),
        error=scale * epsilon,
        epsilon=epsilon,
        inflation=shared.covariance(epsilon, epsilon, s.w) / kept_var,
        gain=shared.covariance(epsilon, kept, s.w) / kept_var,
        weights=shared.robustness_weights(z + lone / scale, kept).clip(0, 1),
        fell_back=fell_back,
    )


def between_areas(s, r, m, n_units):
    """Step 2: B(r), the variance between areas by the analysis of variance."""
    n_areas, weight, mean = s.sampled.sum(), m @ s.in_area, s.area_means(r, m)
    within = m @ (r - mean[s.area]) ** 2 / (n_units - n_areas)
    above = weight @ mean**2 - (n_areas - 1) * within
    return max(0, above / (weight.sum() - weight @ weight / weight.sum()))


def model_of_excess(s, whole, error):
    """Step 2: the regression of the excess, and its effects."""
    wp = s.w * s.p
    h = solve(s.x.T * wp @ s.x, s.x.T * wp)
    t = whole * shared.trust_unless_lone(s.w * np.sqrt(s.p) * error, 1)
    r = t - s.x @ h @ t

    a = s.area_means(s.w, wp)[s.area]
    m, n_units = wp / a, np.sum(s.w / a)
    levelled = np.zeros(len(t))
    for side in (t > 0, t < 0):
        if side.any():
            levelled[side] = t[side].mean()
    area_var = between_areas(s, levelled - s.x @ h @ levelled, m, n_units)

    gamma = np.zeros(s.n_areas)
    if area_var > 0:
        noise = m @ r**2 / ((m @ s.in_area)[s.sampled] * n_units)
        largest = largest_part(ratio(s.in_area.T * m, (m @ s.in_area)[:, None]), r)
        noise = np.maximum(noise, largest[s.sampled] ** 2 / 25)
        gamma[s.sampled] = area_var / (area_var + noise)
    return Record(
        beta=h @ whole,
        cov=h * (whole - s.x @ h @ whole) ** 2 @ h.T,
        area_var=area_var,
        u=s.random * gamma * s.area_means(r, m),
        v=s.random * (1 - gamma) * area_var,
    )


def own_spread(s, epsilon):
    """Step 3: each area's spread."""
    ones = np.ones(len(epsilon))
    mu = np.abs(epsilon).mean()
    d = np.abs(epsilon) - mu
    between = between_areas(s, d, ones, len(d))
    gamma = between / (between + max(d.var() - between, 0) / (ones @ s.in_area)[s.sampled])
    square = (mu + gamma * s.area_means(d, ones)[s.sampled]) ** 2
    square = square / square.mean()
    spread = np.ones(s.n_areas)
    spread[s.sampled] = np.where(square > 1, square, np.sqrt(square))
    return spread


def context(s, population, core):
    """Step 4: k_i, with a row for each area."""
    entries = [(population.means @ core.beta, 1 / 4)]
    if population.has_sizes:
        entries.append((np.log(population.size), 1 / 4))
    areas = np.flatnonzero(s.sampled)
    varies = np.any([np.ptp(s.x[s.area == i], axis=0) > 0 for i in areas], axis=0)
    if varies.sum() <= 12:
        entries += [(column, 1 / 2 / varies.sum()) for column in population.means.T[varies]]

    columns = []
    for values, weight in entries:
        distance = values - np.median(values[s.sampled])
        limit = 2 * shared.mad(distance[s.sampled])
        clipped = np.clip(distance, -limit, limit)
        if limit > 0:
            standardised = (clipped - clipped[s.sampled].mean()) / clipped[s.sampled].std()
            columns.append(np.sqrt(weight) * standardised)
    return np.column_stack(columns) * s.random[:, None]


def setting(s, population, core, tied):
    """Step 4: what all hypotheses share. `q_inverse` has the blocks Q_i^-1."""
    q_inverse = core.within * core.c_i[s.area] / core.unit_var
    totals = s.in_area.T @ inv(q_inverse)
    precision = totals.sum(axis=1)
    sizes = population.size[s.sampled]
    k = context(s, population, core)
    return Record(
        q_inverse=q_inverse,
        precision=precision,
        to_means=ratio(totals, precision[:, None]),
        noise=np.mean(1 / precision[s.sampled]),
        size=np.clip(population.size, sizes.min(), sizes.max()) / stats.gmean(sizes),
        k=k,
        n=np.sum(s.w / core.c_i[s.area]),
        powers=[0, 1 / 2, 1] if population.has_sizes and not tied else [0],
    )


def hypothesis(s, core, given, lam, eta, a):
    """Step 4: the restricted log-likelihood of three constants, and the errors' variance."""
    tau = eta * (lam + given.noise)
    lambdas = s.random * lam * given.size**-a
    k = given.k[s.area]
    blocks = given.q_inverse + (s.area[:, None] == s.area) * lambdas[s.area]
    root = linalg.cholesky(blocks + tau * k @ k.T, lower=True)  # of Omega
    x, y = (linalg.solve_triangular(root, values, lower=True) for values in (s.x, core.y))
    resid = y - x @ solve(x.T @ x, x.T @ y)
    squares, freedom = resid @ resid, given.n - x.shape[1]
    log_det = 2 * np.log(np.diag(root)).sum()
    loglike = -(log_det + slogdet(x.T @ x)[1] + freedom * np.log(squares)) / 2
    return Record(
        lam=lam, eta=eta, a=a, tau=tau, lambdas=lambdas, loglike=loglike, sigma2=squares / freedom
    )


def on_a_grid(s, core, given, lowest, highest):
    """Step 4: the hypotheses of one grid of lambda, and their probabilities."""
    lambdas, of_lambda = shared.grid(14, lowest, highest, given.noise)
    of_eta = {1e-9: 1 / 2, 0.1: 1 / 6, 0.3: 1 / 6, 1: 1 / 6}
    found, priors = [], []
    for j, eta, a in product(range(14), of_eta, given.powers):
        found.append(hypothesis(s, core, given, lambdas[j], eta, a))
        priors.append(of_lambda[j] * of_eta[eta] / len(given.powers))
    return lambdas, found, shared.posterior(priors, [h.loglike for h in found])


def hypotheses(s, core, given):
    """Step 4: the hypotheses that are kept, their probabilities, and whether the grid is new."""
    widening = max(1 + 4 * np.sqrt(2 / s.sampled.sum()), 2)
    highest = (core.area_var / core.unit_var + given.noise) * widening - given.noise
    lowest = max(highest / 200 - given.noise, 0)
    lambdas, found, p = on_a_grid(s, core, given, lowest, highest)

    of_point = p.reshape(14, -1).sum(axis=1)
    refined = of_point.max() > 0.6
    if refined:
        ends, j = [lowest, *lambdas, highest], of_point.argmax()
        _, found, p = on_a_grid(s, core, given, ends[j], ends[j + 2])
    p = shared.without_the_unlikely(p)
    return [found[j] for j in np.flatnonzero(p)], p[p > 0], refined


def effects_under(s, core, given, h):
    """Step 4: theta = (beta, alpha), and u_i with its slope in theta."""
    q, n_context = s.x.shape[1], given.k.shape[1]
    d = np.hstack([s.x, given.k[s.area]])
    g = (core.c_i * core.c_i.sum() / (core.c_i @ core.c_i))[s.area]
    blocks = given.q_inverse + (s.area[:, None] == s.area) * h.lambdas[s.area]
    left = linalg.cho_solve(linalg.cho_factor(blocks), d).T
    j = np.diag([0] * q + [1 / h.tau] * n_context)
    f_inverse = inv(j + left * g @ d)
    theta = f_inverse @ (left * g @ core.y)

    gamma = h.lambdas * given.precision / (1 + h.lambdas * given.precision)
    slope = np.hstack([np.zeros((s.n_areas, q)), given.k]) - gamma[:, None] * (given.to_means @ d)
    return Record(
        beta=theta[:q],
        alpha=theta[q:],
        cov=h.sigma2 * f_inverse @ (j + left * g**2 @ d) @ f_inverse,
        u=gamma * (given.to_means @ core.y) + slope @ theta,
        slope=slope,
        remainder_var=h.sigma2 * h.lambdas * (1 - gamma),
    )


def model_of_context(s, population, core, tied):
    """Step 4: the averages over the hypotheses."""
    given = setting(s, population, core, tied)
    kept, p, refined = hypotheses(s, core, given)
    each = [effects_under(s, core, given, h) for h in kept]
    return Record(
        given=given,
        hypotheses=kept,
        p=p,
        refined=refined,
        each=each,
        beta=shared.average(p, [e.beta for e in each]),
        explained=given.k @ shared.average(p, [e.alpha for e in each]),
        u=shared.average(p, [e.u for e in each]),
        area_var=shared.average(p, [h.sigma2 * h.lambdas for h in kept]),
    )


def variance_of(effects, x, z):
    """Step 4: the posterior variance of x_i' beta + z_i u_i."""
    means, variances = [], []
    for e in effects.each:
        slope = z[:, None] * e.slope
        slope[:, : x.shape[1]] += x
        means.append(x @ e.beta + z * e.u)
        variances.append(np.diag(slope @ e.cov @ slope.T) + z**2 * e.remainder_var)
    return shared.mixture(effects.p, means, variances)[1]


def target(s, population, true_y):
    """Step 5: the known part of each area's mean, and x_i, z_i, z_ik, n_i^e and n_i^v."""
    size = population.size
    share = s.known_share if population.has_sizes else np.zeros(len(s.y))
    known = s.in_area.T * share / size[:, None]
    z = 1 - known.sum(axis=1)

    if population.p is None:
        n_errors = z / size * np.average(1 / s.p, weights=share) if share.any() else 0 * z
    else:
        n_errors = (1 / population.p) @ population.in_area / size**2 - known @ (1 / s.p) / size

    z_clusters = np.zeros((s.n_areas, len(s.clusters)))
    n_clusters = z / size * population.has_sizes
    if s.clustered and population.cluster is not None:
        n_clusters = np.zeros(s.n_areas)
        for label in np.unique(population.cluster):
            units = population.cluster == label
            i = population.area[units][0]
            if label in s.clusters:
                unknown = units.sum() - share[s.cluster == label].sum()
                z_clusters[i, s.clusters == label] = unknown / size[i]
            else:
                n_clusters[i] += (units.sum() / size[i]) ** 2
    return Record(
        known=known @ true_y,
        x=population.means - known @ s.x,
        z=z,
        z_clusters=z_clusters,
        n_errors=n_errors,
        n_clusters=n_clusters,
    )


def noise_of_areas(s, parts, core, effects):
    """Step 6: nu_i, from the spread of an area's own units."""
    resid = parts.typical_y - s.x @ core.beta
    e = resid - s.cluster_means(resid)[s.k]
    squares = (s.w * s.p * e**2 / core.c_k[s.k]) @ s.in_area
    freedom = (s.w @ s.in_cluster / core.c_k - 1) @ s.cluster_in_area
    whole_var = core.unit_var * parts.inflation
    own = ratio(squares + 4 * whole_var, (freedom + 4) * effects.given.precision)
    return np.maximum(own, largest_part(effects.given.to_means, parts.error) ** 2 / 5)


def outlying_areas(s, parts, core, excess, effects):
    """Step 6: each area's probability of being outlying, and its effect's moments if it is."""
    judged = s.sampled & s.random
    resid = parts.typical_y - s.x @ (effects.beta + excess.beta) - effects.explained[s.area]
    rho = (effects.given.to_means @ resid)[judged]
    omega = (parts.gain * effects.area_var + excess.area_var)[judged]
    nu = noise_of_areas(s, parts, core, effects)[judged]

    regular = shared.log_normal(rho, 0, omega + nu)
    logs, chances, means, variances = [regular.sum()], [], [], []
    for share, growth in product([0.03, 0.1], [16, 100]):
        wide = omega + growth * np.median(omega + nu)
        outlying = np.log(share) + shared.log_normal(rho, 0, wide + nu)
        either = np.logaddexp(np.log(1 - share) + regular, outlying)
        logs.append(either.sum())
        chances.append(np.exp(outlying - either))
        means.append(wide / (wide + nu) * rho)
        variances.append(wide * nu / (wide + nu))
    joint = shared.posterior([1 / 2] + [1 / 8] * 4, logs)[1:, None] * chances

    p, mean, variance = np.zeros((3, s.n_areas))
    p[judged] = joint.sum(axis=0)
    mean[judged], variance[judged] = shared.mixture(joint / joint.sum(axis=0), means, variances)
    return Record(p=p, u=effects.explained + mean, variance=variance)


def mixed(outlying, z, regular_mean, regular_variance):
    """Step 6: the regular and the outlying posterior of the effects' part, mixed."""
    return shared.mixture(
        [1 - outlying.p, outlying.p],
        [regular_mean, z * outlying.u],
        [regular_variance, z**2 * outlying.variance],
    )


def area_means(fit):
    """Steps 5 and 7: the estimate of each area's mean, and its posterior variance."""
    s, core, excess, effects, b = fit.sample, fit.core, fit.excess, fit.effects, fit.parts.gain
    aim = target(s, fit.population, fit.parts.true_y)
    gamma = core.cluster_var * core.t_k
    borrowed = aim.z_clusters * gamma
    x_tilde = aim.x - borrowed @ s.cluster_means(s.x)
    z_tilde = aim.z - borrowed.sum(axis=1)
    regular_mean = z_tilde * (effects.u + excess.u)
    regular_var = fit.spread * (b * variance_of(effects, x_tilde, z_tilde) + aim.z**2 * excess.v)
    mean, variance = mixed(fit.outlying, z_tilde, regular_mean, regular_var)

    of_clusters = s.cluster_means(core.y - s.x @ effects.beta) + s.cluster_in_area @ excess.u
    estimate = aim.known + mean + aim.x @ (effects.beta + excess.beta) + borrowed @ of_clusters

    errors = core.unit_var * fit.parts.inflation * aim.n_errors
    clusters = b * core.cluster_var * (aim.n_clusters + aim.z_clusters**2 @ (1 - gamma))
    variance = variance + np.diag(aim.x @ excess.cov @ aim.x.T) + fit.spread * (errors + clusters)
    return estimate, variance


def adaptive(s, population, outliers="real", huber_params=None):
    """Run all the steps, and return what each has found; `huber_params` are a collapsed fit's."""
    parts = split(s, outliers, huber_params)
    core = linear_fit(s, parts.cleaned, "reml")
    excess = model_of_excess(s, parts.t, parts.error)
    effects = model_of_context(s, population, core, parts.tied)
    fit = Record(
        sample=s,
        population=population,
        parts=parts,
        core=core,
        excess=excess,
        params=core.beta + excess.beta,
        spread=own_spread(s, parts.epsilon),
        effects=effects,
        outlying=outlying_areas(s, parts, core, excess, effects),
    )
    fit.estimate, fit.variance = area_means(fit)
    return fit


# Other indicators, of a model for the log of the response.


def unknown_units(fit, x, area, cluster):
    """The mean and the variance of x' beta + u_i + v, for units in the given places."""
    s, core, effects, ones = fit.sample, fit.core, fit.effects, np.ones(fit.sample.n_areas)
    regular_var = variance_of(effects, fit.population.means, ones)
    u, u_var = mixed(fit.outlying, ones, effects.u, regular_var)
    gamma, of_cluster = np.zeros((2, len(x)))
    if s.clustered and cluster is not None:
        in_cluster = cluster[:, None] == s.clusters
        gamma = in_cluster @ (core.cluster_var * core.t_k)
        of_cluster = in_cluster @ s.cluster_means(core.y - s.x @ effects.beta)
    mean = x @ effects.beta + u[area] + gamma * (of_cluster - u[area])
    return mean, (1 - gamma) ** 2 * u_var[area] + (1 - gamma) * core.cluster_var


def errors_to_draw(fit):
    """The equally likely values of e: the true responses less the core's fit, spread out."""
    s, core = fit.sample, fit.core
    e = (fit.parts.typical_y - (core.y - core.errors)) * np.sqrt(s.p)
    inverse = inv(core.working)
    freedom = core.unit_var * np.trace(core.forms[-1] @ inverse @ core.v @ inverse) - s.x.shape[1]
    centre = np.average(e, weights=s.w)
    e = centre + (e - centre) * np.sqrt(fit.effects.given.n / freedom)
    typical = np.exp(np.median(s.y))
    distance = typical * np.expm1(e)
    e = np.log1p(shared.trust_unless_lone(s.w * distance, 1) * distance / typical)
    return e if np.ptp(s.w) == 0 else means_of_slices(e, s.w, 4 * len(e))


def means_of_slices(values, weights, slices):
    """Cut the sorted values into slices of equal weight, and return the mean of each."""
    order = np.argsort(values)
    ends = np.cumsum(weights[order])
    starts = ends - weights[order]
    means = []
    for low, high in pairwise(np.linspace(0, ends[-1], slices + 1)):
        inside = np.maximum(np.minimum(ends, high) - np.maximum(starts, low), 0)
        means.append(inside @ values[order] / inside.sum())
    return np.array(means)


def expectation(indicator, line, mean, variance, p, errors):
    """Each unit's expected response, poverty or gap: a closed form, averaged over e."""
    m = mean[:, None] + errors / np.sqrt(p)[:, None]
    sd = np.sqrt(variance)[:, None]
    if indicator == "mean":
        return np.exp(m + sd**2 / 2).mean(axis=1)
    below = (np.log(line) - m) / sd
    if indicator == "poverty_rate":
        return special.ndtr(below).mean(axis=1)
    response_below = np.exp(m + sd**2 / 2) * special.ndtr(below - sd)
    return (special.ndtr(below) - response_below / line).mean(axis=1)


def calibration(fit, line):
    """The shift of all unknown units that corrects the share below the line."""
    s, errors = fit.sample, errors_to_draw(fit)
    named = s.cluster if fit.population.cluster is not None else None
    mean, variance = unknown_units(fit, s.x, s.area, named)
    shifts = np.array([-1, -0.3, 0, 0.3, 1]) * np.sqrt(np.mean(variance + fit.core.unit_var / s.p))
    shares = []
    for shift in shifts:
        poor = expectation("poverty_rate", line, mean + shift, variance, s.p, errors)
        shares.append(np.average(poor, weights=s.w))
    expected = shares[2]
    observed = np.average(fit.parts.true_y < np.log(line), weights=s.w)
    rarer = s.w.sum() ** 2 / (s.w @ s.w) * min(expected, 1 - expected)
    aim = expected + (observed - expected) * rarer / (rarer + 3)
    shift = np.interp(-special.ndtri(aim), -special.ndtri(shares), shifts)
    return Record(shift=shift, expected=expected, observed=observed, rarer=rarer, aim=aim)


def indicator_of_areas(fit, indicator, rows_in_census, line=None):
    """Each area's indicator: its sampled units as they are, and the others as expected."""
    s, census = fit.sample, fit.population
    mean, variance = unknown_units(fit, census.x, census.area, census.cluster)
    if indicator != "mean":
        mean = mean + calibration(fit, line).shift
    p = np.ones(len(mean)) if census.p is None else census.p
    values = expectation(indicator, line, mean, variance, p, errors_to_draw(fit))

    y = np.exp(fit.parts.true_y)
    if indicator == "mean":
        known = y
    else:
        known = y < line if indicator == "poverty_rate" else np.maximum(1 - y / line, 0)
    share = s.known_share
    values[rows_in_census] = share * known + (1 - share) * values[rows_in_census]
    return values @ census.in_area / census.size
