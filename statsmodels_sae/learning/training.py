"""Train a learner: pull in the gross responses, train its members, and weigh them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.learning.base import Learned, Member, Training
from statsmodels_sae.learning.expansion import Curves, Lines
from statsmodels_sae.learning.regressors import fit_regressors
from statsmodels_sae.learning.ridge import fit_ridge
from statsmodels_sae.learning.trees import fit_trees

#: A pilot regression is fitted to responses within these quantiles, and so much of their distance.
_PILOT_TAIL, _PILOT_MARGIN = 0.02, 1 / 2
#: The same for its residuals. On normal data, that is three standard deviations.
_TAIL, _MARGIN = 0.03, 1 / 3
#: Under a log link, the spread of a response is taken to grow with this power of its mean.
_SPREAD_POWER = 0.75
#: With fewer areas, one that is left out takes too much with it.
_FEWEST_AREAS = 3
#: Predictions that vary by less than this share of the responses' deviation are a constant.
_ROUNDING = 1e-9


def check_learner(learner: Any) -> None:
    """Refuse anything but None, "auto" and a regressor."""
    if learner is None or (isinstance(learner, str) and learner == "auto"):
        return
    has_methods = all(hasattr(learner, name) for name in ("fit", "predict", "get_params"))
    if not has_methods or isinstance(learner, type) or hasattr(learner, "predict_proba"):
        raise ValueError(
            "learner must be 'auto', or an instance of a scikit-learn regressor such as "
            f"RandomForestRegressor(), not {learner!r}."
        )


def _fenced(values: Array, tail: float, margin: float) -> Array:
    low, high = np.quantile(values, [tail, 1 - tail])
    return values.clip(low - margin * (high - low), high + margin * (high - low))


def without_gross_values(training: Training, lines: Lines) -> Training:
    """Pull in the responses that lie far from a pilot regression, for the learner alone."""
    y = training.y
    # Where most responses are one value, such as zero, the tail is a share of the others.
    untied = 1 - np.unique(y, return_counts=True)[1].max() / len(y)
    pilot = replace(training, y=_fenced(y, untied * _PILOT_TAIL, _PILOT_MARGIN))
    mean = fit_ridge(pilot, lines).member.predict(training.x, training.area)

    spread = np.ones(len(y))
    if training.log_link:
        mean = mean.clip(mean.mean() / len(y))
        spread = mean**_SPREAD_POWER
    elif training.sampling_var is not None:
        spread = np.sqrt(training.sampling_var + np.median(training.sampling_var) + TINY)
    cleaned = mean + spread * _fenced((y - mean) / spread, untied * _TAIL, _MARGIN)
    return replace(training, y=cleaned.clip(y.min(), y.max()))


def _stacked(name: str, members: list[Member], training: Training) -> Learned:
    """Weigh the members by least squares on their held-out predictions, with no weight negative."""
    held_out = np.column_stack([own.predict(training.x, training.area) for own in members])
    means = np.average(held_out, axis=0, weights=training.weights)
    level = np.average(training.y, weights=training.weights)
    root = np.sqrt(training.weights / training.weights.sum()) / training.y.std()
    columns = (held_out - means) * root[:, None]
    columns[:, np.linalg.norm(columns, axis=0) < _ROUNDING] = 0.0
    weights, _ = optimize.nnls(columns, (training.y - level) * root)
    used = np.flatnonzero(weights)
    return Learned(name, [members[j] for j in used], weights[used], float(level - means @ weights))


def learn(training: Training, learner: Any, names: list[str]) -> Learned:
    """Train "auto" or a user's regressor on some design columns, whose `names` are given."""
    n_areas = len(np.unique(training.area))
    if n_areas < _FEWEST_AREAS:
        raise ValueError(
            f"A learner leaves areas out in turn, so it needs {_FEWEST_AREAS}; there are {n_areas}."
        )
    with single_thread():
        training = training.in_fixed_order()
        lines = Lines.of(training.x)
        if not lines.factor.any() or np.ptp(training.y) == 0:
            raise ValueError("A learner needs a response that varies, and a covariate that does.")
        training = without_gross_values(training, lines)
        linear = fit_ridge(replace(training, log_link=False), lines)
        on_link = fit_ridge(training, lines) if training.log_link else linear
        curved = fit_ridge(training, Curves.of(training.x, lines, on_link.member.slope_sizes))

        # Other learners know no area effects, and would put those down to the covariates.
        plain = replace(training, y=curved.own_y, weights=linear.weights / linear.weights.mean())
        if isinstance(learner, str):
            return _stacked(learner, [linear.member, curved.member, fit_trees(plain)], plain)
        return _stacked(type(learner).__name__, [fit_regressors(plain, learner, names)], plain)
