"""Area effects from any field, over optional AR(1) effects and known sampling variances.

``V = A + Z G Z'``, where ``A`` holds the sampling errors and the AR(1) series. With
``b = A^-1 1`` and ``s_i`` its sum over area ``i``, the area effects see each area as a single
observation of precision ``s_i``. Both layers are then the same problem, a `Layer`.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae._util.parameters import RHO_LIMIT, Parameter, correlation, variance
from statsmodels_sae.covariance.area.ar1 import AR1Field
from statsmodels_sae.covariance.area.base import (
    LEAST_SHRINKAGE,
    AreaCovariance,
    AreaStructure,
    Deviations,
    Sites,
    excess_variance,
)
from statsmodels_sae.covariance.area.correlated import CorrelatedErrors, CorrelatedSeries
from statsmodels_sae.covariance.area.field import (
    AreaEffects,
    Field,
    Layer,
    LayerErrors,
    SeriesErrors,
    uncorrelated_effects,
)
from statsmodels_sae.covariance.area.sar import sar_effects
from statsmodels_sae.covariance.base import (
    BLOCK,
    PROBES_PER_BLOCK,
    START_PARTS,
    Inflation,
    WeightedSolver,
)
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.terms import Factors, Independent, Mapped, Sum, Term, selection

#: The positions of the parameters. Those of the area field follow `area_var`, and in a panel
#: those of the series come last.
AREA_VAR = 0
TIME_VAR = -2
TIME_RHO = -1

#: Without adjacent periods, V is flat in `time_rho` at zero and cannot show its sign. It is then
#: kept above the first of these, and starts at the second, clear of that bound.
_UNSIGNED_RHO_LOWER = 0.05
_UNSIGNED_RHO_START = 0.3

#: With coupled areas and more rows than this, the information is estimated by random probes.
EXACT_INFORMATION_ROWS = 1_500
#: A probed trace's relative error falls with the root of probes times areas. This product makes
#: it small enough for standard errors, given a least number of probes.
_INFORMATION_AREA_PROBES = 300_000
_LEAST_INFORMATION_PROBES = 16
#: The MSPE's terms of order one over the number of areas need less.
_SMALL_TERM_AREA_PROBES = 12_000
_LEAST_SMALL_TERM_PROBES = 2
#: They are small if each variance's standard error is within this share of it.
_WELL_DETERMINED = 0.25
#: To steer the search a rough figure will do, from a number of probes within this range.
_STEERING_AREA_PROBES = 240
_STEERING_PROBES = (2, 24)


class LayeredStructure(AreaStructure):
    """The spatial, temporal and spatio-temporal Fay-Herriot covariances (Warnholz 3.2).

    The effects are those of all areas, followed in a panel by those of all sites.

    Parameters
    ----------
    sites : Sites
    area_effects : AreaEffects, optional
        By default SAR effects if the sites have a map, and otherwise independent ones.

    Attributes
    ----------
    groups : Groups
        The sites, by area.
    precision : ndarray
        One over each site's sampling variance.
    lags, which : ndarray of int
        In a panel, the spacing of the sites, as `AR1Field` takes it.
    correlated_errors : CorrelatedErrors, optional
    is_sar : bool
        Whether the area effects are the default ones of the sites' map.
    field_parameters : slice
        The positions of the area field's parameters.
    """

    def __init__(self, sites: Sites, area_effects: AreaEffects | None = None) -> None:
        self.area_effects = _default_effects(sites) if area_effects is None else area_effects
        self.precision = 1 / sites.sampling_var
        self.groups = Groups(sites.area, sites.n_areas)
        self.map = sites.area_map
        self.is_sar = area_effects is None and self.map is not None
        self.panel = sites.time is not None

        parameters = _area_parameters(self.area_effects)
        self.field_parameters = slice(AREA_VAR + 1, len(parameters))
        n_effects = sites.n_areas
        self.correlated_errors: CorrelatedErrors | None = None
        if sites.time is not None:
            starts_area = np.diff(sites.area, prepend=-1) != 0
            lags = np.where(starts_area, 0, np.diff(sites.time, prepend=0))
            self.lags, self.which = np.unique(lags, return_inverse=True)
            sampled = np.isfinite(sites.sampling_var)
            lower = _least_time_rho(sites.area[sampled], sites.time[sampled])
            time_rho = correlation("time_rho", owner=len(parameters), lower=lower)
            parameters += [variance("time_var"), time_rho]
            n_effects += len(sites.area)
            if sites.sampling_corr is not None:
                self.correlated_errors = CorrelatedErrors(
                    self.groups, sites.time, sites.sampling_var, sites.sampling_corr
                )
        super().__init__(parameters, sites, n_effects)

    def at(self, theta: Array) -> LayeredCovariance:
        if self.correlated_errors is not None:
            return CorrelatedCovariance(self, theta)
        return LayeredCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        theta = np.clip(np.zeros(len(self.parameters)), self.lower, self.upper)
        total = excess_variance(resid, self.sampling_var)
        if not self.panel:
            theta[AREA_VAR] = total
            return theta
        # The area's effect cancels from the change between two of its periods.
        same_area = np.diff(self.area) == 0
        changes = np.diff(resid)[same_area] / np.sqrt(2)
        theta[TIME_VAR] = excess_variance(changes, self.sampling_var)
        theta[AREA_VAR] = max(total - theta[TIME_VAR], total / START_PARTS)
        if self.lower[TIME_RHO] > 0:
            theta[TIME_RHO] = _UNSIGNED_RHO_START
        return theta

    def inflation(self, theta: Array) -> Inflation:
        inflation = super().inflation(theta)
        if self.panel:
            # The data determine the semivariance at one period almost whatever rho is.
            to_semivariance = 1 / (1 + theta[TIME_RHO])
            inflation.factors[TIME_VAR] = to_semivariance
            inflation.log_slopes[TIME_VAR, TIME_RHO] = -to_semivariance
        return inflation

    def colours(self, exact: bool = True) -> Array:
        # An area's run of colours has one for its effect, and two for each of its sites.
        longest = self.groups.counts.max()
        of_areas = self._area_colours(exact) * (1 + 2 * longest)
        of_errors = self.groups.expand(of_areas) + 1 + self.groups.positions()
        if self.panel:
            return np.concatenate([of_areas, of_errors + longest, of_errors[self.observed]])
        return np.concatenate([of_areas, of_errors[self.observed]])

    def _area_colours(self, exact: bool) -> Array:
        if not self.area_effects.coupled:
            return np.zeros(self.n_areas, dtype=np.intp)
        if exact or self.map is None:
            return np.arange(self.n_areas)
        return self.map.colours

    def random_signs(self, count: int, seed: int = 0) -> Array:
        """Return innovation vectors of fixed random signs."""
        shape = (count, self.n_effects + self.nobs)
        return 2.0 * np.random.default_rng(seed).integers(0, 2, shape) - 1.0

    @cached_property
    def steering_probes(self) -> Array:
        """The few probes behind `rough_information`."""
        sampled_areas = len(np.unique(self.area))
        count = np.clip(_STEERING_AREA_PROBES // sampled_areas, *_STEERING_PROBES)
        return self.random_signs(int(count))


def _default_effects(sites: Sites) -> AreaEffects:
    if sites.area_map is None:
        return uncorrelated_effects(sites.n_areas)
    return sar_effects(sites.area_map)


def _area_parameters(effects: AreaEffects) -> list[Parameter]:
    """Return `area_var`, followed by the field's parameters as its dependants."""
    of_field = [replace(p, owner=AREA_VAR, coupled=effects.coupled) for p in effects.parameters]
    return [variance("area_var", coupled=effects.coupled), *of_field]


