"""Cut a large sample into runs of whole areas, each small enough to stay in the cache."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statsmodels_sae.covariance.groups import Groups

#: About so many units make a block. With fewer, the calls cost more than the cache saves.
BLOCK_UNITS = 32_768
#: A sample of fewer blocks than this fits the cache as it is.
_FEWEST_BLOCKS = 4


class Span(NamedTuple):
    """Consecutive areas, and their units."""

    areas: slice
    units: slice


def spans(groups: Groups) -> list[Span]:
    """Return the blocks of a large sample; none for a small one, or for one with an empty area."""
    nobs = len(groups.codes)
    if nobs < _FEWEST_BLOCKS * BLOCK_UNITS or not groups.counts.all():
        return []
    firsts = np.unique(groups.codes[::BLOCK_UNITS])
    areas = pairwise([*firsts.tolist(), groups.size])
    units = pairwise([*groups.starts[firsts].tolist(), nobs])
    return [Span(slice(*a), slice(*u)) for a, u in zip(areas, units, strict=True)]
