"""What is kept of a learner's features while a census is read: their sums by area."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.terms import selection
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.learner import beyond_note

#: Values beyond the sample's range are pointed out from this share of an area, or of all units.
_SHARE_OF_AREA = 0.5
_SHARE_OF_ALL = 0.01


class FeatureMeans(NamedTuple):
    """By area: its units, their means of the features, and how many lie beyond the sample."""

    sizes: Array
    means: Array
    beyond: Array

    @classmethod
    def of(cls, sizes: Array, area: Array, sums: dict[str, Array]) -> FeatureMeans:
        """Add up the sums of some pieces, given their areas."""
        by_area = selection(area, len(sizes)).T
        return cls(sizes, by_area @ sums["features"] / sizes[:, None], by_area @ sums["beyond"])

    def note_beyond(self, names: list[str], areas: pd.Index) -> None:
        """Say so if much of an area, or of the census, lies beyond the sample's range."""
        overall = self.beyond.sum(axis=0) / self.sizes.sum()
        in_areas = self.beyond > _SHARE_OF_AREA * self.sizes[:, None]
        columns = (overall > _SHARE_OF_ALL) | in_areas.any(axis=0)
        if not columns.any():
            return
        where = f"in up to {overall[columns].max():.1%} of the population"
        if in_areas.any():
            where += f", and in most of {listing(areas[in_areas.any(axis=1)].tolist())}"
        note(beyond_note(np.array(names)[columns].tolist(), where))
