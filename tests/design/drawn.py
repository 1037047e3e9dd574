"""A small population of households in villages, a survey of it, and their dense formulas."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.linalg import inv

import statsmodels_sae as sae
from tests import dense

N_AREAS = 13
#: The last area has no sample.
N_SAMPLED = N_AREAS - 1


@cache
def _tables():
    rng = np.random.default_rng(5)
    village_area = np.repeat(np.arange(N_AREAS), 6)
    village = np.repeat(np.arange(len(village_area)), rng.integers(8, 13, len(village_area)))
    area = village_area[village]
    n = len(area)
    x = rng.normal(size=n)
    effects = (
        2 * np.linspace(-1, 1, N_AREAS)[rng.permutation(N_AREAS)][area]
        + rng.normal(0, 0.7, len(village_area))[village]
    )
    y = 10 + x + effects + rng.standard_t(5, n)
    census = pd.DataFrame(
        {
            "area": area,
            "village": village % 6,  # every area has the same labels
            "x": x,
            "y": y,
            "income": np.exp(y / 3),
            "poor": (y < 9.3).astype(int),
            "persons": rng.integers(1, 6, n),
            "p": rng.uniform(0.5, 2, n),
            "w": rng.uniform(1, 4, n) * rng.uniform(1, 3, N_AREAS)[area],
        }
    )
    villages_drawn = rng.integers(1, 5, N_AREAS)[area]
    drawn = (census["village"] < villages_drawn) & (rng.random(n) < 0.55) & (area < N_SAMPLED)
    return census, census[drawn]


def census():
    return _tables()[0].copy()


def survey():
    """Return the sample, sorted by area and village; its index is the census'."""
    return _tables()[1].copy()


def population(**keywords):
    return sae.Population.from_units(census(), area="area", **keywords)


#: The keywords of each design.
DESIGNS = {
    "weights": {"survey_weights": "w"},
    "clusters": {"cluster": "village"},
    "both": {"survey_weights": "w", "cluster": "village"},
    "all": {"survey_weights": "w", "cluster": "village", "precision_weights": "p"},
}


def model(design, formula="y ~ x", data=None, **keywords):
    data = survey() if data is None else data
    return sae.RobustBHF.from_formula(formula, data, area="area", **DESIGNS[design] | keywords)


def indicators(codes):
    return (np.asarray(codes)[:, None] == np.unique(codes)).astype(float)


class Literal:
    """A design's matrices at given variances, as the manual's page on methods defines them."""

    def __init__(self, design, theta):
        keywords = DESIGNS[design]
        data = survey()
        self.clustered = "cluster" in keywords
        self.x = np.column_stack([np.ones(len(data)), data["x"]])
        self.y = data["y"].to_numpy()
        self.w = data["w"].to_numpy() if "survey_weights" in keywords else np.ones(len(data))
        p = data["p"].to_numpy() if "precision_weights" in keywords else np.ones(len(data))
        area_var, unit_var = theta[0], theta[-1]
        cluster_var = theta[1] if self.clustered else 0.0

        areas = indicators(data["area"])
        clusters = indicators(data["area"] * 6 + data["village"]) if self.clustered else areas
        inside = (clusters.T @ areas > 0).astype(float)
        total = (self.w * p) @ clusters
        c_cluster = (self.w**2 * p) @ clusters / total
        t = 1 / (cluster_var + unit_var * c_cluster / total)
        c_area = (c_cluster**2 * t) @ inside / ((c_cluster * t) @ inside)

        self.r = unit_var / p
        self.z = np.hstack([areas, clusters]) if self.clustered else areas
        n_effects = self.z.shape[1]
        self.g = np.append(np.full(N_SAMPLED, area_var), np.full(len(t), cluster_var))[:n_effects]
        self.c = np.append(c_area, c_cluster)[:n_effects]
        self.v = np.diag(self.r) + self.z * self.g @ self.z.T
        self.working = np.diag(self.r / self.w) + self.z * (self.g / self.c) @ self.z.T

        by_unit = areas @ c_area
        self.forms = [areas / c_area**2 @ areas.T, np.diag(1 / (self.w * p * by_unit))]
        if self.clustered:
            self.forms.insert(1, clusters / (c_cluster * (c_area @ inside.T)) @ clusters.T)

    def equations(self, beta, k=np.inf, restricted=False):
        """Return each equation over the size of its terms."""
        sd = np.sqrt(self.v.diagonal())
        wi = inv(self.working)
        a = wi @ (sd * dense.psi((self.y - self.x @ beta) / sd, k))
        p = wi - wi @ self.x @ self.to_beta() if restricted else wi
        square = 1.0 if np.isinf(k) else dense.consistency(k)
        of_variances = [a @ f @ a / square / np.trace(f @ p @ self.v @ p) - 1 for f in self.forms]
        return np.append(self.x.T @ a / (np.abs(self.x.T) @ np.abs(a)), of_variances)

    def to_beta(self):
        left = self.x.T @ inv(self.working)
        return inv(left @ self.x) @ left

    def to_effects(self):
        return (self.g / self.c)[:, None] * self.z.T @ inv(self.working)

    def fellner(self, beta, effects, k):
        errors = self.y - self.x @ beta - self.z @ effects
        of_errors = self.z.T @ (self.w * dense.psi(errors / np.sqrt(self.r), k) / np.sqrt(self.r))
        return of_errors / self.c - dense.psi(effects / np.sqrt(self.g), k) / np.sqrt(self.g)


def all_effects(results):
    return np.append(results.random_effects, getattr(results, "cluster_effects", []))
