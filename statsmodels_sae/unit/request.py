"""One request for the estimates of a linear unit-level model."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.base.request import Request, correction_constant, describe
from statsmodels_sae.checks import check_choice, check_count
from statsmodels_sae.covariance.nested import NestedStructure
from statsmodels_sae.exceptions import warn
from statsmodels_sae.inputs.census import Census, check_sizes, read_population
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.mspe.bootstrap import Resampler
from statsmodels_sae.mspe.means import MeanTargets
from statsmodels_sae.mspe.unit_analytic import unit_analytic_mspe
from statsmodels_sae.mspe.unit_bootstrap import Means, Quantity, UnitResampler
from statsmodels_sae.mspe.unit_pseudolinear import UnitPseudolinear
from statsmodels_sae.replicates import root_seed
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.unit.best import BestPredictor, unsampled_counts
from statsmodels_sae.unit.indicators import Indicator, read_indicator

#: The constant of the bias correction that Chambers et al. use.
USUAL_CORRECTION = 3.0


def mean_targets(
    census: Census, sums: dict[str, Array], fixed: Array, **predictor: Any
) -> MeanTargets:
    """Split the population's means into a sampled and an unsampled part."""
    d = len(census.areas)

    def placed(name: str) -> Array:
        out = np.zeros((*sums[name].shape[:-1], d))
        out[..., census.sampled] = sums[name]
        return out

    n, z = placed("count"), np.ones((1, d)) if census.slopes is None else census.slopes.T.copy()
    z[:, census.sampled[fixed]] = 0.0
    if census.counts is None:
        return MeanTargets(census.sampled, np.zeros(d), census.exog.T, z, np.zeros(d), **predictor)
    size = census.counts
    check_sizes(size, n, census.areas)
    if census.error_scale is None:
        noise = (size - n) * sums["error_scale"].sum() / n.sum()
    else:
        noise = size * census.error_scale - placed("error_scale")
    rest = size > n * (1 + 1e-12)  # a fully sampled area is known, whatever its stated means
    x, z = (census.exog.T - placed("x") / size) * rest, (z - placed("z") / size) * rest
    return MeanTargets(
        census.sampled, n / size, x, z, np.maximum(noise, 0.0) * rest / size**2, **predictor
    )


