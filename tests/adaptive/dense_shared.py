"""The "Shared pieces" of the page on methods, written literally. They import nothing of ours."""

import numpy as np
from scipy import special, stats


def kept_part(z, lower, upper, outliers):
    """Return kappa(z)."""
    clipped = np.clip(z, lower, upper)
    if outliers == "real":
        return clipped
    return np.sign(z) * np.maximum(np.abs(clipped) - np.abs(z - clipped), 0)


def robustness_weights(z, kept):
    """Return kappa(z) / z, which is one at zero."""
    return np.divide(kept, z, out=np.ones(len(z)), where=z != 0)


def mad(distances):
    """Return the MAD of the distances that are not zero."""
    squares = distances[distances != 0] ** 2
    return np.sqrt(np.median(squares) / stats.chi2.median(1)) if len(squares) else 0.0


def covariance(a, b, weights):
    """Return a weighted covariance, which divides by the sum of the weights."""
    a = a - np.average(a, weights=weights)
    b = b - np.average(b, weights=weights)
    return np.average(a * b, weights=weights)


def grid(points, lowest, highest, noise):
    """Return a grid of variances, and their prior probabilities."""
    values = np.geomspace(lowest + noise / 4, highest + noise / 4, 2 * points + 1) - noise / 4
    v = values[1::2]
    prior = (v + noise / 4) / (v + noise) ** 2
    return v, prior / prior.sum()


def posterior(priors, log_likelihoods):
    """Return the hypotheses' probabilities: prior times likelihood."""
    return special.softmax(np.log(priors) + np.asarray(log_likelihoods))


def without_the_unlikely(probabilities):
    """Drop the hypotheses under 1e-4, and rescale the others."""
    left = np.where(probabilities < 1e-4, 0, probabilities)
    return left / left.sum()


def average(probabilities, values):
    """Return the sum of each value times its probability."""
    return sum(p * value for p, value in zip(probabilities, values, strict=True))


def mixture(probabilities, means, variances):
    """Return the mean, and the mean variance plus the variance of the means."""
    mean = average(probabilities, means)
    of_means = average(probabilities, [(m - mean) ** 2 for m in means])
    return mean, average(probabilities, variances) + of_means


def log_normal(x, mean, variance):
    """Return the log of the normal density."""
    return -(np.log(2 * np.pi * variance) + (x - mean) ** 2 / variance) / 2


def posterior_mspe(estimate, adaptive_estimate, variance):
    """Return the expected squared error of any estimate."""
    return variance + (np.asarray(estimate) - adaptive_estimate) ** 2


def trust(size, limit):
    """One up to a limit, and zero from twice that limit on."""
    return np.clip(2 - size / limit, 0, 1)


def trust_unless_lone(values, multiple):
    """The trust in each value, by the rule for lone ones."""
    result = np.ones(len(values))
    order = np.argsort(np.abs(values))
    for place in range(len(values) - min(5, len(values) // 10), len(values)):
        smaller = (result * values)[order[:place]]
        if smaller.any():
            limit = multiple * np.linalg.norm(smaller)
            result[order[place]] = trust(abs(values[order[place]]), limit)
    return result
