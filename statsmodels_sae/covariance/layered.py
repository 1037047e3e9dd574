"""Area effects, independent or SAR, over optional AR(1) effects and known sampling variances.

``V = A + Z G Z'``, where ``A`` holds the sampling variances and the AR(1) series. With
``b = A^-1 1`` and ``s_i`` its sum over area ``i``, the area effects see each area as a single
observation of precision ``s_i``. Both layers are then the same problem, a `Layer`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.ar1 import AR1Field
from statsmodels_sae.covariance.base import (
    BLOCK,
    AreaCovariance,
    AreaStructure,
    WeightedSolver,
    excess_variance,
)
from statsmodels_sae.covariance.cells import Cells
from statsmodels_sae.covariance.field import IndependentField, Layer
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.sar import SARField
from statsmodels_sae.parameters import RHO_LIMIT, correlation, variance

#: With a map and more rows than this, the Fisher information is estimated by random probes.
EXACT_INFORMATION_ROWS = 1_500


class LayeredStructure(AreaStructure):
    """The spatial, temporal and spatio-temporal Fay-Herriot covariances (Warnholz 3.2).

    The effects are those of all areas, followed in a panel by those of all cells.
    """

    def __init__(self, cells: Cells) -> None:
        area, time = cells.area, cells.time
        self.precision = 1 / cells.sampling_var
        self.groups = Groups(area, cells.n_areas)
        self.map, self.panel = cells.area_map, time is not None
        parameters = [variance("area_var", coupled=self.map is not None)]
        if self.map is not None:
            parameters.append(correlation("spatial_rho", owner=0, coupled=True))
        if time is not None:
            lags = np.diff(time, prepend=0) * (np.diff(area, prepend=-1) == 0)
            self.lags, self.which = np.unique(lags, return_inverse=True)
            sampled = np.isfinite(cells.sampling_var)
            seen = np.diff(time[sampled])[np.diff(area[sampled]) == 0]
            # Without adjacent periods, V is flat in rho at zero and cannot show its sign.
            lower = -RHO_LIMIT if (seen == 1).any() else 0.05
            owner = len(parameters)
            parameters += [variance("time_var"), correlation("time_rho", owner, lower=lower)]
        super().__init__(parameters, cells, cells.n_areas + self.panel * len(area))

    def at(self, theta: Array) -> LayeredCovariance:
        return LayeredCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        total = excess_variance(resid, self.sampling_var)
        theta = np.clip(np.zeros(len(self.parameters)), 6 * self.lower, self.upper)
        theta[0] = total
        if self.panel:
            same = np.diff(self.area) == 0
            steps = np.diff(resid)[same] / np.sqrt(2)
            theta[-2] = excess_variance(steps, self.sampling_var)
            theta[0] = max(total - theta[-2], total / 10)
        return theta

    def inflation(self, theta: Array) -> tuple[Array, Array]:
        factors, slopes = super().inflation(theta)
        if self.panel:
            # The data determine the semivariance at one period almost whatever rho is.
            factors[-2] = 1 / (1 + theta[-1])
            slopes[-2, -1] = -factors[-2]
        return factors, slopes

    def colours(self, exact: bool = True) -> Array:
        position, longest = self.groups.positions(), self.groups.counts.max()
        if self.map is None:
            first = np.zeros(self.n_areas, dtype=np.intp)
        else:
            first = (np.arange(self.n_areas) if exact else self.map.colours) * (2 * longest + 1)
        errors = self.groups.expand(first) + 1 + position
        series = [errors + longest] if self.panel else []
        return np.concatenate([first, *series, errors[self.observed]])

    def random_signs(self, count: int, seed: int = 0) -> Array:
        """Return innovation vectors of fixed random signs."""
        shape = (count, self.n_effects + self.nobs)
        return 2.0 * np.random.default_rng(seed).integers(0, 2, shape) - 1.0

    @cached_property
    def steering_probes(self) -> Array:
        """The few probes behind `rough_information`."""
        return self.random_signs(int(np.clip(240 // len(np.unique(self.area)), 2, 24)))


class LayeredCovariance(AreaCovariance):
    """A `LayeredStructure` at given parameters."""

    structure: LayeredStructure

    def __init__(self, structure: LayeredStructure, theta: Array) -> None:
        self.structure, self.theta = structure, theta
        self.error_var = structure.sampling_var
        cells = self._cells = structure.groups
        self._spatial = structure.map is not None
        self._series = None
        self._kept = np.ones(len(structure.precision))
        if structure.panel:
            series = AR1Field(structure.lags, structure.which, theta[-1])
            self._series = Layer(series, theta[-2], structure.precision)
            self._kept = self._series.residual(self._kept)
        self._load = structure.precision * self._kept
        total = cells.sum(self._load)
        self._share = self._load / cells.expand(np.where(total == 0, 1.0, total))
        area_map = structure.map
        field = IndependentField(cells.size) if area_map is None else SARField(area_map, theta[1])
        self._areas = Layer(field, theta[0], total)

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        return self.error_var + self.marginal_var()[self.structure.observed]

    def _stationary_var(self) -> float:
        return self.theta[-2] / (1 - self.theta[-1] ** 2) if self._series else 0.0

    def _on_cells(self, x: Array) -> Array:
        rows = self.structure.observed
        if isinstance(rows, slice):
            return x
        out = np.zeros((*x.shape[:-1], len(self._load)))
        out[..., rows] = x
        return out

    def solve(self, x: Array) -> Array:
        x = self._on_cells(x)
        level = self._cells.sum(self._share * x)
        out = self._load * self._cells.expand(self._areas.residual(level))
        if self._series:
            out += self.structure.precision * self._series.residual(x - self._cells.expand(level))
        return out[..., self.structure.observed]

    def area_traces(self) -> Array:
        parts = self._areas.traces(self._spatial)
        if self._series:
            own = np.array(self._series.traces(True))
            through = self._load * np.array(self._series.derivatives(self._load, True))
            sums = self._cells.sum(own) - self._areas.posterior_var() * self._cells.sum(through)
            parts.extend(sums)
        return np.array(parts)

    def logdet(self) -> float:
        series = self._series.logdet() if self._series else 0.0
        return float(np.log(self.error_var).sum()) + self._areas.logdet() + series

    def effect_var(self) -> Array:
        area = self._areas.marginal_var() * (self._areas.precision != 0)
        if not self._series:
            return area
        return np.concatenate([area, self._stationary_var() * (self.structure.precision > 0)])

    def effects(self, a: Array) -> Array:
        a = self._on_cells(a)
        area = self._areas.multiply(self._cells.sum(a))
        return np.concatenate([area, self._series.multiply(a)], axis=-1) if self._series else area

    def effect_derivatives(self, a: Array) -> Array:
        a, m = self._on_cells(a), self._cells.size
        out = np.zeros((len(self.theta), *a.shape[:-1], self.structure.n_effects))
        out[: 1 + self._spatial, ..., :m] = self._areas.derivatives(
            self._cells.sum(a), self._spatial
        )
        if self._series:
            out[-2:, ..., m:] = self._series.derivatives(a, True)
        return out

    def cell_effects(self, effects: Array) -> Array:
        m = self._cells.size
        area = self._cells.expand(effects[..., :m])
        return area + effects[..., m:] if self._series else area

    def spread(self, effects: Array) -> Array:
        return self.cell_effects(effects)[..., self.structure.observed]

    def correlate(self, innovations: Array) -> Array:
        m = self._cells.size
        area = self._areas.correlate(innovations[..., :m])
        if not self._series:
            return area
        return np.concatenate([area, self._series.correlate(innovations[..., m:])], axis=-1)

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        # Multiplied by Q, a layer's equation is (Q + var E / D) (D u) = var f + Q h.
        cells, areas, series = self._cells, self._areas, self._series
        m, weight = cells.size, self._on_cells(precision)
        kept = np.ones(len(weight))
        if series:
            inner = series.field.factor(series.var * weight / slopes[m:])
            kept = inner.solve(series.field.multiply(slopes[m:])) / slopes[m:]
        outer = areas.field.factor(areas.var * cells.sum(weight * kept) / slopes[:m])

        def solve(f: Array, h: Array) -> Array:
            f = self._on_cells(f)
            if series:
                own = inner.solve(series.var * f + series.field.multiply(h[..., m:])) / slopes[m:]
                f = f - weight * own
            pull = areas.var * cells.sum(f) + areas.field.multiply(h[..., :m])
            area = outer.solve(pull) / slopes[:m]
            if not series:
                return area
            return np.concatenate([area, own - (1 - kept) * cells.expand(area)], axis=-1)

        return solve

    def marginal_var(self) -> Array:
        return self._cells.expand(self._areas.marginal_var()) + self._stationary_var()

    def prediction_var(self) -> Array:
        area = self._kept**2 * self._cells.expand(self._areas.posterior_var())
        return area + self._series.posterior_var() if self._series else area

    def rough_information(self) -> Array:
        probes = self.structure.steering_probes
        return self.probed_information(probes) / len(probes)

    def _information(self) -> Array:
        structure = self.structure
        if (
            structure.map is None
            or len(self._load) + structure.n_areas <= 2 * EXACT_INFORMATION_ROWS
        ):
            return super()._information()
        step = int(np.clip(BLOCK // (structure.n_effects + structure.nobs), 2, 32))
        blocks = -(-max(300_000 // structure.n_areas, 16) // step)
        parts = [self.probed_information(structure.random_signs(step, b)) for b in range(blocks)]
        return np.mean(parts, axis=0) / step
