"""The pilot and the core: Huber's fit and REML on dense matrices. They import nothing of ours.

A model is a function of the variance parameters. It returns ``V``, the working covariance ``W``,
the matrices ``A_l`` of the equations, and the derivatives of ``V``. Without survey weights ``W``
is ``V``, and the ``A_l`` are those derivatives.
"""

import numpy as np
from numpy.linalg import inv, solve
from scipy import optimize

from tests import dense


def scoring_step(model, x, y, beta, theta, method):
    """Return the step of the coefficients, the variances' equations, and their expected slopes."""
    v, working, forms, derivatives = model(theta)
    p = inv(working)
    to_beta = solve(x.T @ p @ x, x.T @ p)
    if method == "huber":
        sd = np.sqrt(np.diag(v))
        resid, square = sd * dense.psi((y - x @ beta) / sd), dense.consistency()
    else:
        resid, square = y - x @ beta, 1.0
        p = p - p @ x @ to_beta
    a = p @ resid
    expected = square * p @ v @ p
    equations = np.array([a @ form @ a - np.sum(form * expected) for form in forms])

    def slopes():
        moved = [square * p @ derivative @ p for derivative in derivatives]
        return np.array([[np.sum(form * change) for change in moved] for form in forms])

    return to_beta @ resid, equations, slopes


def fit(model, x, y, start, method, correlations=()):
    """Return the coefficients and the variance parameters, by "huber" or by "reml".

    Fisher scoring comes near, and finds the variances that are zero. A root finder finishes.
    There is no second start, so the data must not have a false maximum at a variance of zero.
    The variance of a correlation is the parameter before it.
    """
    beta, theta = np.linalg.lstsq(x, y, rcond=None)[0], np.array(start, dtype=float)
    is_correlation = np.isin(np.arange(len(theta)), correlations)
    for _ in range(100):
        of_beta, equations, slopes = scoring_step(model, x, y, beta, theta, method)
        free = np.where(is_correlation, np.roll(theta, 1) > 0, (theta > 0) | (equations > 0))
        slope = slopes()[np.ix_(free, free)]
        step = np.zeros(len(theta))
        step[free] = solve(slope, equations[free])
        if np.all(np.abs(step) <= 0.001 * np.where(is_correlation, 1, theta)):
            break
        beta = beta + of_beta
        towards = np.clip(theta + np.clip(step / 2, -0.2, 0.2), -0.99, 0.99)
        theta = np.where(is_correlation, towards, np.maximum(theta + step, 0))
        theta[is_correlation & (np.roll(theta, 1) == 0)] = 0

    def steps(unknowns):
        beta[:], theta[free] = np.split(unknowns, [len(beta)])
        of_beta, equations, _ = scoring_step(model, x, y, beta, theta, method)
        return np.append(of_beta, solve(slope, equations[free]))

    root = optimize.root(steps, np.append(beta, theta[free]), tol=1e-12).x
    unsolved = np.abs(steps(root)) / np.maximum(np.abs(root), 1)
    assert unsolved.max() < 1e-9, "The dense equations were not solved."
    equations = scoring_step(model, x, y, beta, theta, method)[1]
    assert np.all(equations[~free & ~is_correlation] <= 0), "A variance should not be zero."
    return beta, theta


def fellner(z, effect_var, c, error_var, w, resid):
    """Return the independent effects that solve Fellner's equation, by reweighting."""
    effect_sd, error_sd = np.sqrt(effect_var), np.sqrt(error_var)
    u = np.zeros(z.shape[1])
    for _ in range(5000):
        of_errors = w / error_var / np.maximum(np.abs(resid - z @ u) / error_sd / 1.345, 1)
        of_effects = c / effect_var / np.maximum(np.abs(u) / effect_sd / 1.345, 1)
        before, u = u, solve(z.T * of_errors @ z + np.diag(of_effects), z.T * of_errors @ resid)
        if np.allclose(u, before, rtol=0, atol=1e-12):
            return u
    raise AssertionError("Fellner's equation was not solved.")