def _least_time_rho(area: Array, time: Array) -> float:
    """Return the lower bound of `time_rho`, given the observations' areas and periods."""
    adjacent = (np.diff(area) == 0) & (np.diff(time) == 1)
    return -RHO_LIMIT if adjacent.any() else _UNSIGNED_RHO_LOWER


class LayeredCovariance(AreaCovariance):
    """A `LayeredStructure` at given parameters.

    Attributes
    ----------
    areas : Layer
        The area effects, which see each area as a single observation.
    """

    structure: LayeredStructure

    def __init__(self, structure: LayeredStructure, theta: Array) -> None:
        self.structure = structure
        self.theta = theta
        self.error_var = structure.sampling_var
        self._groups = structure.groups
        self._area_part = slice(None, structure.n_areas)
        self._series_part = slice(structure.n_areas, None)

        # What the series leave of a shift that is common to an area's sites.
        self._unabsorbed = np.ones(len(structure.precision))
        self._site_precision = structure.precision
        self._series: Layer | None = None
        if structure.panel:
            series = AR1Field(structure.lags, structure.which, theta[TIME_RHO])
            self._series = self._series_layer(series)
            self._unabsorbed = self._series.residual(self._unabsorbed)
            self._site_precision = self._series.weigh(self._unabsorbed)

        # The sites' precisions are b. These are s, and each site's weight b / s in its area.
        area_precision = self._groups.sum(self._site_precision)
        divisor = np.where(area_precision == 0, 1.0, area_precision)
        self._site_weight = self._site_precision / self._groups.expand(divisor)
        self.areas = Layer(self._field(), theta[AREA_VAR], area_precision)

    def _series_layer(self, series: AR1Field) -> Layer:
        return Layer(series, self.theta[TIME_VAR], self.structure.precision)

    def _field(self) -> Field:
        return self.structure.area_effects.field(*self.theta[self.structure.field_parameters])

    def _area_var(self) -> Array:
        """Return the variance of each area's effect."""
        return self.areas.marginal_var()

    @cached_property
    def diagonal(self) -> Array:
        """``diag(V)``, which costs a selected inversion and so waits until it is needed."""
        return self.error_var + self.marginal_var()[self.structure.observed]

    def _stationary_var(self) -> float:
        if self._series is None:
            return 0.0
        return self.theta[TIME_VAR] / (1 - self.theta[TIME_RHO] ** 2)

    def _on_sites(self, x: Array) -> Array:
        """Place values by observation among all the sites; the other sites get zero."""
        n_sites = len(self._site_precision)
        if self.structure.nobs == n_sites:
            return x
        placed = np.zeros((*x.shape[:-1], n_sites))
        placed[..., self.structure.observed] = x
        return placed

    def solve(self, x: Array) -> Array:
        # V^-1 acts on each area's level through the area layer, and is A^-1 on the rest.
        x = self._on_sites(x)
        level = self._groups.sum(self._site_weight * x)
        solved = self._site_precision * self._groups.expand(self.areas.residual(level))
        if self._series is not None:
            about_level = x - self._groups.expand(level)
            solved += self._series.weigh(self._series.residual(about_level))
        return solved[..., self.structure.observed]

    def area_traces(self) -> Array:
        traces = self.areas.traces()
        if self._series is not None:
            # tr(V^-1 dA) = tr(A^-1 dA) - sum_i posterior_var_i b_i' dA b_i
            b = self._site_precision
            of_series = self._groups.sum(np.array(self._series.traces()))
            quadratics = self._groups.sum(b * np.array(self._series.derivatives(b)))
            traces.extend(of_series - self.areas.posterior_var() * quadratics)
        return np.array(traces)

    def quadratic(self, a: Array) -> Array:
        a = self._on_sites(a)
        quadratics = self.areas.quadratic(self._groups.sum(a))
        if self._series is not None:
            quadratics += self._series.quadratic(a)
        return np.array(quadratics)

    def logdet(self) -> float:
        logdet = float(np.log(self.error_var).sum()) + self.areas.logdet()
        if self._series is not None:
            logdet += self._series.logdet()
        return logdet

    def effect_var(self) -> Array:
        of_areas = np.where(self.areas.precision != 0, self._area_var(), 0.0)
        if self._series is None:
            return of_areas
        of_series = np.where(self.structure.precision > 0, self._stationary_var(), 0.0)
        return np.concatenate([of_areas, of_series])

    def effects(self, a: Array) -> Array:
        a = self._on_sites(a)
        of_areas = self.areas.multiply(self._groups.sum(a))
        if self._series is None:
            return of_areas
        return np.concatenate([of_areas, self._series.multiply(a)], axis=-1)

    def effect_derivatives(self, a: Array) -> Array:
        a = self._on_sites(a)
        derivatives = np.zeros((len(self.theta), *a.shape[:-1], self.structure.n_effects))
        of_areas = self.areas.derivatives(self._groups.sum(a))
        derivatives[: len(of_areas), ..., self._area_part] = of_areas
        if self._series is not None:
            derivatives[TIME_VAR:, ..., self._series_part] = self._series.derivatives(a)
        return derivatives

    def site_effects(self, effects: Array) -> Array:
        of_areas = self._groups.expand(effects[..., self._area_part])
        if self._series is None:
            return of_areas
        return of_areas + effects[..., self._series_part]

    def spread(self, effects: Array) -> Array:
        return self.site_effects(effects)[..., self.structure.observed]

    def correlate(self, innovations: Array) -> Array:
        of_areas = self.areas.correlate(innovations[..., self._area_part])
        if self._series is None:
            return of_areas
        of_series = self._series.correlate(innovations[..., self._series_part])
        return np.concatenate([of_areas, of_series], axis=-1)

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        groups = self._groups
        precision = self._on_sites(precision)
        if self._series is None:
            solve_alone = self.areas.weighted(groups.sum(precision), slopes)
            return lambda f, h: solve_alone(groups.sum(self._on_sites(f)), h)

        # The series are eliminated first, as in the constructor but under the weights.
        series = self._series
        series_slopes = slopes[self._series_part]
        solve_series = series.weighted(precision, series_slopes)
        unabsorbed = solve_series(np.zeros(1), series_slopes)
        area_precision = groups.sum(series.decorrelate(precision * unabsorbed))
        solve_areas = self.areas.weighted(area_precision, slopes[self._area_part])

        def solve(f: Array, h: Array) -> Array:
            f = self._on_sites(f)
            series_alone = solve_series(f, h[..., self._series_part])
            left_for_areas = groups.sum(series.decorrelate(f - precision * series_alone))
            of_areas = solve_areas(left_for_areas, h[..., self._area_part])
            of_series = series_alone - (1 - unabsorbed) * groups.expand(of_areas)
            return np.concatenate([of_areas, of_series], axis=-1)

        return solve

    def marginal_var(self) -> Array:
        return self._groups.expand(self._area_var()) + self._stationary_var()

    def prediction_var(self) -> Array:
        from_areas = self._unabsorbed**2 * self._groups.expand(self.areas.posterior_var())
        if self._series is None:
            return from_areas
        return from_areas + self._series.posterior_var()

    def prediction_errors(self) -> Term:
        of_areas: Term = Independent(self.areas.posterior_var())
        if self.structure.area_effects.coupled:
            of_areas = LayerErrors(self.areas)
        by_site = Mapped(
            of_areas, selection(self._groups.codes, self._groups.size, self._unabsorbed)
        )
        if self._series is None:
            return by_site
        return Sum((by_site, SeriesErrors(self._series, self._groups)))

    def rough_information(self) -> Array:
        probes = self.structure.steering_probes
        return self.probed_information(probes) / len(probes)

    @property
    def _information_is_probed(self) -> bool:
        structure = self.structure
        mean_of_sites_and_areas = (len(self._site_precision) + structure.n_areas) / 2
        return structure.area_effects.coupled and mean_of_sites_and_areas > EXACT_INFORMATION_ROWS

    def _information(self) -> Array:
        if not self._information_is_probed:
            return super()._information()
        wanted = _INFORMATION_AREA_PROBES // self.structure.n_areas
        return self._mean_information(max(wanted, _LEAST_INFORMATION_PROBES))

    def for_small_terms(self) -> LayeredCovariance:
        if not self._information_is_probed:
            return self
        wanted = math.ceil(_SMALL_TERM_AREA_PROBES / len(np.unique(self.structure.area)))
        information = self._mean_information(max(wanted, _LEAST_SMALL_TERM_PROBES))
        theta_cov = scaled_inverse(information, ~self.structure.unidentified(self.theta))
        vague = theta_cov.diagonal() > (_WELL_DETERMINED * self.theta) ** 2
        if vague[self.structure.is_variance].any():
            return self
        twin = copy.copy(self)
        vars(twin)["information"] = information
        return twin

    def _mean_information(self, wanted: int) -> Array:
        """Estimate the information from at least the wanted number of random probes."""
        structure = self.structure
        fitting = BLOCK // (structure.n_effects + structure.nobs)
        per_block = min(int(np.clip(fitting, 2, PROBES_PER_BLOCK)), wanted)
        sums = [
            self.probed_information(structure.random_signs(per_block, seed=block))
            for block in range(math.ceil(wanted / per_block))
        ]
        return np.mean(sums, axis=0) / per_block


