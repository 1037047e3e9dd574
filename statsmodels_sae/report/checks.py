"""A report's diagnostics, as tables under plain headings, and the areas that they may single out.

An area's distance from the regression tells much about its direct estimate. So an area is named
only if a table shows that its figures need not be withheld.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.diagnostics.estimates import compare_direct
from statsmodels_sae.diagnostics.residuals import morans_i, outliers, shape_of, shrinkage
from statsmodels_sae.predictors.balances import Balance, WholeBalance
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.model_checks import learned, misfit, survey_beside_census
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.parts import Part
from statsmodels_sae.report.release import Release
from statsmodels_sae.report.tables import (
    COUNT,
    WHOLE_PERCENT,
    Column,
    Rounding,
    Table,
    label_columns,
)

#: A report lists no more outliers than this.
_MOST_OUTLIERS = 100
#: An outlier lies at least this many standard deviations out.
_OUTLYING = 2.5
_ONE_DECIMAL = Rounding(1)
_TWO_DECIMALS = Rounding(2)
_P_VALUE = Rounding(3)


def _keys(index: pd.Index, n_levels: int) -> list[Hashable]:
    """Return an index's areas, with their periods if it is to have two levels."""
    return (index.get_level_values(0) if n_levels == 1 else index).tolist()


def may_name(index: pd.Index, releases: Sequence[Release], options: Options) -> Array:
    """Return for each of the fit's areas, or areas and periods, whether it may be named."""
    cleared = np.full(len(index), not options.protects_units)
    barred = np.zeros(len(index), dtype=bool)
    for own in releases:
        description = own.part.prediction.description
        if description.aggregated or description.is_difference:
            continue
        in_sample = own.shown["in_sample"].to_numpy()
        secret = own.withheld | (in_sample & options.too_small(own.sample_size))

        n_levels = min(index.nlevels, own.shown.index.nlevels)
        keys = _keys(index, n_levels)
        in_table = set(_keys(own.shown.index, n_levels))
        secret_keys = set(_keys(own.shown.index[secret], n_levels))
        cleared |= np.array([key in in_table for key in keys], dtype=bool)
        barred |= np.array([key in secret_keys for key in keys], dtype=bool)
    return cleared & ~barred


#: By a diagnostic's own name for a figure: its heading and its rounding.
Layout = dict[str, tuple[str, Rounding]]

_COMPARISON: Layout = {
    "n": ("Compared", COUNT),
    "correlation": ("Correlation", _TWO_DECIMALS),
    "bias_pvalue": ("p-value of a bias", _P_VALUE),
    "overlap": ("Intervals that overlap", WHOLE_PERCENT),
    "median_se_ratio": ("Error, as a share of the direct one", WHOLE_PERCENT),
}
_SHAPE: Layout = {
    "n": ("Number", COUNT),
    "skewness": ("Skewness", _TWO_DECIMALS),
    "kurtosis": ("Kurtosis", _TWO_DECIMALS),
}
_MORAN: Layout = {
    "statistic": ("Moran's I", _TWO_DECIMALS),
    "pvalue": ("p-value", _P_VALUE),
}
_OUTLIERS: Layout = {
    "z": ("Distance, in standard deviations", _ONE_DECIMAL),
    "weight": ("Weight in the fit", _TWO_DECIMALS),
}


def _laid_out(frame: pd.DataFrame, layout: Layout) -> list[Column]:
    return [
        Column.of_figures(heading, frame[name], rounding)
        for name, (heading, rounding) in layout.items()
    ]


def _flags(releases: Sequence[Release]) -> Table | None:
    flagged = [own for own in releases if not own.part.prediction.description.is_difference]
    if not flagged:
        return None
    columns = [Column("Table", [own.part.heading for own in flagged])]
    for label in flagged[0].flags.cat.categories:
        counts = [(own.flags == label).sum() for own in flagged]
        columns.append(Column.of_figures(str(label), counts, COUNT))
    return Table("How many estimates have each quality?", columns)


def _balance_texts(balance: Balance, part: Part) -> tuple[str, list[str]]:
    """Return what a balance compares, and its figures; on the part's scale, if it is of that."""
    what = balance.what
    figures = np.array([balance.model, balance.sample, balance.se])
    of_sample = [own for own in part.prediction.balances if not isinstance(own, WholeBalance)]
    is_scaled = part.per != 1 and (len(of_sample) == 1 or isinstance(balance, WholeBalance))
    in_percent = is_scaled and part.is_percent
    if is_scaled and not in_percent:
        what = f"{what} ({part.unit})"
        figures = part.per * figures
    rounding = Rounding.following(figures[2:], figures[:2], in_percent)
    return what, [*map(rounding.text, figures), "yes" if balance.adds_up else "no"]


def _totals(releases: Sequence[Release]) -> Table | None:
    rows: dict[tuple[str, str], list[str]] = {}
    for own in releases:
        for balance in own.part.prediction.balances:
            what, texts = _balance_texts(balance, own.part)
            rows[own.part.name, what] = texts
    if not rows:
        return None
    headings = ["Indicator", "Figure", "Model", "Sample", "Its standard error", "Adds up"]
    by_column = zip(*([*key, *texts] for key, texts in rows.items()), strict=True)
    return Table(
        "Do the estimates add up?",
        [Column(heading, values) for heading, values in zip(headings, by_column, strict=True)],
        "The model should agree with the sample to within its error. An overall figure is the "
        "published one, for all sampled areas together. The others are for the sample and its "
        "weights alone, and so may differ from those for the population.",
    )


