"""The linearisation variance of domain totals under a stratified cluster design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.labels import Coded, encode_labels


class Pairs(NamedTuple):
    """The combinations of two codes that occur, numbered in order of first appearance."""

    codes: Array  #: each row's pair
    first: Array  #: each pair's first code
    second: Array  #: each pair's second code


class DesignColumns(NamedTuple):
    """The columns that describe the first stage of sampling, as far as they were given."""

    strata: pd.Series | None
    cluster: pd.Series | None
    fpc: pd.Series | None


def cross(first: Array, second: Array) -> Pairs:
    """Number the pairs of two codes."""
    width = int(second.max()) + 1
    codes, keys = pd.factorize(first.astype(np.int64) * width + second)
    return Pairs(codes, *np.divmod(keys, width))


def constant_within(column: pd.Series, codes: Array, labels: pd.Index, what: str) -> Array:
    """Return the one positive value that a column has in each group."""
    values = as_numbers(column)
    by_group = np.zeros(len(labels))
    by_group[codes] = values
    bad = ~(values > 0) | (values != by_group[codes])
    problem = f"{column.name!r} must be one positive number within each {what}, which fails"
    check_rows(bad, labels[codes], problem, "Correct it.")
    return by_group


class SampleDesign:
    """Strata and first-stage clusters. Each period counts as a survey of its own.

    Attributes
    ----------
    cluster : ndarray of int
        Each record's cluster. Without a cluster column, each record is one.
    cluster_stratum : ndarray of int
        Each cluster's stratum.
    n_clusters : ndarray of int
        The sampled clusters in each stratum, m_h.
    correction : ndarray
        Each stratum's finite-population correction 1 - f_h; zero where it adds no variance.
    """

    def __init__(self, columns: DesignColumns, period: Array, rows: pd.Index, lonely: str) -> None:
        stratum, names = _strata(columns.strata, period, rows)
        clusters = _clusters(columns.cluster, stratum, rows)
        self.cluster = clusters.codes
        self.cluster_stratum = clusters.first
        self.n_clusters = np.bincount(self.cluster_stratum)

        self._fraction = np.zeros(len(names))
        if columns.fpc is not None:
            fpc = constant_within(columns.fpc, stratum, names, "stratum")
            self._fraction = _sampling_fraction(fpc, self.n_clusters, names)
        self.correction = 1 - self._fraction

        # A stratum that is sampled in full has no variance, so one cluster is enough there.
        self._is_lonely = is_lonely = (self.n_clusters == 1) & (self.correction > 0)
        if lonely == "raise":
            remedy = "Merge such strata, or pass lonely='certainty', 'adjust' or 'average'."
            check_rows(is_lonely, names, "There is only one sampled cluster in the stratum", remedy)
        elif lonely in ("certainty", "average"):
            self.correction[is_lonely] = 0.0

    def weights(self) -> Array:
        """Return one over each record's sampling fraction, if its cluster is sampled in full."""
        return 1 / self._fraction[self.cluster_stratum[self.cluster]]

    def variance(self, domain: Array, values: Array) -> Array:
        """Return the variance of each domain's total of `values`.

        It is ``sum_h (1 - f_h) m_h / (m_h - 1) sum_c (t_hc - mean_h)^2``, where ``t_hc`` is the
        domain's total in cluster c of stratum h. A lonely cluster is centred at the mean
        over all the clusters of the domain's strata.
        """
        # Only those clusters and strata are visited in which a domain has records.
        domain_clusters = cross(domain, self.cluster)
        totals = np.bincount(domain_clusters.codes, values)
        domain_strata = cross(domain_clusters.first, self.cluster_stratum[domain_clusters.second])
        pair = domain_strata.codes
        stratum = domain_strata.second
        m = self.n_clusters[stratum]

        by_domain = domain_strata.first
        grand_mean = np.bincount(domain_clusters.first, totals) / np.bincount(by_domain, m)
        mean = np.where(m > 1, np.bincount(pair, totals) / m, grand_mean[by_domain])
        visited_squares = np.bincount(pair, (totals - mean[pair]) ** 2)
        # The stratum's other clusters count with a total of zero.
        n_unvisited = m - np.bincount(pair)
        squares = visited_squares + n_unvisited * mean**2
        by_stratum = self.correction[stratum] * squares * m / np.maximum(m - 1, 1)
        return np.bincount(by_domain, by_stratum)

    def share_shown(self, domain: Array, shares: Array) -> Array:
        """Return the share of a domain mean's true variance that `variance` is expected to give.

        Let the clusters' totals have variances in proportion to their shares ``a`` of the domain's
        weight. About the estimated mean they then have the covariance ``diag(a) - a a'``. For m
        equal clusters the result is 1 if they are whole strata, and near ``(m - 1) / m`` if they
        are a few of many.
        """
        domain_clusters = cross(domain, self.cluster)
        a = np.bincount(domain_clusters.codes, shares)
        domain_strata = cross(domain_clusters.first, self.cluster_stratum[domain_clusters.second])
        stratum_share = np.bincount(domain_strata.codes, a)
        m = self.n_clusters[domain_strata.second]
        correction = self.correction[domain_strata.second]

        squares = np.bincount(domain_strata.codes, a * (1 - a))
        centring = np.where(m > 1, stratum_share * (1 - stratum_share) / m, 0.0)
        expected = correction * (squares - centring) * m / np.maximum(m - 1, 1)
        true = correction * stratum_share
        return np.bincount(domain_strata.first, expected) / np.bincount(domain_strata.first, true)

    def count(self, domain: Array, used: Array) -> tuple[Array, Array, Array]:
        """Count the clusters, strata and lonely strata in which each domain has a used record."""
        domain_clusters = cross(domain, self.cluster)
        in_cluster = np.bincount(domain_clusters.codes, used) > 0
        domain_strata = cross(domain_clusters.first, self.cluster_stratum[domain_clusters.second])
        in_stratum = np.bincount(domain_strata.codes, in_cluster) > 0
        return (
            np.bincount(domain_clusters.first, in_cluster),
            np.bincount(domain_strata.first, in_stratum),
            np.bincount(domain_strata.first, in_stratum & self._is_lonely[domain_strata.second]),
        )


def code_clusters(columns: DesignColumns, period: Array, rows: pd.Index) -> Pairs:
    """Number the clusters, whose labels are nested in the strata and periods."""
    return _clusters(columns.cluster, _strata(columns.strata, period, rows).codes, rows)


def _clusters(column: pd.Series | None, stratum: Array, rows: pd.Index) -> Pairs:
    within_stratum = np.arange(len(rows)) if column is None else encode_labels(column, rows).codes
    return cross(stratum, within_stratum)


def _strata(column: pd.Series | None, period: Array, rows: pd.Index) -> Coded:
    """Return each record's stratum within its period, and what to call each in a message."""
    if column is None:
        given = Coded(np.zeros(len(rows), dtype=np.intp), pd.Index(["the sample"]))
    else:
        given = encode_labels(column, rows)
    by_period = cross(given.codes, period)
    return Coded(by_period.codes, given.labels[by_period.first])


def _sampling_fraction(fpc: Array, n_clusters: Array, names: pd.Index) -> Array:
    """Read `fpc` as the fractions if none exceeds one, and else as numbers of clusters."""
    fraction = fpc if (fpc <= 1).all() else n_clusters / fpc
    problem = "fpc is less than the number of sampled clusters"
    check_rows(fraction > 1, names, problem, "Correct it.")
    return fraction
