"""Which areas a report's diagnostics may single out.

An area's distance from the regression tells much about its direct estimate. So an area is named
only if a table shows that its figures need not be withheld.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release


def _keys(index: pd.Index, n_levels: int) -> list[Hashable]:
    """Return an index's areas, with their periods if it is to have two levels."""
    return (index.get_level_values(0) if n_levels == 1 else index).tolist()


def may_name(index: pd.Index, releases: Sequence[Release], options: Options) -> Array:
    """Return for each of the fit's areas, or areas and periods, whether it may be named."""
    cleared = np.full(len(index), not options.protects_units)
    barred = np.zeros(len(index), dtype=bool)
    for own in releases:
        about = own.part.prediction.about
        if about.pooled or about.is_difference:
            continue
        in_sample = own.shown["in_sample"].to_numpy()
        secret = own.withheld | (in_sample & options.too_small(own.sample_size))

        n_levels = min(index.nlevels, own.shown.index.nlevels)
        keys = _keys(index, n_levels)
        in_table = set(_keys(own.shown.index, n_levels))
        secret_keys = set(_keys(own.shown.index[secret], n_levels))
        cleared |= np.array([key in in_table for key in keys], dtype=bool)
        barred |= np.array([key in secret_keys for key in keys], dtype=bool)
    return cleared & ~barred
