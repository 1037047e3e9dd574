"""The covariance of a layer's effects about their best linear predictor, ``var C^-1``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.field import Layer
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.terms import Term, row_blocks, row_sums


@dataclass(frozen=True, eq=False)
class LayerErrors(Term):
    """That of any layer. A combination of several effects costs one sparse solve."""

    layer: Layer

    def product(self, vectors: Array) -> Array:
        return self.layer.var * self.layer.posterior.solve(vectors)

    def variances(self, combinations: sparse.csr_array) -> Array:
        var = combinations.power(2) @ self.layer.posterior_var()
        several = np.flatnonzero(np.diff(combinations.indptr) > 1)
        for block in row_blocks(len(several), combinations.shape[1]):
            rows = combinations[several[block]].toarray()
            var[several[block]] = (rows * self.product(rows)).sum(axis=1)
        return var

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        # With C = B' B + var S, the right side has the covariance C.
        layer = self.layer
        of_prior, of_data = rng.standard_normal((2, count, len(layer.precision)))
        right_side = layer.field.root(of_prior) + np.sqrt(layer.var * layer.precision) * of_data
        return np.sqrt(layer.var) * layer.posterior.solve(right_side)


@dataclass(frozen=True, eq=False)
class SeriesErrors(LayerErrors):
    """That of independent series. One solve gives a column of every series' small matrix."""

    groups: Groups

    @cached_property
    def _blocks(self) -> sparse.csr_array:
        groups = self.groups
        periods = np.arange(groups.counts.max())[:, None]
        columns = self.product((groups.positions() == periods).astype(float))
        period, row = np.nonzero(periods < groups.expand(groups.counts))
        column = groups.expand(groups.starts)[row] + period
        return sparse.csr_array((columns[period, row], (row, column)))

    def variances(self, combinations: sparse.csr_array) -> Array:
        var = combinations.power(2) @ self.layer.posterior_var()
        several = np.flatnonzero(np.diff(combinations.indptr) > 1)
        if len(several):
            rows = combinations[several]
            var[several] = row_sums((rows @ self._blocks).multiply(rows))
        return var