class UnitRequest(Request):
    """The estimates of an indicator for the areas of a population."""

    def __init__(
        self,
        results: Any,
        population: Any,
        *,
        indicator: Any = "mean",
        kind: str = "reblup",
        bias_correction: Any = False,
        poverty_line: float | None = None,
        q: float | None = None,
        draws: int = 200,
        rng: Any = None,
        progress: bool = False,
    ) -> None:
        check_choice("kind", kind, ("reblup", "synthetic"))
        self.results, self.indicator = results, read_indicator(indicator, poverty_line, q)
        self.progress = progress
        self.seed, rows = root_seed(rng), results.model._rows
        correction = correction_constant(bias_correction, USUAL_CORRECTION, kind)
        if indicator != "mean" and re.search(r"\b(log\w*|sqrt)\(", rows.response):
            warn(
                f"This indicator is of {rows.response!r}. To have it on the original scale, leave "
                "the response as it is, and pass `transform=` to the model."
            )
        self.what = describe(kind, correction, indicator=indicator, poverty_line=poverty_line, q=q)
        self.linear = indicator in ("mean", "total") and results._solution.transform is None
        census = self.census = read_population(population, rows, means=self.linear)
        self.index = census.areas
        self.factor: Array = np.ones(1)
        if indicator == "total":
            if census.counts is None:
                raise ValueError(
                    "Totals need the areas' sizes: pass size= to Population.from_means."
                )
            self.factor = np.bincount(census.area, census.counts)
        if self.linear:
            predictor = {"synthetic": kind == "synthetic", "correction": correction}
            self.targets = mean_targets(census, results._sums(), rows.fixed, **predictor)
            return
        if correction is not None:
            raise ValueError("bias_correction is for means and totals without a transform.")
        self.best = self._best_predictor(check_count("draws", draws), kind == "synthetic")
        if self.indicator.power is not None:
            self.limits = (0.0, 1.0 if self.indicator.power == 0 else np.inf)

    def _best_predictor(self, draws: int, synthetic: bool) -> BestPredictor:
        model, census, params = self.results.model, self.census, self.results._solution.params
        rows = model._data()
        if not isinstance(model._structure, NestedStructure) or self.results.method == "mquantile":
            raise ValueError(
                "This model predicts means and totals; other indicators need RobustBHF."
            )
        counts, area = np.asarray(census.counts), census.sampled[rows.area]
        problem = "This indicator needs whole numbers for counts, but there are fractions"
        check_rows(counts % 1 != 0, census.areas[census.area], problem, "Round them.")
        size = np.bincount(census.area, counts)
        check_sizes(size, np.bincount(area, minlength=len(size)), census.areas)
        rest = unsampled_counts(census, census.exog @ params, area, rows.exog @ params)
        return BestPredictor(model._structure, census, rest, self.indicator, draws, synthetic)

    def _quantity(self) -> Quantity:
        if not self.linear:
            return self.best
        results, model = self.results, self.results.model
        parts = (self.targets, results._sums(), self.factor, results.method == "mquantile")
        return Means(model._structure, model._basis, *parts)

    def values(self) -> Array:
        results, model, solution = self.results, self.results.model, self.results._solution
        if self.linear and self.targets.correction is None:
            # From the kept sums alone, so that this works after remove_data.
            return self.factor * self.targets.predict(
                results._sums(), solution, results.method == "mquantile"
            )
        y = model._sorted(model._data().endog)
        if self.linear:
            return self._quantity().predict(y, solution, None)
        return self.best.predict(y, solution, np.random.default_rng(self.seed), self.progress)

    def direct(self) -> tuple[Array, Array, Array]:
        model, census = self.results.model, self.census
        groups, y = model._structure.groups, model._sorted(model._data().endog)
        out = np.full((2, len(self.index)), np.nan)
        out[:, census.sampled] = _sample_values(self.indicator, groups, y)
        n = np.bincount(census.sampled, groups.counts, len(self.index))
        if census.counts is not None:
            out[1] *= np.sqrt(np.maximum(1 - n / np.bincount(census.area, census.counts), 0.0))
        return self.factor * out[0], self.factor * out[1], n > 0

    def methods(self) -> list[str]:
        results, options = self.results, self.results._options
        if not self.linear or results.method == "mquantile":
            return ["bootstrap"]
        plain = (
            options.effects_influence().linear
            and not self.targets.synthetic
            and not self.targets.correction
        )
        nested = isinstance(results.model._structure, NestedStructure)
        return (
            ["analytic"] * (options.likelihood and plain)
            + ["pseudolinear"] * nested
            + ["bootstrap"]
        )

    def _target_x(self) -> Array:
        """Return the covariates that multiply the coefficients, on the basis."""
        return self.results.model._basis.project(self.targets.x.T)

    def _pseudolinear(self) -> UnitPseudolinear:
        results = self.results
        parts = (results._solution, results._options, self.targets, self._target_x())
        equations, point = results._system
        return UnitPseudolinear(equations, point, *parts)

    def closed_form(self, method: str, progress: bool = False) -> tuple[Array, Array | None]:
        if method == "pseudolinear":
            return self.factor**2 * self._pseudolinear().mspe(), None
        results, model = self.results, self.results.model
        parts = (model._basis.rows, self._target_x(), self.targets, results.method)
        return self.factor**2 * unit_analytic_mspe(model._structure, results._cov, *parts), None

    def weights(self) -> pd.DataFrame:
        if "pseudolinear" not in self.methods():
            return super().weights()
        self.check_weights_size()
        model = self.results.model
        weights = self.factor[:, None] * model._unsorted(self._pseudolinear().weights())
        return pd.DataFrame(weights, self.index, model._rows.index)

    def resampler(self, source: Solution) -> Resampler:
        model = self.results.model
        transform = model._rows.settings.get("transform")
        return UnitResampler(
            model._structure,
            model._basis,
            self.results._options,
            transform,
            source,
            self._quantity(),
        )


def _sample_values(indicator: Indicator, groups: Any, y: Array) -> tuple[Array, Array]:
    """Return the indicator of each area's sample, and its standard error under random sampling."""
    if not indicator.additive:
        with np.errstate(all="ignore"):
            values = [indicator.of_area(part[None])[0] for part in np.split(y, groups.starts[1:])]
        return np.array(values), np.full(groups.size, np.nan)
    parts, n = indicator.of_units(y), groups.counts
    mean = groups.mean(parts)
    return mean, np.sqrt(
        groups.mean((parts - groups.expand(mean)) ** 2) / np.where(n > 1, n - 1, np.nan)
    )
