"""The classes into which a map divides its figures, and their colours."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_count
from statsmodels_sae.exceptions import require

#: A reader can tell about this many shades apart.
CLASSES = 6
#: Figures that differ by less than this share of their size count as equal.
_TIED = 1e-9
#: A limit is rounded to a step of at most this share of the narrower class beside it.
_ROUNDING_SHARE = 0.5
#: The stretches of the two colour maps that are used, which keep clear of white and of black.
_SEQUENTIAL = ("YlGnBu", 0.1, 0.9)
_DIVERGING = ("RdBu_r", 0.1, 0.9)
#: The shares of red, green and blue in a colour's brightness (ITU-R BT.601).
_BRIGHTNESS = (0.299, 0.587, 0.114)
#: On a darker colour than this, white is easier to see than black.
_DARK = 0.5


def is_dark(colours: Array) -> Array:
    """Mark the colours on which names and hatching must be white."""
    return colours[..., :3] @ _BRIGHTNESS < _DARK


def _distinct(values: Array) -> Array:
    """Return the figures in ascending order, each once."""
    ordered = np.sort(values)
    return ordered[np.append(True, np.diff(ordered) > _TIED * np.abs(ordered[1:]))]


def _step(width: float) -> float:
    """Return the power of ten to which the limit of so wide a class is rounded."""
    return 10.0 ** math.floor(math.log10(_ROUNDING_SHARE * width))


def _rounded(limits: Array) -> Array:
    """Round ascending limits, so that they stay apart and the outer ones move outwards."""
    widths = np.diff(limits)
    narrower = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    steps = np.array([_step(width) for width in narrower])
    counts = np.round(limits / steps)
    counts[0] = np.floor(limits[0] / steps[0])
    counts[-1] = np.ceil(limits[-1] / steps[-1])
    rounded = counts * steps + 0.0  # which turns minus zero into zero
    # The product's last digit may lie on the wrong side of an end that was round already.
    rounded[0] = min(rounded[0], limits[0])
    rounded[-1] = max(rounded[-1], limits[-1])
    return rounded


def _quantile_limits(values: Array, count: int) -> Array:
    # Ties count once, or else a mass of zeros would leave one class for all the rest.
    distinct = _distinct(values)
    if len(distinct) == 1:
        [only] = distinct
        return only + np.array([-0.5, 0.5]) * _step(abs(only) or 1.0)
    return np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct)) + 1))


def _limits_about_zero(values: Array, count: int) -> Array:
    sizes = _distinct(np.append(np.abs(values), 0.0))
    levels = (2 * np.arange(count + 1) - count) / count
    return np.sign(levels) * np.quantile(sizes, np.abs(levels))


def _given_limits(values: Array, classes: Any) -> Array:
    """Return a user's limits, with a further class for the figures beyond either end."""
    limits = np.asarray(classes)
    are_numbers = limits.ndim == 1 and limits.dtype.kind in "iuf" and np.isfinite(limits).all()
    if not (are_numbers and len(limits) > 1 and (limits[1:] > limits[:-1]).all()):
        raise ValueError("classes must be a number of classes, or their finite, ascending limits.")
    limits = limits.astype(float)
    if values.min() < limits[0]:
        limits = np.append(_rounded(np.array([values.min(), limits[0]]))[0], limits)
    if values.max() > limits[-1]:
        limits = np.append(limits, _rounded(np.array([limits[-1], values.max()]))[-1])
    return limits


def class_limits(values: Array, classes: Any, about_zero: bool) -> Array:
    """Return the limits of classes that hold all of some finite figures.

    Parameters
    ----------
    values : ndarray
    classes : int or array_like
        Their number, or their limits. So many classes hold about equally many figures, and so
        an outlier only widens the outermost.
    about_zero : bool
        Whether they are to be the same on both sides of zero.
    """
    if np.ndim(classes) > 0:
        return _given_limits(values, classes)
    count = check_count("classes", classes, 2)
    if about_zero and values.any():
        return _rounded(_limits_about_zero(values, count))
    return _rounded(_quantile_limits(values, count))


def class_colours(limits: Array, about_zero: bool) -> Array:
    """Return each class's colour: from light to dark, or blue below zero and red above."""
    count = len(limits) - 1
    if about_zero:
        name, first, last = _DIVERGING
        # Each class's distance from zero, counted in classes.
        below = np.cumsum((limits[1:] <= 0)[::-1])[::-1]
        above = np.cumsum(limits[:-1] >= 0)
        distance: Array = above - below
        position = (1 + distance / max(np.abs(distance).max(), 1)) / 2
    else:
        name, first, last = _SEQUENTIAL
        position = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    return require("matplotlib", "plot").colormaps[name](first + (last - first) * position)
