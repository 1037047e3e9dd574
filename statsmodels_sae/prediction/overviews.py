"""What predictions show of themselves. No direct estimate does: it may be one unit's value."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Excerpt, Fact, Overview, figures
from statsmodels_sae._util.wording import in_full, level_names
from statsmodels_sae.prediction.description import Description


class Estimated(Protocol):
    """The parts of a `Prediction` that are at hand without any work."""

    estimate: pd.Series
    mspe: pd.Series
    in_sample: pd.Series
    credible: pd.Series
    method: str
    description: Description


def _rmspe(own: Estimated) -> Array:
    return np.sqrt(np.maximum(own.mspe.to_numpy(), 0.0))


def _cv(own: Estimated) -> Array:
    size = np.abs(own.estimate.to_numpy())
    return _rmspe(own) / np.where(size > 0, size, np.nan)


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}"


def _median_cv(own: Estimated) -> str:
    """Return it in percent; nothing for differences, or if no estimate has a CV."""
    cv = _cv(own)
    cv = cv[~np.isnan(cv)]
    return "" if own.description.is_difference or len(cv) == 0 else _percent(float(np.median(cv)))


def _counts(own: Estimated) -> Fact:
    by = " and ".join(level_names(own.estimate.index.names))
    return "Estimates", f"{len(own.estimate):,} by {by}, {own.in_sample.sum():,} with a sample"


def prediction_overview(own: Estimated) -> Overview:
    """Describe one indicator's estimates, with the ends of their table."""
    description = own.description
    index = own.estimate.index
    line = description.quantity.line
    n_doubted = np.count_nonzero(~own.credible.to_numpy())
    details = {
        "Poverty line": in_full(line) if isinstance(line, float) else line,
        "MSPE": own.method,
        "Median CV": _median_cv(own),
        "Benchmarked": "yes" if description.benchmarked else "",
        "Not credible": f"{n_doubted:,}" if n_doubted else "",
    }

    def columns_at(rows: Array) -> list[tuple[str, list[str]]]:
        columns = [
            (name, index[rows].get_level_values(level).astype(str).tolist())
            for level, name in enumerate(level_names(index.names))
        ]
        columns.append(("estimate", figures(own.estimate.to_numpy()[rows])))
        columns.append(("rmspe", figures(_rmspe(own)[rows])))
        if not description.is_difference:
            columns.append(("cv", [_percent(cv) for cv in _cv(own)[rows]]))
        return columns

    return Overview(
        f"Prediction of {description.title}",
        [_counts(own), *((label, text) for label, text in details.items() if text)],
        Excerpt.of(len(index), columns_at, index.nlevels),
        "summary_frame() has the whole table, with intervals and direct estimates.",
    )


def predictions_overview(by_name: Mapping[Hashable, Estimated]) -> Overview:
    """Describe several indicators' estimates, one row for each."""
    names = list(by_name)

    def columns_at(rows: Array) -> list[tuple[str, list[str]]]:
        shown = [by_name[names[i]] for i in rows]
        return [
            ("name", [str(names[i]) for i in rows]),
            ("indicator", [own.description.title for own in shown]),
            ("MSPE", [own.method for own in shown]),
            ("median", [figures(np.array([own.estimate.median()]))[0] for own in shown]),
            ("median cv", [_median_cv(own) for own in shown]),
        ]

    return Overview(
        f"Predictions of {len(names):,} indicator{'' if len(names) == 1 else 's'}",
        [_counts(by_name[name]) for name in names[:1]],
        Excerpt.of(len(names), columns_at, n_labels=3),
        "Pick one by its name; summary_frame() has one long table of all.",
    )
