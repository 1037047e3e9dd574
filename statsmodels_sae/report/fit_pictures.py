"""The plots of a report's fit: those that have something to say, and give no unit away."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.diagnostics.scores import effect_scores, residual_scores
from statsmodels_sae.diagnostics.sensitivity import cooks_distance, profile_of
from statsmodels_sae.graphics.axes import size_with_names
from statsmodels_sae.graphics.fits import draw_weights
from statsmodels_sae.graphics.normality import has_density, plot_density, plot_qq
from statsmodels_sae.graphics.sensitivity import draw_influence, draw_profile
from statsmodels_sae.graphics.shown import names_or_labels, with_other_levels
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.content import Content
from statsmodels_sae.report.images import Image, image_of
from statsmodels_sae.report.naming import may_name

#: Fewer values than these say nothing of their distribution, in a Q-Q plot and in a density.
_FEWEST_QUANTILES = 5
_FEWEST_FOR_DENSITY = 20
#: A profile costs some forty fits, which for this many units take a second or two.
_MOST_PROFILED_UNITS = 100_000
#: The influences take about a second at this many multiplications.
_MOST_INFLUENCE_WORK = 1e9
_NOT_NAMED = "(withheld)"


def _area_names(content: Content, index: pd.Index) -> Array:
    """Return the names that the report's tables have for the areas of an index."""
    known: dict[Hashable, object] = {}
    for section in content.sections:
        own = section.release
        if own.names is not None and not own.part.prediction.about.pooled:
            known.update(zip(own.shown.index.get_level_values(0), own.names, strict=True))
    return names_or_labels(index, [known.get(area) for area in index.get_level_values(0)])


def _may_name(content: Content, index: pd.Index) -> Array:
    return may_name(index, [section.release for section in content.sections], content.options)


def _of_rows(content: Content) -> Iterator[Image]:
    """Yield the plots of the residuals and the weights."""
    results = content.results
    fit = fit_of(results)
    if not fit.normal_errors:
        return
    scores = residual_scores(results).to_numpy()
    if len(scores) >= _FEWEST_FOR_DENSITY and has_density(scores):
        yield image_of(partial(plot_density, results))
    if content.options.protects_units and not fit.rows_are_domains:
        return  # the others have a point for each unit
    if len(scores) >= _FEWEST_QUANTILES and has_density(scores):
        yield image_of(partial(plot_qq, results))
    weights = fit.weights()
    names = results.rows.row_labels()
    title = "Robustness weights"
    if fit.rows_are_domains:
        named = _may_name(content, names)
        if not named.all():
            title += f" ({(~named).sum():,} withheld)"
        weights = weights[named]
        names = with_other_levels(_area_names(content, names[named]), names[named])
    if (weights < 1).any():
        plot = partial(draw_weights, weights, names, title)
        yield image_of(plot, size_with_names(names))


def _influence(content: Content) -> Iterator[Image]:
    results = content.results
    n_coefficients = len(results.params)
    n_areas = np.count_nonzero(np.bincount(fit_of(results).area))
    if n_coefficients**2 * (results.nobs + n_areas * n_coefficients) > _MOST_INFLUENCE_WORK:
        return
    try:
        distance = cooks_distance(results)
    except ValueError:  # the fit has no areas, or no standard errors
        return
    named = _may_name(content, distance.index)
    if named.any():
        names = np.where(named, _area_names(content, distance.index), _NOT_NAMED)
        yield image_of(partial(draw_influence, distance, names))


def _profile(results: Results) -> Iterator[Image]:
    has_transform = fit_of(results).solution.transform is not None
    if has_transform and results.nobs <= _MOST_PROFILED_UNITS:
        yield image_of(partial(draw_profile, profile_of(results)))


def of_fit(content: Content) -> Iterator[Image]:
    """Yield the plots of the fit."""
    results = content.results
    yield from _of_rows(content)
    effects = effect_scores(results).to_numpy()
    if len(effects) >= _FEWEST_QUANTILES and has_density(effects):
        yield image_of(partial(plot_qq, results, "effects"))
    yield from _influence(content)
    yield from _profile(results)