def _comparison(releases: Sequence[Release]) -> Table | None:
    found = {}
    for own in releases:
        with contextlib.suppress(ValueError):  # too few direct estimates have a variance
            found[own.part.heading] = compare_direct(own.part.prediction)
    if not found:
        return None
    return Table(
        "Do they agree with the direct estimates?",
        [Column("Table", list(found)), *_laid_out(pd.DataFrame(found).T, _COMPARISON)],
        "A small p-value is a sign that the estimates are too high, too low or too alike. At "
        "least 95% of the intervals should overlap.",
    )


def _shrinkage(results: Results) -> Table | None:
    try:
        own_share = shrinkage(results)["gamma"]
    except ValueError:  # not every model has such factors
        return None
    levels = {"Least": 0, "Lower quartile": 0.25, "Median": 0.5, "Upper quartile": 0.75, "Most": 1}
    return Table(
        "How much does an area rely on its own sample?",
        [
            Column.of_figures(name, [own_share.quantile(q)], WHOLE_PERCENT)
            for name, q in levels.items()
        ],
        "The weight of its own data, over the sampled areas. The rest goes to the regression.",
    )


def _spatial_correlation(results: Results) -> Table | None:
    try:
        test = morans_i(results)
    except ValueError:  # the model has no map
        return None
    return Table(
        "Are neighbours alike?",
        _laid_out(test.to_frame().T, _MORAN),
        "The correlation between neighbours of the distances from the regression. If it is "
        "positive, the map adds information.",
    )


def _tails(results: Results) -> Table | None:
    """Describe the areas' scores, which unlike their shrunk effects are normal under the model."""
    fit = fit_of(results)
    if not fit.normal_errors:
        return None
    scores = {"Areas' distances from the regression": fit.domain_scores()}
    if not fit.rows_are_domains:
        scores["Units' residuals"] = fit.residual_scores()
    shapes = pd.DataFrame([shape_of(values) for values in scores.values()], list(scores))
    shapes = shapes.reindex(columns=list(_SHAPE)).dropna()
    if shapes.empty:
        return None
    return Table(
        "How heavy are the tails?",
        [Column("Of the", shapes.index.tolist()), *_laid_out(shapes, _SHAPE)],
        "Normal values have a skewness near 0 and a kurtosis near 3. Far larger figures are what "
        "a robust fit is made for.",
    )


def _listed(found: pd.DataFrame, named: Array, legend: str) -> tuple[pd.DataFrame, str]:
    """Return the outliers that a report lists, and a legend that says which it leaves out."""
    if found.empty:
        return found, f"{legend} There are none."
    if not named.all():
        legend += (
            f" Of the {len(found):,}, this leaves out {(~named).sum():,} whose figures are "
            "withheld, or whose sample may be too small to show."
        )
    if named.sum() > _MOST_OUTLIERS:
        legend += f" These are the farthest {_MOST_OUTLIERS} of {named.sum():,}."
    return found[named].head(_MOST_OUTLIERS), legend


def _outlying_areas(results: Results, releases: Sequence[Release], options: Options) -> Table:
    found = outliers(results, threshold=_OUTLYING)
    named = may_name(found.index, releases, options)
    legend = f"Those at least {_OUTLYING} standard deviations from the regression."
    found, legend = _listed(found, named, legend)
    layout = _OUTLIERS if fit_of(results).normal_errors else {"z": _OUTLIERS["z"]}
    columns = [*label_columns(found.index), *_laid_out(found, layout)]
    return Table("Which areas are outlying?", columns, legend)


def _outlying_units(results: Results, options: Options) -> Table | None:
    fit = fit_of(results)
    if not fit.normal_errors or fit.rows_are_domains:
        return None
    found = outliers(results, level="unit", threshold=_OUTLYING)
    rule = f"at least {_OUTLYING} standard deviations from their fitted value"
    if options.protects_units:
        above = (found["z"] > 0).sum()
        counts = {"Sampled": results.nobs, "Far above": above, "Far below": len(found) - above}
        columns = [Column.of_figures(name, [count], COUNT) for name, count in counts.items()]
        legend = f"Those {rule}. Of normal errors, 0.6% lie that far out on each side."
        return Table("How many units are outlying?", columns, legend)
    every_unit = np.ones(len(found), dtype=bool)
    found, legend = _listed(found, every_unit, f"Those {rule}.")
    labels = [Column("Row", found.index.tolist()), Column("Area", found["area"].tolist())]
    return Table("Which units are outlying?", [*labels, *_laid_out(found, _OUTLIERS)], legend)


def checks(results: Results, releases: Sequence[Release], options: Options) -> list[Table]:
    """Return the diagnostics that apply to a fit and its estimates."""
    tables = [
        _flags(releases),
        _totals(releases),
        _comparison(releases),
        misfit(releases),
        survey_beside_census(results, releases),
        *learned(results),
        _shrinkage(results),
        _spatial_correlation(results),
        _tails(results),
        _outlying_areas(results, releases, options),
        _outlying_units(results, options),
    ]
    return [table for table in tables if table is not None]
