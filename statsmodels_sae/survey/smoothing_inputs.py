"""Read the direct variances that are to be smoothed, and what each of them rests on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_number
from statsmodels_sae.inputs.codes import note_codes, numbers_in
from statsmodels_sae.inputs.columns import as_numbers, check_rows, find_column, per_row
from statsmodels_sae.inputs.variances import without_residue
from statsmodels_sae.survey.domains import SUPPORT_COLUMNS, SUPPORT_PREFIX


class Variances(NamedTuple):
    """The direct variances of the sampled areas. Without clusters, each unit counts as one."""

    var: Array
    n: Array
    n_clusters: Array
    df: Array
    factor: Array  #: what undoes the bias of `var`

    @property
    def unbiased(self) -> Array:
        """The variances without their bias."""
        return self.var * self.factor

    @property
    def estimated(self) -> Array:
        """Which variances rest on at least one degree of freedom."""
        return ~np.isnan(self.var) & (self.df > 0)

    @property
    def positive(self) -> Array:
        """Which of those have a logarithm."""
        return self.estimated & (self.var > 0)

    @property
    def clustered(self) -> bool:
        """Whether any area has fewer clusters than units."""
        return bool((self.n_clusters < self.n).any())


class SupportKeywords(NamedTuple):
    """The keywords of `smooth_variances` that describe the design, as they were given."""

    n_clusters: Any
    df: Any
    var_factor: Any


def read_variances(
    frame: pd.DataFrame, var: Any, n: Any, keywords: SupportKeywords
) -> tuple[Array, Variances]:
    """Return which rows have a sample, and the variances of those."""
    var_column = per_row(frame, var, "var")
    n_column = per_row(frame, n, "n")
    variances = without_residue(as_numbers(var_column))
    sizes = as_numbers(n_column)
    bad_variance = (variances < 0) | np.isinf(variances)
    bad_size = (sizes < 0) | np.isinf(sizes)
    lacks_size = np.isnan(sizes) & ~np.isnan(variances)
    problem = "The variance or the sample size is impossible"
    check_rows(bad_variance | bad_size | lacks_size, frame.index, problem, "Correct those rows.")
    note_codes(variances, var_column.name, frame.index)
    note_codes(sizes, n_column.name, frame.index)

    sampled = sizes > 0
    keywords = _with_defaults(keywords, frame, sizes)
    direct = _with_support(variances[sampled], sizes[sampled], keywords, frame, sampled)
    if not direct.positive.any():
        raise ValueError(
            "No area has a positive variance from two or more units, so there is nothing to smooth."
        )
    return sampled, direct


def _with_defaults(given: SupportKeywords, frame: pd.DataFrame, n: Array) -> SupportKeywords:
    """Fill in the columns of `direct_estimates`, if the table is one of a cluster sample."""
    names = list(SUPPORT_COLUMNS)
    while all(SUPPORT_PREFIX + name in frame for name in names):
        names = [SUPPORT_PREFIX + name for name in names]
    if given.n_clusters is None and not _describe_clusters(frame, names[0], names[1], n):
        return given
    found = [name if name in frame else None for name in names]
    return SupportKeywords(
        *(name if value is None else value for value, name in zip(given, found, strict=True))
    )


def _describe_clusters(frame: pd.DataFrame, clusters_name: str, df_name: str, n: Array) -> bool:
    """Whether these columns count the clusters of a sample of `n`, and are not just named so."""
    names = ("n", clusters_name, df_name)
    if not all(name in frame for name in names):
        return False
    units, clusters, df = (numbers_in(find_column(frame, name, name)) for name in names)
    if units is None or clusters is None or df is None:
        return False
    possible = (units == n) & (clusters <= n) & (df >= 0) & (df < clusters)
    return bool(possible[n > 0].all() and (clusters < n).any())


def _with_support(
    var: Array, n: Array, keywords: SupportKeywords, frame: pd.DataFrame, sampled: Array
) -> Variances:
    def read(value: Any, role: str) -> Array:
        return as_numbers(per_row(frame, value, role))[sampled]

    def require(valid: Array, problem: str) -> None:
        check_rows(~valid, frame.index[sampled], problem, "Correct those rows.")

    clusters = n
    factor = np.ones(len(n))
    if keywords.n_clusters is not None:
        clusters = read(keywords.n_clusters, "n_clusters")
        require((clusters >= 1) & (clusters <= n), "n_clusters is not between 1 and n")
        factor = clusters / np.where(clusters > 1, clusters - 1, 1.0)

    df = clusters - 1
    if keywords.df is not None:
        df = read(keywords.df, "df")
        require(np.isnan(var) | (np.isfinite(df) & (df >= 0)), "df is missing or negative")
        # Clusters less strata is zero for clusters in different strata, which do show a spread.
        df = np.where((df == 0) & (var > 0), 1.0, df)

    if isinstance(keywords.var_factor, int | float | np.number):
        factor = np.full(len(n), check_number("var_factor", keywords.var_factor, 0, np.inf))
    elif keywords.var_factor is not None:
        factor = read(keywords.var_factor, "var_factor")
        require(np.isnan(var) | (np.isfinite(factor) & (factor > 0)), "var_factor is not positive")
    return Variances(var, n, clusters, df, factor)