class CorrelatedCovariance(LayeredCovariance):
    """That of a panel whose sampling errors are correlated within areas."""

    _series: CorrelatedSeries

    def _series_layer(self, series: AR1Field) -> CorrelatedSeries:
        assert self.structure.correlated_errors is not None
        return CorrelatedSeries(series, self.theta[TIME_VAR], self.structure.correlated_errors)

    def logdet(self) -> float:
        return super().logdet() + self._series.errors.logdet_of_correlations()

    def errors(self, innovations: Array) -> Array:
        by_site = self._series.errors.root.times(self._on_sites(innovations))
        return by_site[..., self.structure.observed]

    def sampling_errors(self) -> Term:
        return Factors(self._series.errors.sparse_root()[self.structure.observed])

    def deviations(self) -> Deviations:
        # The diagonals of V^-1 and of R V^-1, where V^-1 = A^-1 - posterior_var_i b_i b_i'.
        own = self._series.own_weights()
        through_area = self._groups.expand(self.areas.posterior_var()) * self._site_precision
        precision = own.precision - through_area * self._site_precision
        error_share = own.error_share - through_area * self._unabsorbed

        observed = self.structure.observed
        total_var = 1 / precision[observed]
        error_var = error_share[observed].clip(LEAST_SHRINKAGE, 1.0) * total_var
        return Deviations(total_var - error_var, error_var)
