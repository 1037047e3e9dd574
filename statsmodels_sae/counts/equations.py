"""The estimating equations of given working responses."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.base import AreaStructure
from statsmodels_sae.solvers.influence import DEFAULT_K, Influence, Moments, huber_moments
from statsmodels_sae.solvers.linear.equations import Equations, SinhaRao
from statsmodels_sae.solvers.linear.fit import make_equations
from statsmodels_sae.solvers.options import Options


def widening(working_var: Array, options: Options) -> Array:
    """Return what is added to each row's cut-off, in squares. Its variance is about 1 / events."""
    return options.constants.count_widening * np.sqrt(working_var)


class RowHuber(Influence):
    """Huber's function with a cut-off for each row, scaled to a mean square of one in each."""

    name = "Huber"

    def __init__(self, cutoffs: Array) -> None:
        self.cutoffs = cutoffs
        self._by_row = huber_moments(cutoffs)
        self._factor = self._by_row.square**-0.5

    def psi(self, z: Array) -> Array:
        return self._factor * z.clip(-self.cutoffs, self.cutoffs)

    def slope(self, z: Array) -> Array:
        return self._factor * (np.abs(z) <= self.cutoffs)

    def share_kept(self, z: Array) -> Array:
        """Return the usual robustness weights, which are one within the cut-offs."""
        return self.cutoffs / np.maximum(np.abs(z), self.cutoffs)

    def weight(self, z: Array) -> Array:
        return self._factor * self.share_kept(z)

    @cached_property
    def moments(self) -> Moments:
        rows = self._by_row
        slope = np.mean(self._factor * rows.slope)
        return Moments(
            square=1.0,
            fourth=np.mean(self._factor**4 * rows.fourth),
            slope=slope,
            smooth_slope=slope,
            scale_slope=np.mean(self._factor**2 * rows.scale_slope),
        )


def count_equations(structure: AreaStructure, x: Array, y: Array, options: Options) -> Equations:
    """Return the classical equations, or those of Sinha and Rao with widened cut-offs.

    An adaptive fit has the parameters of the usual Huber fit.
    """
    if options.likelihood:
        return make_equations(structure, x, y, options)
    k = DEFAULT_K if options.traits.adaptive else options.k[0]
    cutoffs = np.hypot(k, widening(structure.sampling_var, options))
    return SinhaRao(structure, x, y, RowHuber(cutoffs))
