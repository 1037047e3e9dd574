"""What a report says, whatever its format."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae import diagnostics
from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.base.prediction import Prediction, as_prediction
from statsmodels_sae.base.summary import Summary
from statsmodels_sae.binary.results import BinaryResults
from statsmodels_sae.diagnostics.scores import unwrapped
from statsmodels_sae.inputs.population import Population

_MOST_OUTLIERS = 100


@dataclass(frozen=True)
class Content:
    """The estimates with their flags, a sentence on them, the summary, and the diagnostics."""

    results: Any
    prediction: Prediction
    estimates: pd.DataFrame
    about: str
    summary: Summary
    checks: dict[str, pd.DataFrame]


def gather(
    results: Any, prediction: Any, alpha: float, thresholds: Sequence[float], labels: Sequence[str]
) -> Content:
    """Compute everything that goes into a report."""
    results = unwrapped(results)
    if prediction is None or isinstance(prediction, Population):
        prediction = results.get_prediction(prediction)
    prediction = as_prediction(prediction)
    if prediction._params is not None and not np.array_equal(prediction._params, results.params):
        raise ValueError("The prediction is of another fit. Pass the results that it came from.")
    table = prediction.summary_frame(alpha)
    table["flag"] = diagnostics.release_flags(table, thresholds=thresholds, labels=labels)
    limits = ", ".join(
        f"'{label}' up to {100 * limit:.3g}%"
        for label, limit in zip(labels, thresholds, strict=False)
    )
    about = (
        f"{len(table):,} estimates, {int(table['in_sample'].sum()):,} of them with a sample. "
        "Errors are by the "
        f"{prediction.method} MSPE, and intervals have a nominal coverage of "
        f"{100 * (1 - alpha):g}%. "
        f"Flags go by the coefficient of variation: {limits}, and '{labels[-1]}' beyond."
    )
    checks = {"Release flags": table["flag"].value_counts(sort=False).to_frame("estimates")}
    optional = {
        "Comparison with the direct estimates": lambda: diagnostics.compare_direct(table).to_frame(
            "value"
        ),
        "Moran's I of the marginal residuals": lambda: diagnostics.morans_i(results).to_frame(
            "value"
        ),
        "Shrinkage": lambda: (
            diagnostics.shrinkage(results).quantile([0, 0.25, 0.5, 0.75, 1]).rename_axis("quantile")
        ),
    }
    for name, check in optional.items():
        with contextlib.suppress(ValueError):  # not every model has a map, or direct variances
            checks[name] = check()
    continuous = not isinstance(results, BinaryResults)
    checks["Normality"] = diagnostics.normality(results).iloc[0 if continuous else 1 :]
    for level in ["area"] + ["unit"] * (continuous and not isinstance(results, AreaResults)):
        found = diagnostics.outliers(results, level=level)
        shown = (
            f", the first {_MOST_OUTLIERS} of {len(found):,}" if len(found) > _MOST_OUTLIERS else ""
        )
        checks[f"Outlying {level}s{shown}"] = found.head(_MOST_OUTLIERS)
    return Content(results, prediction, table, about, results.summary(alpha=alpha), checks)


def flattened(table: pd.DataFrame, unnamed: str = "") -> tuple[list[str], list[tuple[Any, ...]]]:
    """Return a table's header and rows, its index first."""
    index = table.index
    header = [unnamed if name is None else str(name) for name in index.names] + [
        str(c) for c in table.columns
    ]
    columns = [index.get_level_values(i).tolist() for i in range(index.nlevels)]
    return header, list(
        zip(*columns, *(column.tolist() for _, column in table.items()), strict=True)
    )
