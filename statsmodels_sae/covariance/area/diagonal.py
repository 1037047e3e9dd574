"""Independent area effects on top of known sampling variances: the Fay-Herriot model."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import variance
from statsmodels_sae.covariance.area.base import (
    AreaCovariance,
    AreaStructure,
    Sites,
    excess_variance,
)
from statsmodels_sae.covariance.base import WeightedSolver
from statsmodels_sae.covariance.terms import Independent, Term


class DiagonalStructure(AreaStructure):
    """``V = diag(sampling_var + area_var[group])``."""

    def __init__(self, sites: Sites) -> None:
        n_sites = len(sites.area)
        if sites.group_labels is None:
            parameters = [variance("area_var")]
        else:
            parameters = [variance(f"area_var[{label}]") for label in sites.group_labels]
        super().__init__(parameters, sites, n_effects=n_sites)
        self.site_group = np.zeros(n_sites, dtype=np.intp) if sites.group is None else sites.group
        self.group = self.site_group[self.observed]

    def at(self, theta: Array) -> DiagonalCovariance:
        return DiagonalCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        theta = np.empty(len(self.parameters))
        for group in range(len(theta)):
            members = self.group == group
            theta[group] = excess_variance(resid[members], self.sampling_var[members])
        return theta

    def colours(self, exact: bool = True) -> Array:
        # Areas do not interact, so one colour serves all the effects and one all the errors.
        return np.repeat([0, 1], [self.n_effects, self.nobs])

    def by_group(self, x: Array) -> Array:
        """Add up a vector by variance parameter."""
        # The areas with a fixed effect, in group -1, fall into a first bin that is dropped.
        return np.bincount(self.group + 1, x, len(self.parameters) + 1)[1:]


class DiagonalCovariance(AreaCovariance):
    """A `DiagonalStructure` at given variances."""

    structure: DiagonalStructure

    def __init__(self, structure: DiagonalStructure, theta: Array) -> None:
        self.structure = structure
        self.theta = theta
        # Group -1, that of the fixed effects, picks the appended variance of zero.
        self.site_var = np.append(theta, 0.0)[structure.site_group]
        self.area_var = self.site_var[structure.observed]
        self.error_var = structure.sampling_var
        self.diagonal = self.area_var + self.error_var

    def _on_sites(self, x: Array, fill: Array | float = 0.0) -> Array:
        """Place values by observation among all the sites; the other sites get `fill`."""
        out = np.empty((*x.shape[:-1], self.structure.n_effects))
        out[...] = fill
        out[..., self.structure.observed] = x
        return out

    def solve(self, x: Array) -> Array:
        return x / self.diagonal

    def quadratic(self, a: Array) -> Array:
        squares = a * a
        if squares.ndim > 1:
            squares = squares.sum(axis=0)
        return self.structure.by_group(squares)

    def traces(self) -> Array:
        return self.structure.by_group(1 / self.diagonal)

    def area_traces(self) -> Array:
        s = self.structure
        return np.array(
            [np.bincount(s.area, d, s.n_areas) for d in self.derivatives(1 / self.diagonal)]
        )

    def _information(self) -> Array:
        return np.diag(self.structure.by_group(self.diagonal**-2.0) / 2)

    def logdet(self) -> float:
        return float(np.log(self.diagonal).sum())

    def effect_var(self) -> Array:
        return self._on_sites(self.area_var)

    def effects(self, a: Array) -> Array:
        return self._on_sites(self.area_var * a)

    def effect_derivatives(self, a: Array) -> Array:
        group = self.structure.group
        by_group = [np.where(group == g, a, 0.0) for g in range(len(self.theta))]
        return self._on_sites(np.stack(by_group))

    def spread(self, effects: Array) -> Array:
        return effects[..., self.structure.observed]

    def site_effects(self, effects: Array) -> Array:
        return effects

    def correlate(self, innovations: Array) -> Array:
        return np.sqrt(self.site_var) * innovations

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        pivot = self.effects(precision) + slopes
        return lambda f, h: (self.effects(f) + h) / pivot

    def marginal_var(self) -> Array:
        return self.site_var

    def prediction_var(self) -> Array:
        return self._on_sites(self.area_var * self.error_var / self.diagonal, self.site_var)

    def prediction_errors(self) -> Term:
        return Independent(self.prediction_var())
