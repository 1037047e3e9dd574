"""The variance of a linear function of a model's innovations, without an n by n matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.mspe.base import Errors
from statsmodels_sae.replicates import progress_bar

#: Independent sets of random signs; their spread gives the standard error.
_REPEATS = 3


def probed_variance(
    structure: Structure, squares: Callable[[Array], Array], exact_rows: int, progress: bool = False
) -> Errors:
    """Return a variance by cell, given the sum of squares over a block of innovation vectors.

    Where areas are coupled and there are more than `exact_rows` rows, several areas far apart
    are probed at a time, with random signs. The result then has a standard error.
    """
    exact = not structure.coupled.any() or max(structure.nobs, structure.n_areas) <= exact_rows
    generators = [None] if exact else [np.random.default_rng(0)] * _REPEATS
    n_probes = len(generators) * len(np.unique(structure.colours(exact))) if progress else None
    runs = []
    with progress_bar(progress, n_probes, "probe") as bar:
        for rng in generators:
            total = np.zeros(1)
            for innovations in structure.probes(rng):
                total = total + squares(innovations)
                if bar is not None:
                    bar.update(len(innovations))
            runs.append(total)
    if exact:
        return Errors(runs[0])
    return Errors(np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(_REPEATS))
