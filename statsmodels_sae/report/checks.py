"""A report's diagnostics, as tables under plain headings."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from statsmodels_sae.diagnostics.estimates import compare_direct
from statsmodels_sae.diagnostics.residuals import morans_i, normality, outliers, shrinkage
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.options import Options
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

#: By a diagnostic's own name for a figure: its heading and its rounding.
Layout = dict[str, tuple[str, Rounding]]

_COMPARISON: Layout = {
    "n": ("Compared", COUNT),
    "correlation": ("Correlation", _TWO_DECIMALS),
    "slope": ("Slope", _TWO_DECIMALS),
    "bias_pvalue": ("p-value of a bias", _P_VALUE),
    "overlap": ("Intervals that overlap", WHOLE_PERCENT),
    "median_se_ratio": ("Error, as a share of the direct one", WHOLE_PERCENT),
}
_NORMALITY: Layout = {
    "n": ("Number", COUNT),
    "skewness": ("Skewness", _TWO_DECIMALS),
    "kurtosis": ("Kurtosis", _TWO_DECIMALS),
    "jarque_bera_pvalue": ("p-value (Jarque-Bera)", _P_VALUE),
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
    flagged = [own for own in releases if not own.part.prediction.about.is_difference]
    if not flagged:
        return None
    columns = [Column("Table", [own.part.heading for own in flagged])]
    for label in flagged[0].flags.cat.categories:
        counts = [(own.flags == label).sum() for own in flagged]
        columns.append(Column.of_figures(str(label), counts, COUNT))
    return Table("How many estimates have each quality?", columns)


def _totals(releases: Sequence[Release]) -> Table | None:
    rows: dict[tuple[str, str], list[str]] = {}
    for own in releases:
        part = own.part
        for balance in part.prediction.balances:
            figures = np.array([balance.model, balance.sample, balance.se])
            rounding = Rounding.following(figures[2:], figures[:2])
            verdict = "yes" if balance.adds_up else "no"
            rows[part.name, balance.what] = [*map(rounding.text, figures), verdict]
    if not rows:
        return None
    headings = ["Indicator", "Figure", "Model", "Sample", "Its standard error", "Adds up"]
    by_column = zip(*([*key, *texts] for key, texts in rows.items()), strict=True)
    return Table(
        "Do the estimates add up?",
        [Column(heading, values) for heading, values in zip(headings, by_column, strict=True)],
        "Over all that was sampled, the model should agree with the sample to within its error.",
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
        "The slope is that of the direct estimates on the model's, and should be near one. A "
        "small p-value is a sign of bias. About 95% of the intervals should overlap.",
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


def _normality(results: Results) -> Table | None:
    shapes = normality(results).dropna(subset="skewness")
    if not fit_of(results).normal_errors:
        shapes = shapes.drop(index="residuals", errors="ignore")
    if shapes.empty:
        return None
    return Table(
        "Are the residuals and the areas' effects normal?",
        [Column("Of the", shapes.index.tolist()), *_laid_out(shapes, _NORMALITY)],
        "Normal values have a skewness of 0 and a kurtosis of 3. A robust fit expects more.",
    )


def _first(found: pd.DataFrame, legend: str) -> tuple[pd.DataFrame, str]:
    """Return as many rows as a report lists, and a legend that says so."""
    if found.empty:
        return found, f"{legend} There are none."
    if len(found) > _MOST_OUTLIERS:
        legend += f" These are the first {_MOST_OUTLIERS} of {len(found):,}."
    return found.head(_MOST_OUTLIERS), legend


def _outlying_areas(results: Results) -> Table:
    found, legend = _first(
        outliers(results, threshold=_OUTLYING),
        f"Those at least {_OUTLYING} standard deviations from the regression, the farthest first.",
    )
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
    found, legend = _first(found, f"Those {rule}, the farthest first.")
    labels = [Column("Row", found.index.tolist()), Column("Area", found["area"].tolist())]
    return Table("Which units are outlying?", [*labels, *_laid_out(found, _OUTLIERS)], legend)


def checks(results: Results, releases: Sequence[Release], options: Options) -> list[Table]:
    """Return the diagnostics that apply to a fit and its estimates."""
    tables = [
        _flags(releases),
        _totals(releases),
        _comparison(releases),
        _shrinkage(results),
        _spatial_correlation(results),
        _normality(results),
        _outlying_areas(results),
        _outlying_units(results, options),
    ]
    return [table for table in tables if table is not None]
