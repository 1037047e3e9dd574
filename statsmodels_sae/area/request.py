"""One request for area-level estimates: its targets, and the way back to the user's scale."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.area.layout import Layout, read_new_rows
from statsmodels_sae.base.prediction import normal_interval
from statsmodels_sae.base.request import Request, correction_constant, describe
from statsmodels_sae.checks import check_choice
from statsmodels_sae.exceptions import warn
from statsmodels_sae.mspe.analytic import analytic_mspe
from statsmodels_sae.mspe.area_bootstrap import AreaResampler
from statsmodels_sae.mspe.bootstrap import Resampler
from statsmodels_sae.mspe.mixture import mixture_mspe
from statsmodels_sae.mspe.pseudolinear import Pseudolinear
from statsmodels_sae.mspe.targets import AreaFit, CellTargets
from statsmodels_sae.solvers.fellner import one_step_effects
from statsmodels_sae.solvers.linear import predict_effects
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.transforms import SCALES
from statsmodels_sae.wording import listing


def _mapped_interval(name: str, centre: Array, mspe: Array, alpha: float) -> tuple[Array, Array]:
    lower, upper = normal_interval(centre, mspe, alpha)
    return SCALES[name].inverse(lower), SCALES[name].inverse(upper)


class AreaRequest(Request):
    """The estimates of an area-level fit, for its own rows or for new ones."""

    def __init__(self, results: Any, exog: Any, kind: str, bias_correction: Any) -> None:
        check_choice("kind", kind, ("reblup", "synthetic"))
        self.results, model = results, results.model
        rows = self.rows = model._data()
        layout, cov, effects = model._layout, results._cov, results._solution.effects
        if exog is None:
            self.index, design, cell = rows.targets, rows.exog, layout.cell
        else:
            new = read_new_rows(rows, exog)
            layout = Layout(rows, model._map, new)
            self.index, design, cell = new.labels, new.exog, layout.cell[len(rows.area) :]
            cov, options = layout.structure.at(results._solution.theta), results._options
            if results._solution.closed_form:
                effects = one_step_effects(cov, results._resid, options.effects_influence())
            else:
                effects = predict_effects(cov, results._resid, options)[0]
        source = np.full(len(layout.observation), -1)
        source[layout.cell[: len(rows.area)]] = np.arange(len(rows.area))
        self._source = source[cell]
        self.fit = AreaFit(cov, model._basis.rows, results._y, results._beta, effects)
        self.targets = CellTargets(
            model._basis.project(design),
            cell,
            layout.observation[cell],
            kind == "synthetic",
            correction_constant(bias_correction, 1.0, kind),
        )
        self.what = describe(kind, self.targets.correction)
        self.scale = SCALES.get(rows.transform)
        if self.scale is not None:
            self.limits = self.scale.limits

    @cached_property
    def centre(self) -> Array:
        """The estimates on the model's scale."""
        return self.fit.predict(self.targets)

    def values(self) -> Array:
        if self.scale is None:
            return self.centre
        cov = self.fit.cov
        # The mean of the inverse over what the data leave unknown of the effect.
        var = cov.marginal_var() if self.targets.synthetic else cov.prediction_var()
        return self.scale.moments(self.centre, var[self.targets.cell])[0]

    def direct(self) -> tuple[Array, Array, Array]:
        direct, var = (
            np.append(v, np.nan)[self._source] for v in (self.rows.direct, self.rows.direct_var)
        )
        return (
            direct,
            np.sqrt(np.where(np.isnan(direct), np.nan, var)),
            self.targets.observation >= 0,
        )

    @cached_property
    def pseudolinear(self) -> Pseudolinear:
        """The predictor's pseudolinear form."""
        results = self.results
        return Pseudolinear(self.fit, self.targets, results._options, results._solution.closed_form)

    def methods(self) -> list[str]:
        options, targets = self.results._options, self.targets
        plain = (
            options.effects_influence().linear
            and not targets.synthetic
            and targets.correction is None
        )
        if targets.correction is not None and len(self.pseudolinear.impossible()):
            return ["mixture", "pseudolinear", "bootstrap"]
        return ["analytic"] * (options.likelihood and plain) + [
            "pseudolinear",
            "mixture",
            "bootstrap",
        ]

    def closed_form(self, method: str, progress: bool = False) -> tuple[Array, Array | None]:
        results = self.results
        if method == "analytic":
            return analytic_mspe(self.fit, self.targets, results.method, progress), None
        if method == "mixture":
            basis = results.model._basis.from_params
            beta_cov = basis @ results._coefficient_cov() @ basis.T
            return mixture_mspe(self.fit, self.targets, beta_cov)
        if len(impossible := self.pseudolinear.impossible()):
            warn(
                f"The pseudolinear MSPE of {listing(self.index[impossible].tolist())} is larger "
                "than that of any bias-corrected estimate can be: its weights divide by a direct "
                "estimate near zero. Use 'mixture' or 'bootstrap'."
            )
        return self.pseudolinear.mspe(progress)

    def weights(self) -> pd.DataFrame:
        if self.scale is not None:
            raise ValueError("Estimates under a transform are no weighted sum of the direct ones.")
        self.check_weights_size()
        weights = self.results.model._unsorted(self.pseudolinear.weights())
        return pd.DataFrame(weights, self.index, self.rows.targets[self.rows.fitted_rows()])

    def resampler(self, source: Solution) -> Resampler:
        basis, options = self.results.model._basis, self.results._options
        structure = self.fit.cov.structure
        return AreaResampler(structure, basis, self.targets, options, source.params, source.theta)

    def original_mspe(self, mspe: Array) -> Array:
        if self.scale is None:
            return mspe
        mean, var = self.scale.moments(self.centre, mspe)
        return var + (mean - self.estimate.to_numpy()) ** 2

    def interval(self, mspe: Array) -> Any:
        if self.scale is None:
            return None
        return partial(_mapped_interval, self.rows.transform, self.centre, mspe)

    def error_bounds(self) -> Any:
        if self.scale is None:
            return super().error_bounds()
        return partial(_mapped_bounds, self.rows.transform, self.centre)


def _mapped_bounds(name: str, centre: Array, errors: Array) -> Array:
    return SCALES[name].inverse(centre - errors)
