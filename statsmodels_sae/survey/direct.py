"""Direct estimates by area from survey records (Hobza 1.1; Warnholz 2.1 and 6.3.3)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_index
from statsmodels_sae.survey.design import SampleDesign, constant_within, cross
from statsmodels_sae.wording import listing

_OUTPUT = ("n", "estimate", "var", "se", "cv")


def _median(y: Array, domain: Array) -> Array:
    return pd.Series(y).groupby(domain).median().to_numpy()


def _sizes(
    size: Any, columns: dict[str, pd.Series], domain: Array, index: pd.Index
) -> Array | None:
    if "size" in columns:
        return constant_within(columns["size"], domain, index, "area")
    if size is None:
        return None
    known = pd.Series(size)
    if isinstance(index, pd.MultiIndex) and isinstance(known.index, pd.MultiIndex):
        values = as_numbers(known.reindex(index))
    else:
        codes, areas = pd.factorize(index.get_level_values(0))
        values = as_numbers(known)[
            locate_labels(areas, plain_index(known.index), "size", "Add them.")[codes]
        ]
    check_rows(~(values > 0), index, "size is missing or not positive", "Correct it.")
    return values


def _joined(table: pd.DataFrame, covariates: Any, keys: list[str]) -> pd.DataFrame:
    """Put the estimates beside the rows of an area-level frame, matched by label."""
    frame = as_frame(covariates, "covariates")
    if clash := [name for name in _OUTPUT if name in frame]:
        raise ValueError(
            f"covariates has the columns {listing(clash)}, which the estimates need. Rename them."
        )
    if len(keys) == 2 and keys[1] not in frame:
        frame = frame.merge(table[[keys[1]]].drop_duplicates(), how="cross")
    ours, theirs = np.zeros(len(table), dtype=np.int64), np.zeros(len(frame), dtype=np.int64)
    for key in keys:
        codes, known = encode_labels(per_row(frame, key, "covariates"), frame.index)
        own, labels = encode_labels(table[key], table.index)
        found = locate_labels(labels, known, "covariates", "Add their rows.", f"Values of {key!r}")
        ours, theirs = ours * len(known) + found[own], theirs * len(known) + codes
    check_rows(
        pd.Index(theirs).duplicated(),
        known[codes],
        "covariates has duplicate rows",
        "Keep one each.",
    )
    check_rows(
        ~np.isin(ours, theirs),
        pd.MultiIndex.from_frame(table[keys]),
        "covariates has no row",
        "Add it.",
    )
    estimates = table[list(_OUTPUT)].set_axis(ours).reindex(theirs)
    estimates["n"] = estimates["n"].fillna(0).astype(np.int64)
    return frame.assign(**{name: column.to_numpy() for name, column in estimates.items()})


@strict
def direct_estimates(
    data: Any,
    y: Any,
    *,
    area: Any,
    time: Any = None,
    weights: Any = None,
    strata: Any = None,
    cluster: Any = None,
    fpc: Any = None,
    size: Any = None,
    estimator: str | None = None,
    statistic: str = "mean",
    variance: str = "linearization",
    lonely: str = "raise",
    covariates: Any = None,
) -> pd.DataFrame:
    """Estimate each area's mean or total from its own sample, with the sampling variance.

    Parameters
    ----------
    data : DataFrame
        The survey records.
    y, area : str or array_like
        A record without a response is left out, with a warning, but still counts in the design.
    time : str or array_like, optional
        Gives estimates by area and period. Each period is taken as a survey of its own.
    weights : str or array_like, optional
        The survey weights.
    strata, cluster : str or array_like, optional
        The strata and the first-stage clusters, whose labels are nested in the strata.
    fpc : str or array_like, optional
        Each stratum's number of clusters in the population, or its sampling fraction. Without
        it, the first stage counts as drawn with replacement.
    size : str, dict or Series, optional
        The areas' numbers of units: a column, by name or with the data's index, or values by
        area.
    estimator : {"simple", "hajek", "ht", "median"}, optional
        The unweighted mean under random sampling within areas; the weighted mean; the
        Horvitz-Thompson estimator; or the sample median, with the squared MAD over n for its
        variance. The default is "hajek" if any part of a design is given, else "simple".
    statistic : {"mean", "total"}
        A Horvitz-Thompson mean needs `size`, and so does a simple or median total. A Hajek
        total without it is the Horvitz-Thompson total.
    variance : {"linearization", "poisson"}
        Taylor linearisation over the design, or the formula for independent selections, which
        needs only weights of 1 or more.
    lonely : {"raise", "certainty", "adjust"}
        What a stratum with one cluster gets: an error, no variance, or its cluster's square.
    covariates : DataFrame, optional
        A row an area, with the same area column. The result is then this frame with the
        estimates added, unsampled areas included.

    Returns
    -------
    DataFrame
        The area (and time) columns, and ``n``, ``estimate``, ``var``, ``se`` and ``cv``. The
        variance of a mean from a single unit or cluster is missing.
    """
    frame = as_frame(data)
    by_label = isinstance(size, Mapping) or (
        isinstance(size, pd.Series) and not size.index.equals(frame.index)
    )
    design = {"weights": weights, "strata": strata, "cluster": cluster, "fpc": fpc}
    designed = [name for name, value in design.items() if value is not None]
    estimator = estimator or ("hajek" if designed else "simple")
    check_choice("estimator", estimator, ("simple", "hajek", "ht", "median"))
    check_choice("statistic", statistic, ("mean", "total"))
    check_choice("variance", variance, ("linearization", "poisson"))
    check_choice("lonely", lonely, ("raise", "certainty", "adjust"))
    unweighted = estimator in ("simple", "median")
    if unweighted and designed:
        raise ValueError(
            f"estimator={estimator!r} assumes random sampling within areas; it takes no "
            f"{designed[0]}."
        )
    if variance == "poisson" and designed != ["weights"]:
        raise ValueError("variance='poisson' takes weights, and no strata, cluster or fpc.")
    given = {"y": y, "area": area, "time": time, "size": None if by_label else size} | design
    columns = {
        name: per_row(frame, value, name) for name, value in given.items() if value is not None
    }
    filled = ~np.logical_and.reduce([is_missing(column) for column in columns.values()])
    columns, rows = {name: column[filled] for name, column in columns.items()}, frame.index[filled]

    values = as_numbers(columns["y"])
    w = as_numbers(columns["weights"]) if weights is not None else np.ones(len(values))
    check_rows(np.isinf(values), rows, f"{columns['y'].name!r} is infinite", "Correct those rows.")
    bad = ~np.isfinite(w) | (w < (1 if variance == "poisson" else 0))
    check_rows(bad, rows, "The weight is missing, infinite or too small", "Correct those rows.")
    if (absent := np.isnan(values)).any():
        warn(
            f"{absent.sum():,} records have no {columns['y'].name!r} and are left out.", DataWarning
        )
    if absent.all():
        raise ValueError("No record has a response.")
    keys = [encode_labels(columns[name], rows) for name in ("area", "time") if name in columns]
    period = keys[1][0] if time is not None else np.zeros(len(values), dtype=np.intp)
    domain = cross(keys[0][0], period)[0]
    first = np.unique(domain, return_index=True)[1]
    table = pd.DataFrame({labels.name: labels[codes[first]] for codes, labels in keys})
    if clash := [name for name in table if name in _OUTPUT]:
        raise ValueError(f"The column {clash[0]!r} would clash with the estimates'. Rename it.")
    index = pd.MultiIndex.from_frame(table) if time is not None else pd.Index(table.iloc[:, 0])
    used = ~absent & (w > 0)
    n, sizes = np.bincount(domain, used), _sizes(size if by_label else None, columns, domain, index)
    if sizes is not None:
        check_rows(sizes < n, index, "size is smaller than the sample", "Correct it.")
    as_total = estimator == "ht" or (
        estimator == "hajek" and statistic == "total" and sizes is None
    )
    if as_total and weights is None:
        raise ValueError("A Horvitz-Thompson estimate needs `weights=`.")
    if sizes is None and as_total != (statistic == "total"):
        raise ValueError(f"The {estimator!r} estimator of a {statistic} needs the areas' `size=`.")

    values, w = np.where(used, values, 0.0), w * used
    with np.errstate(divide="ignore", invalid="ignore"):
        weight_sum = np.bincount(domain, w)
        estimate = np.bincount(domain, w * values) / (1.0 if as_total else weight_sum)
        score = (
            values if as_total else np.nan_to_num((values - estimate[domain]) / weight_sum[domain])
        )
        clusters = n
        if estimator == "median":
            seen = np.where(used, values, np.nan)
            estimate = _median(seen, domain)
            var = _median(np.abs(seen - estimate[domain]), domain) ** 2 / CHI2_MEDIAN / n
        elif estimator == "simple":
            var = (
                np.bincount(domain, w * score**2)
                * n
                / (n - 1)
                * (1 if sizes is None else 1 - n / sizes)
            )
        elif variance == "poisson":
            var = np.bincount(domain, w * (w - 1) * score**2)
        else:
            sample = SampleDesign(columns, period, rows, lonely)
            var = sample.variance(domain, w * score)
            clusters = np.bincount(cross(domain[used], sample.cluster[used])[1], minlength=len(n))
        if not as_total:
            # Equal responses have no variance, though rounding would leave a trace of one.
            var[var < (1e-14 * estimate) ** 2] = 0.0
            var = np.where(clusters > 1, var, np.where(sizes == n, 0.0, np.nan))
        factor = 1.0 if sizes is None else sizes ** (float(statistic == "total") - as_total)
        estimate, var = (
            np.where(n > 0, estimate * factor, np.nan),
            np.where(n > 0, var * factor**2, np.nan),
        )
        names = list(table.columns)
        table = table.assign(
            n=n.astype(np.int64),
            estimate=estimate,
            var=var,
            se=np.sqrt(var),
            cv=np.sqrt(var) / np.abs(estimate),
        )
    return table if covariates is None else _joined(table, covariates, names)
