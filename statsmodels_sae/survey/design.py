"""The linearisation variance of domain totals under a stratified cluster design."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.labels import encode_labels


def cross(first: Array, second: Array) -> tuple[Array, Array]:
    """Number the pairs of two codes; also return the first code of each pair."""
    width = int(second.max()) + 1
    codes, keys = pd.factorize(first.astype(np.int64) * width + second)
    return codes, keys // width


def constant_within(column: pd.Series, codes: Array, labels: pd.Index, what: str) -> Array:
    """Return the one positive value that a column has in each group."""
    values, out = as_numbers(column), np.zeros(len(labels))
    out[codes] = values
    problem = f"{column.name!r} must be one positive number within each {what}, which fails"
    check_rows(~(values > 0) | (values != out[codes]), labels[codes], problem, "Correct it.")
    return out


class SampleDesign:
    """Strata and first-stage clusters. Each period counts as a survey of its own."""

    def __init__(
        self, columns: dict[str, pd.Series], period: Array, rows: pd.Index, lonely: str
    ) -> None:
        own, names = np.zeros(len(rows), dtype=np.intp), pd.Index(["the sample"])
        if "strata" in columns:
            own, names = encode_labels(columns["strata"], rows)
        stratum, first = cross(own, period)
        unit = (
            encode_labels(columns["cluster"], rows)[0]
            if "cluster" in columns
            else np.arange(len(rows))
        )
        self.cluster, self.home = cross(stratum, unit)
        self.count, names = np.bincount(self.home), names[first]
        self.kept = np.ones(len(names))
        if "fpc" in columns:
            given = constant_within(columns["fpc"], stratum, names, "stratum")
            fraction = given if (given <= 1).all() else self.count / given
            check_rows(
                fraction > 1,
                names,
                "fpc is less than the number of sampled clusters",
                "Correct it.",
            )
            self.kept = 1 - fraction
        single = (self.count == 1) & (self.kept > 0)
        if lonely == "raise":
            remedy = "Merge such strata, or pass lonely='certainty' or 'adjust'."
            check_rows(single, names, "There is only one sampled cluster in the stratum", remedy)
        self.kept[single] *= lonely == "adjust"

    def variance(self, domain: Array, values: Array) -> Array:
        """Return the variance of each domain's total of `values`."""
        pair, pair_domain = cross(domain, self.cluster)
        totals, pair_stratum = np.bincount(pair, values), np.zeros(len(pair_domain), dtype=np.intp)
        pair_stratum[pair] = self.home[self.cluster]
        part, part_domain = cross(pair_domain, pair_stratum)
        stratum = np.zeros(len(part_domain), dtype=np.intp)
        stratum[part] = pair_stratum
        n = self.count[stratum]
        # A stratum's clusters outside the domain count with a total of zero.
        centre = np.bincount(part, totals) / n * (n > 1)
        squares = (
            np.bincount(part, (totals - centre[part]) ** 2) + (n - np.bincount(part)) * centre**2
        )
        return np.bincount(part_domain, self.kept[stratum] * squares * n / np.maximum(n - 1, 1))
