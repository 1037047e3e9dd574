"""The standard errors of Huber fits, against sandwiches on dense matrices."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import integrate, stats

from tests import dense
from tests.cases import close
from tests.zoo import ZOO

K = 1.345
#: The relative step of the central differences. They are exact to about its square.
STEP = 1e-5
#: Four of the panel's six years are enough, and halve the time.
LAST_YEAR = 2018
MODELS = ["rfh", "rsfh", "rtfh", "rstfh", "rbhf", "slopes_bhf"]
#: Where a spatial model's `area_var` and `spatial_rho` are among its variance parameters.
OF_THE_MAP = np.ix_([0, 1], [0, 1])
SPATIAL_RHO = 1


@dataclass(frozen=True)
class Fitted:
    """A fit and its dense model; `member` has a row for each area, with ones at its rows."""

    results: object
    oracle: dense.Dense
    member: np.ndarray
    map_weights: np.ndarray | None

    @property
    def theta(self):
        return self.results.variance_params.to_numpy()

    @property
    def v(self):
        return self.oracle.v(self.theta)

    @property
    def standardized(self):
        model = self.results.model
        return (model.endog - model.exog @ self.results.params) / np.sqrt(np.diag(self.v))


@cache
def fit(name):
    specimen = ZOO[name]
    data = specimen.data()
    map_weights = None
    if specimen.area_level:
        data = data[data["year"] <= LAST_YEAR] if "year" in data else data
        area = data["id"].to_numpy() - 1
        time = data["year"].to_numpy() if "year" in data else None
        if specimen.map_source:
            edges = specimen.neighbors().pivot(index="area", columns="neighbor", values="weight")
            map_weights = edges.fillna(0).to_numpy()
        oracle, _ = dense.area_level(
            area, data["var"].to_numpy(), area.max() + 1, time, map_weights
        )
        results = specimen.fit(data)
    else:
        data = data.iloc[::3]
        area = data["id"].to_numpy() - 1
        precision = data["w"].to_numpy()
        if name == "rbhf":
            oracle = dense.unit_level(area, precision)
            results = specimen.fit(data, precision_weights="w")
        else:
            design = np.column_stack([np.ones(len(data)), data["x1"]])
            oracle = dense.unit_level(
                area, precision, design, lambda t: np.array([[t[0], t[2]], [t[2], t[1]]])
            )
            results = specimen.fit(data, precision_weights="w", correlated=True)
    return Fitted(results, oracle, np.eye(area.max() + 1)[area].T, map_weights)


def profiled_slope(fitted):
    """Return the slope of the variance equations while the coefficients keep solving theirs."""
    model = fitted.results.model
    p = model.exog.shape[1]
    at = np.append(fitted.results.params, fitted.theta)

    def equations(point):
        return fitted.oracle.equations(model.exog, model.endog, point[:p], point[p:])[0]

    sizes = STEP * np.append(np.ones(p), np.abs(fitted.theta))
    differences = [equations(at + step) - equations(at - step) for step in np.diag(sizes)]
    jacobian = np.transpose(differences) / (2 * sizes)
    return jacobian[p:, p:] - jacobian[p:, :p] @ inv(jacobian[:p, :p]) @ jacobian[:p, p:]


def area_traces(fitted):
    """Split tr(V^-1 dV) by area, a row a parameter."""
    vi = inv(fitted.v)
    traces = np.array([fitted.member @ np.diag(vi @ d) for d in fitted.oracle.dv(fitted.theta)])
    if fitted.map_weights is not None:
        # Areas on a map have no blocks of V to themselves, so the split is a convention. For the
        # correlation it is that of the effects' precision Q: tr(V^-1 dV) = tr(dQ (C - G)), where
        # G and C are the covariances of the area effects before and after the data.
        area_var, rho = fitted.theta[:2]
        w = fitted.map_weights
        g = area_var * dense.sar(w, rho)
        dq = (2 * rho * w.T @ w - w - w.T) / area_var
        by_precision = np.diag(-dq @ g @ fitted.member @ vi @ fitted.member.T @ g)
        close(by_precision.sum(), traces[SPATIAL_RHO].sum())
        traces[SPATIAL_RHO] = by_precision
    return traces


def area_contributions(fitted):
    """Split Warnholz (3.2) by area, a row a parameter."""
    a = inv(fitted.v) @ (np.sqrt(np.diag(fitted.v)) * dense.psi(fitted.standardized))
    quadratic = [fitted.member @ (a * (d @ a)) for d in fitted.oracle.dv(fitted.theta)]
    return np.array(quadratic) - dense.consistency() * area_traces(fitted)


def model_meat(fitted):
    """Return the covariance of the variance equations under the model.

    Quadratic forms c'A_k c in values c of variance K have the covariance 2 K^2 tr(V^-1 dV_k
    V^-1 dV_l), plus the fourth cumulant of c times sum_j A_k[j, j] A_l[j, j]. In that sum one
    factor is taken as the row's part of tr(V^-1 dV_k), and the other as dV_l[j, j] / V[j, j],
    averaged over the area. This is exact where V is diagonal.
    """
    square = dense.consistency()
    inside = integrate.quad(lambda z: z**4 * stats.norm.pdf(z), -K, K)[0]
    cumulant = inside + 2 * K**4 * stats.norm.sf(K) - 3 * square**2
    log_slopes = np.array([np.diag(d) for d in fitted.oracle.dv(fitted.theta)]) / np.diag(fitted.v)
    area_means = log_slopes @ fitted.member.T / fitted.member.sum(axis=1)
    diagonal = area_traces(fitted) @ area_means.T
    gaussian = 4 * square**2 * fitted.oracle.information(fitted.theta)
    return gaussian + cumulant * (diagonal + diagonal.T) / 2


@pytest.mark.parametrize("name", MODELS)
def test_variance_parameters(name):
    fitted = fit(name)
    contributions = area_contributions(fitted)
    meat = contributions @ contributions.T
    if fitted.map_weights is not None:
        meat[OF_THE_MAP] = model_meat(fitted)[OF_THE_MAP]
    bread = inv(profiled_slope(fitted))
    close(fitted.results.variance_params_bse, np.sqrt(np.diag(bread @ meat @ bread.T)))


@pytest.mark.parametrize("name", MODELS)
def test_coefficients(name):
    fitted = fit(name)
    x = fitted.results.model.exog
    precision = x.T @ inv(fitted.v) @ x
    mean_slope = np.mean(np.abs(fitted.standardized) <= K)
    bread = inv(mean_slope * precision)
    # Its scale is never taken below that of generalised least squares.
    meat = max(dense.consistency(), mean_slope**2) * precision
    close(fitted.results.cov_params(), bread @ meat @ bread)
    close(fitted.results.bse, np.sqrt(np.diag(bread @ meat @ bread)))
