"""Put direct estimates beside the rows of an area-level frame, matched by label."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from statsmodels_sae.inputs.columns import check_rows, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels
from statsmodels_sae.survey.domains import ESTIMATE_COLUMNS
from statsmodels_sae.wording import listing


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
