"""What is kept of a learner's features while a census is read: their sums by area."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.terms import selection
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.learner import Learner, beyond_note

#: Values beyond the sample's range are pointed out from this share of an area, or of all units.
_SHARE_OF_AREA = 0.5
_SHARE_OF_ALL = 0.01


class FeatureMeans:
    """Running sums over the parts of a census, a row for each area.

    Attributes
    ----------
    sizes : ndarray
        The units so far.
    """

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self.sizes = np.zeros(0)
        self._sums, self._beyond = np.zeros((2, 0, len(learner.lowest)))

    def add(self, features: Array, area: Array, counts: Array, n_areas: int) -> None:
        """Count some cells; `n_areas` includes those that have come before."""
        new = n_areas - len(self.sizes)
        by_area = selection(area, n_areas, counts).T
        self.sizes = np.pad(self.sizes, (0, new)) + np.bincount(area, counts, n_areas)
        self._sums = np.pad(self._sums, ((0, new), (0, 0))) + by_area @ features
        self._beyond = np.pad(self._beyond, ((0, new), (0, 0)))
        if (beyond := self._learner.is_beyond(features)).any():
            self._beyond += by_area @ beyond.astype(float)

    @property
    def means(self) -> Array:
        """Each area's means."""
        return self._sums / self.sizes[:, None]

    def note_beyond(self, names: list[str], areas: pd.Index) -> None:
        """Say so if much of an area, or of the census, lies beyond the sample's range."""
        overall = self._beyond.sum(axis=0) / self.sizes.sum()
        in_areas = self._beyond > _SHARE_OF_AREA * self.sizes[:, None]
        columns = (overall > _SHARE_OF_ALL) | in_areas.any(axis=0)
        if not columns.any():
            return
        where = f"in up to {overall[columns].max():.1%} of the population"
        if in_areas.any():
            where += f", and in most of {listing(areas[in_areas.any(axis=1)].tolist())}"
        note(beyond_note(np.array(names)[columns].tolist(), where))
