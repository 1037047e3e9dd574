"""What a report says, whatever its format."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.diagnostics.estimates import compare_direct, release_flags
from statsmodels_sae.diagnostics.residuals import morans_i, normality, outliers, shrinkage
from statsmodels_sae.diagnostics.totals import check_totals
from statsmodels_sae.inputs.population import Population
from statsmodels_sae.prediction import Prediction, as_prediction
from statsmodels_sae.protocols import Results, as_results, fit_of
from statsmodels_sae.summary.formats import Summary

#: A report lists no more outliers than this.
_MOST_OUTLIERS = 100


@dataclass(frozen=True)
class Content:
    """The estimates with their flags, a sentence on them, the summary, and the diagnostics."""

    results: Results
    prediction: Prediction
    estimates: pd.DataFrame
    about: str
    summary: Summary
    checks: dict[str, pd.DataFrame]


def _about(
    table: pd.DataFrame,
    method: str,
    alpha: float,
    thresholds: Sequence[float],
    labels: Sequence[str],
) -> str:
    *better, worst = labels
    limits = ", ".join(
        f"'{label}' up to {100 * limit:.3g}%"
        for label, limit in zip(better, thresholds, strict=True)
    )
    return (
        f"{len(table):,} estimates, {int(table['in_sample'].sum()):,} of them with a sample. "
        f"Errors are by the {method} MSPE, and intervals have a nominal coverage of "
        f"{100 * (1 - alpha):g}%. "
        f"Flags go by the coefficient of variation: {limits}, and '{worst}' beyond "
        "or where the error is zero or not credible."
    )


def _checks(
    results: Results, prediction: Prediction, table: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Return the diagnostics that apply to a fit and its table of estimates."""
    fit = fit_of(results)
    checks = {"Release flags": table["flag"].value_counts(sort=False).to_frame("estimates")}
    if len(totals := check_totals(prediction)):
        checks["Totals against the sample's"] = totals.drop(columns="remedy")
    # Not every model has direct variances, a map or shrinkage factors.
    with contextlib.suppress(ValueError):
        checks["Comparison with the direct estimates"] = compare_direct(table).to_frame("value")
    with contextlib.suppress(ValueError):
        checks["Moran's I of the marginal residuals"] = morans_i(results).to_frame("value")
    with contextlib.suppress(ValueError):
        quartiles = shrinkage(results).quantile([0, 0.25, 0.5, 0.75, 1])
        checks["Shrinkage"] = quartiles.rename_axis("quantile")

    shapes = normality(results)
    checks["Normality"] = shapes if fit.normal_errors else shapes.loc[["effects"]]
    levels = ["area"]
    if fit.normal_errors and not fit.rows_are_domains:
        levels.append("unit")
    for level in levels:
        found = outliers(results, level=level)
        heading = f"Outlying {level}s"
        if len(found) > _MOST_OUTLIERS:
            heading += f", the first {_MOST_OUTLIERS} of {len(found):,}"
        checks[heading] = found.head(_MOST_OUTLIERS)
    return checks


def gather(
    results: Any, prediction: Any, alpha: float, thresholds: Sequence[float], labels: Sequence[str]
) -> Content:
    """Compute everything that goes into a report."""
    results = as_results(results)
    if prediction is None or isinstance(prediction, Population):
        prediction = results.get_prediction(prediction)
    prediction = as_prediction(prediction)
    if not np.array_equal(prediction.origin.params, results.params):
        raise ValueError("The prediction is of another fit. Pass the results that it came from.")
    table = prediction.summary_frame(alpha)
    table["flag"] = release_flags(table, thresholds=thresholds, labels=labels)
    about = " ".join(
        [_about(table, prediction.method, alpha, thresholds, labels), *prediction.notes]
    )
    summary = results.summary(alpha=alpha)
    return Content(results, prediction, table, about, summary, _checks(results, prediction, table))


def flattened(table: pd.DataFrame, unnamed: str = "") -> tuple[list[str], list[tuple[object, ...]]]:
    """Return a table's header and rows, its index first."""
    index = table.index
    header = [unnamed if name is None else str(name) for name in index.names]
    header += map(str, table.columns)
    columns = [index.get_level_values(level).tolist() for level in range(index.nlevels)]
    columns += [column.tolist() for _, column in table.items()]
    return header, list(zip(*columns, strict=True))
