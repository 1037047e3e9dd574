"""Sort survey records into domains, and put their table beside a user's frame of areas."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, column_names, per_row
from statsmodels_sae.inputs.labels import encode_labels, level_for, locate_labels, plain_index
from statsmodels_sae.survey.design import cross

#: The columns that a table of direct estimates has after its labels,
ESTIMATE_COLUMNS = ("n", "estimate", "var", "se", "cv")
#: and those that follow them, which say what each variance rests on.
SUPPORT_COLUMNS = ("n_clusters", "df", "var_factor")
#: The design effect and the effective sample sizes come last.
EFFECT_COLUMNS = ("deff", "n_effective", "n_smoothed")
#: What goes before either of these sets if the user has a column with one of their names.
SUPPORT_PREFIX = "design_"


def support_names(taken: Collection[Hashable], usual: Sequence[str] = SUPPORT_COLUMNS) -> list[str]:
    """Return names for a set of columns that leave the user's own columns alone."""
    names = list(usual)
    while any(name in taken for name in names):
        names = [SUPPORT_PREFIX + name for name in names]
    return names


def read_area_columns(frame: pd.DataFrame, area: Any) -> list[pd.Series]:
    """Return the column, or the columns, whose labels make an area."""
    if hasattr(area, "columns") and len(area.columns) > 1:
        return [per_row(frame, column, "area") for _, column in as_frame(area, "area").items()]
    return [per_row(frame, column, "area") for column in column_names(frame, area) or [area]]


class Domains:
    """The areas, or areas in periods, in order of first appearance.

    Attributes
    ----------
    codes, period : ndarray of int
        Each record's domain and period.
    labels : DataFrame
    index : Index
        Each domain's area and any period, in two forms.
    """

    def __init__(self, areas: list[pd.Series], time: pd.Series | None, rows: pd.Index) -> None:
        columns = areas if time is None else [*areas, time]
        keys = [encode_labels(column, rows) for column in columns]
        _check_names(columns)
        self._n_area_keys = len(areas)
        self.period = np.zeros(len(rows), dtype=np.intp) if time is None else keys[-1].codes

        self.codes = np.zeros(len(rows), dtype=np.intp)
        for key in keys:
            self.codes = cross(self.codes, key.codes).codes
        first_rows = np.unique(self.codes, return_index=True)[1]
        self.labels = pd.DataFrame(
            {labels.name: labels[codes[first_rows]] for codes, labels in keys}
        )
        if len(keys) == 1:
            self.index = pd.Index(self.labels.iloc[:, 0])
        else:
            self.index = pd.MultiIndex.from_frame(self.labels)

    def look_up_sizes(self, known: pd.Series) -> Array:
        """Return each domain's size, from sizes by area or by area and period."""
        n_levels = known.index.nlevels
        if n_levels < self._n_area_keys:
            raise ValueError(
                f"size needs a label from each of the {self._n_area_keys} area columns. Index it "
                "by all of them, or give it as a column."
            )
        if n_levels > 1 and self.index.nlevels > 1:
            wanted = pd.MultiIndex.from_frame(self.labels.iloc[:, :n_levels])
            if set(known.index.names) == set(wanted.names):
                known = known.reorder_levels(wanted.names)
            sizes = as_numbers(known.reindex(wanted))
        else:
            level = level_for(known.index, self.index)
            codes, areas = pd.factorize(self.index.get_level_values(level))
            known_sizes = as_numbers(known)
            positions = locate_labels(areas, plain_index(known.index), "size", "Add them.")
            sizes = known_sizes[positions[codes]]
        check_rows(~(sizes > 0), self.index, "size is missing or not positive", "Correct it.")
        return sizes


def _check_names(columns: list[pd.Series]) -> None:
    """Refuse names that the table of estimates would need for two columns."""
    by_name: dict[Hashable, pd.Series] = {}
    for column in columns:
        # An unnamed array is called by its keyword, which may be the name of another column.
        first = by_name.setdefault(column.name, column)
        if column.name in ESTIMATE_COLUMNS or not column.equals(first):
            raise ValueError(
                f"The column {column.name!r} would clash with the estimates'. Rename it."
            )


def join_estimates(
    estimates: pd.DataFrame, covariates: pd.DataFrame, keys: list[Hashable], has_time: bool
) -> pd.DataFrame:
    """Add the estimates to the covariates. `keys` names the area columns, then any of time."""
    clashes = [name for name in ESTIMATE_COLUMNS if name in covariates]
    if clashes:
        raise ValueError(
            f"covariates has the columns {listing(clashes)}, which the estimates need. Rename them."
        )
    if has_time and len(keys) > 1 and keys[-1] not in covariates:  # they hold in every period
        covariates = covariates.merge(estimates[keys[-1:]].drop_duplicates(), how="cross")

    # Each row gets one number, whose digits are the positions of its keys' labels.
    estimate_ids = np.zeros(len(estimates), dtype=np.int64)
    covariate_ids = np.zeros(len(covariates), dtype=np.int64)
    for key in keys:
        known = encode_labels(per_row(covariates, key, "covariates"), covariates.index)
        sampled = encode_labels(estimates[key], estimates.index)
        positions = locate_labels(
            sampled.labels, known.labels, "covariates", "Add their rows.", f"Values of {key!r}"
        )
        estimate_ids = estimate_ids * len(known.labels) + positions[sampled.codes]
        covariate_ids = covariate_ids * len(known.labels) + known.codes
        # Renumbered, so that many keys cannot overflow.
        ids = pd.factorize(np.concatenate([estimate_ids, covariate_ids]))[0]
        estimate_ids, covariate_ids = np.split(ids, [len(estimates)])

    repeated = pd.Index(covariate_ids).duplicated()
    last_key = known.labels[known.codes]
    check_rows(repeated, last_key, "covariates has duplicate rows", "Keep one each.")
    unmatched = ~np.isin(estimate_ids, covariate_ids)
    domains = pd.MultiIndex.from_frame(estimates[keys])
    check_rows(unmatched, domains, "covariates has no row", "Add it.")

    figures = estimates.drop(columns=keys)
    matched = figures.set_axis(estimate_ids).reindex(covariate_ids)
    for count in figures.select_dtypes("integer"):
        matched[count] = matched[count].fillna(0).astype(np.int64)
    return covariates.assign(**{name: column.to_numpy() for name, column in matched.items()})
