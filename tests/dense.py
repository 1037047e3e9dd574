"""The papers' formulas on dense matrices, written out literally. They import nothing of ours."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import inv
from scipy import linalg, stats


def psi(z, k=1.345):
    return np.clip(z, -k, k)


def consistency(k=1.345):
    """Schoch's expression for E psi^2."""
    return -2 * k * stats.norm.pdf(k) + 2 * stats.norm.cdf(k) - 1 + 2 * k**2 * stats.norm.sf(k)


@dataclass
class Dense:
    """``V = R + Z G Z'``; `parts` maps the parameters to ``G`` and ``diag(R)``."""

    z: np.ndarray
    parts: object
    #: Those of the errors, if they are not independent.
    correlations: np.ndarray = None

    def r(self, theta):
        _, r = self.parts(theta)
        if self.correlations is None:
            return np.diag(r)
        return self.correlations * np.sqrt(np.outer(r, r))

    def v(self, theta):
        g, _ = self.parts(theta)
        return self.r(theta) + self.z @ g @ self.z.T

    def dv(self, theta):
        """Differentiate by a complex step, which is exact to rounding."""
        return [self.v(theta + 1e-30j * e).imag / 1e-30 for e in np.eye(len(theta))]

    def information(self, theta, p=None):
        p, dv = inv(self.v(theta)) if p is None else p, self.dv(theta)
        return np.array([[np.trace(p @ a @ p @ b) / 2 for b in dv] for a in dv])

    def equations(self, x, y, beta, theta, function=psi, square=None):
        """Warnholz (3.1) and (3.2), with their rough standard deviations."""
        v, square = self.v(theta), consistency() if square is None else square
        root = np.sqrt(np.diag(v))
        a = inv(v) @ (root * function((y - x @ beta) / root))
        values = [a @ d @ a - square * np.trace(inv(v) @ d) for d in self.dv(theta)]
        sd = np.sqrt(np.append(np.diag(x.T @ inv(v) @ x), 4 * np.diag(self.information(theta))))
        return np.append(x.T @ a, values), sd

    def maximum_likelihood(self, x, y, start):
        """Return the coefficients and the variance parameters, by Fisher scoring."""
        theta = np.array(start, dtype=float)
        for _ in range(200):
            vi = inv(self.v(theta))
            beta = np.linalg.solve(x.T @ vi @ x, x.T @ vi @ y)
            a = vi @ (y - x @ beta)
            score = [(a @ d @ a - np.trace(vi @ d)) / 2 for d in self.dv(theta)]
            step = np.linalg.solve(self.information(theta), score)
            if np.abs(step).max() < 1e-10:
                return beta, theta
            theta += step
        raise AssertionError("Fisher scoring did not converge.")

    def fellner(self, resid, theta, effects, k=1.345):
        """Warnholz (3.3), times G; effects without an observation are not clipped."""
        g, r = self.parts(theta)
        limit = np.where(self.z.any(axis=0), k * np.sqrt(np.diag(g)), np.inf)
        clipped = np.sqrt(r) * psi((resid - self.z @ effects) / np.sqrt(r), k)
        errors = np.linalg.solve(self.r(theta), clipped)
        return g @ self.z.T @ errors - np.clip(effects, -limit, limit)


def sar(weights, rho):
    b = np.eye(len(weights)) - rho * weights
    return inv(b.T @ b)


def row_standardised(neighbors, labels):
    w = np.array([[b in neighbors[a] for b in labels] for a in labels], dtype=float)
    return w / np.maximum(w.sum(axis=1, keepdims=True), 1)


def area_level(area, sampling_var, n_areas, time=None, weights=None, by_lag=None):
    """Return the model of the rows with a finite variance, and ``Z`` of all rows.

    `by_lag` gives the correlation of two sampling errors of an area.
    """
    sampled = np.isfinite(sampling_var)
    z = (
        np.eye(n_areas)[area]
        if time is None
        else np.hstack([np.eye(n_areas)[area], np.eye(len(area))])
    )

    def parts(theta):
        g = theta[0] * (np.eye(n_areas) if weights is None else sar(weights, theta[1]))
        if time is not None:
            lags = np.abs(time[:, None] - time)
            g = linalg.block_diag(
                g, theta[-2] * (area[:, None] == area) * theta[-1] ** lags / (1 - theta[-1] ** 2)
            )
        return g, sampling_var[sampled]

    correlations = None
    if by_lag is not None:
        correlations = (area[:, None] == area) * by_lag(np.abs(time[:, None] - time))
        correlations = correlations[sampled][:, sampled]
    return Dense(z[sampled], parts, correlations), z


def unit_level(area, weights=1.0, design=None, matrix=lambda theta: theta[:1, None]):
    """Return the model with effects ordered by term, then by area."""
    indicator = np.eye(area.max() + 1)[area]
    z = (
        indicator
        if design is None
        else np.hstack([indicator * column[:, None] for column in design.T])
    )
    return Dense(
        z,
        lambda t: (
            np.kron(matrix(t), np.eye(area.max() + 1)),
            t[-1] / weights * np.ones(len(area)),
        ),
    )


def second_order_mspe(model, x, theta, target_x, target_z, method, restricted=False):
    """Return g1 + g2 + g3 - tr(Hessian(g1) Var) / 2 - bias' grad(g1), by differences."""

    def blup(t):
        return target_z @ model.parts(t)[0] @ model.z.T @ inv(model.v(t))

    def g1(t):
        return np.diag((target_z - blup(t) @ model.z) @ model.parts(t)[0] @ target_z.T)

    def gradient(f, t):
        return np.array([f(t + 1e-30j * e).imag / 1e-30 for e in np.eye(len(t))])

    vi = inv(model.v(theta))
    q, d = inv(x.T @ vi @ x), target_x - blup(theta) @ x
    var = inv(model.information(theta, vi - vi @ x @ q @ x.T @ vi if restricted else None))
    db = gradient(blup, theta)
    g3 = np.einsum("kl,kin,lin->i", var, db @ model.v(theta), db)
    hessian = [
        (gradient(g1, theta + h) - gradient(g1, theta - h)) / 2e-5
        for h in 1e-5 * np.eye(len(theta))
    ]
    bias = (
        -var
        @ [np.trace(q @ x.T @ vi @ dv @ vi @ x) / 2 for dv in model.dv(theta)]
        * (method == "ml")
    )
    total = g1(theta) + np.diag(d @ q @ d.T) + g3 - np.einsum("kl,kli->i", var, hessian) / 2
    return total - bias @ gradient(g1, theta), bias
