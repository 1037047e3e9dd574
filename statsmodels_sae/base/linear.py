"""The model and results classes behind every linear mixed model."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from statsmodels.robust.norms import HuberT, LeastSquares, RobustNorm

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base.model import SmallAreaModel, read_start
from statsmodels_sae.base.results import Note, SmallAreaResults, kept
from statsmodels_sae.checks import check_choice, check_count, check_number
from statsmodels_sae.covariance.base import Covariance, Structure
from statsmodels_sae.exceptions import SmallAreaWarning
from statsmodels_sae.replicates import progress_bar
from statsmodels_sae.solvers import inference
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.equations import Equations, Point
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.linear import fit_linear, make_equations
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution


def make_options(method: str, valid: tuple[str, ...], k: Any, M: Any, **others: Any) -> Options:
    """Check the keywords of `fit`."""
    check_choice("method", method, valid)
    check_choice("effects", others["effects"], ("fellner", "closed_form"))
    others["tol"] = check_number("tol", others["tol"], 0, np.inf)
    others["maxiter"] = check_count("maxiter", others["maxiter"], 0)
    if others["effects_k"] is not None:
        others["effects_k"] = check_number("effects_k", others["effects_k"])
    default_k = np.ndim(k) == 0 and k == DEFAULT_K
    if method not in ("huber", "schoch"):
        if M is not None or not (default_k or (np.ndim(k) == 0 and k == np.inf)):
            raise ValueError(f"k and M tune a robust fit; method={method!r} takes neither.")
        return Options(method, **others)
    if M is not None:
        if not isinstance(M, RobustNorm):
            raise ValueError(
                f"M must be an instance of a statsmodels.robust.norms norm, not {M!r}."
            )
        if not default_k:
            raise ValueError("Give either k or M, not both.")
        if type(M) not in (HuberT, LeastSquares):
            return Options(method, norm=copy.deepcopy(M), **others)
        k = getattr(M, "t", np.inf)
    if np.ndim(k) != 0 and (method != "schoch" or len(k) != 3):
        raise ValueError(
            "k must be one number. Only method='schoch' takes three: for the coefficients, for "
            "unit_var and for the variance ratio."
        )
    first, second, third = (check_number("k", v) for v in (k if np.ndim(k) else [k] * 3))
    return Options(method, (first, second, third), **others)


class LinearModel(SmallAreaModel):
    """A linear mixed model: a covariance structure, a basis, and an order for the rows."""

    _methods: ClassVar[tuple[str, ...]] = ("huber", "ml", "reml")
    _results_class: ClassVar[type[LinearResults]]
    _structure: Structure
    #: The fitted rows in the structure's order; None if that is the data's.
    _order: Array | None

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self._data().exog[self._rows.fitted_rows()], self._order)

    def _sorted(self, values: Array) -> Array:
        """Put values of the fitted rows in the structure's order."""
        return values if self._order is None else values[self._order]

    def _unsorted(self, values: Array) -> Array:
        """Put values that are in the structure's order back in the data's."""
        if self._order is None:
            return values
        out = np.empty_like(values)
        out[..., self._order] = values
        return out

    def _solve(self, options: Options, start: tuple[Any, Any], report: Any) -> Solution:
        y = self._sorted(self.endog)
        return fit_linear(self._structure, self._basis, y, options, *start, report)

    def _fit(self, options: Options, start_params: Any, progress: bool) -> Any:
        self._data()
        with single_thread(), progress_bar(progress, None, "iteration") as bar:

            def report(error: float) -> None:
                bar.set_postfix_str(f"largest equation {error:.1e}", refresh=False)
                bar.update()

            p = len(self._rows.names)
            given = read_start(
                start_params, self._rows.names, [p.name for p in self._structure.parameters]
            )
            start = (None, None) if given is None else (given[p:], given[:p])
            solution = self._solve(options, start, report if progress else None)
        return self._results_class(self, options, solution)._announce()


class LinearResults(SmallAreaResults):
    """The results of a linear mixed model."""

    @cached_property
    def _y(self) -> Array:
        """The response on the model's scale, in the structure's order."""
        self.model._data()
        return self.model._sorted(self.model.endog)

    @cached_property
    def _cov(self) -> Covariance:
        return self.model._structure.at(self._solution.theta)

    @cached_property
    def _beta(self) -> Array:
        """The coefficients on the basis."""
        return self.model._basis.from_params @ self._solution.params

    @cached_property
    def _resid(self) -> Array:
        return self._y - self._beta @ self.model._basis.rows

    @cached_property
    def _system(self) -> tuple[Equations, Point]:
        """The equations, about the estimated coefficients, and their state at the solution."""
        model, solution = self.model, self._solution
        x = model._basis.rows
        equations = make_equations(
            model._structure, x, self._resid, self._options, solution.divergence
        )
        with single_thread():
            return equations, equations.evaluate(solution.theta, np.zeros(len(x)))

    def _generator(self, classical: bool) -> tuple[Solution, Array]:
        if not classical or self._options.likelihood:
            return super()._generator(False)
        fit = self.model._solve(Options("ml"), (None, None), None)
        return fit, np.append(fit.params, self.model._structure.report(fit.theta)[0])

    @kept
    def _coefficient_cov(self) -> Array:
        to_params = self.model._basis.to_params
        return to_params @ inference.coefficient_cov(*self._system) @ to_params.T

    @kept
    def _variances(self) -> tuple[list[str], Array]:
        structure = self.model._structure
        return [p.name for p in structure.parameters], structure.report(self._solution.theta)[0]

    @kept
    def _variance_cov(self) -> Array:
        jacobian = self.model._structure.report(self._solution.theta)[1]
        free = ~self._solution.at_boundary
        cov = inference.variance_cov(*self._system, free, self._options.likelihood)
        return jacobian @ cov @ jacobian.T

    @kept
    def _equations(self) -> Array:
        equations, point = self._system
        back = self.model._basis.from_params
        variances = (
            (back.T @ point.precision @ back).diagonal(),
            equations.information(point).diagonal(),
        )
        square = equations.influence.moments.square
        values = np.append(point.beta_value @ back, 2 * square * point.score)
        sd = np.append(
            np.sqrt(square * variances[0]),
            2 * square * equations.spread * np.sqrt(np.abs(variances[1])),
        )
        return np.array([values, sd])

    @kept
    def _loglike(self) -> float | None:
        return self._gaussian_loglike()

    def _gaussian_loglike(self) -> Any:
        if not self._options.likelihood:
            return None
        point, resid = self._system[1], self._resid
        deviance = (
            len(resid) * np.log(2 * np.pi) + point.cov.logdet() + resid @ point.cov.solve(resid)
        )
        if "reml" in self.method:
            lengths = np.abs(self.model._basis.from_params.diagonal())
            deviance += (
                np.linalg.slogdet(point.precision)[1] + np.log(lengths**2 / (2 * np.pi)).sum()
            )
        return -float(deviance) / 2

    @kept
    def _history(self) -> Array:
        history, p = self._solution.history.copy(), len(self.params)
        history[:, p:-1] = [self.model._structure.report(row)[0] for row in history[:, p:-1]]
        return history

    def _facts(self) -> list[tuple[str, Any]]:
        options = self._options
        facts = []
        if self.method in ("huber", "schoch"):
            same = len(set(options.k)) == 1
            ks = "Huber, k = " + ", ".join(f"{k:g}" for k in options.k)
            facts.append(("Norm:", options.influence().name if same else ks))
        if not options.effects_influence().linear:
            effects = "closed form" if self._solution.closed_form else "Fellner"
            own = "" if options.effects_k is None else f", k = {options.effects_k:g}"
            facts.append(("Effects:", effects + own))
        return facts

    def _boundary_note(self, name: str, value: float) -> str:
        if "rho" not in name:
            return super()._boundary_note(name, value)
        owner = "area_var" if name == "spatial_rho" else "time_var"
        if self.variance_params[owner] == 0:
            return f"{name} is not identified, because {owner} is zero; its value has no effect."
        return (
            f"{name} is at its bound, {value:g}, and has no standard error. The estimates are "
            "valid, but the data may lack a trend or a covariate, or be too few for this model."
        )

    def _notes(self) -> list[Note]:
        notes = super()._notes()
        if self._solution.closed_form and self._options.effects == "fellner":
            text = (
                "Fellner's equation for the effects has no solution here, or none was found, so "
                "the effects come from the one-step predictor (effects='closed_form'). It shrinks "
                "outlying areas further towards the regression."
            )
            notes.append(Note(text, SmallAreaWarning))
        return notes

    @property
    def resid_marginal(self) -> Array:
        """The response less the fixed part, for each fitted row, on the model's scale."""
        return self.model._unsorted(self._resid).copy()

    @property
    def resid(self) -> Array:
        """The response less `fittedvalues`, for each fitted row."""
        return self.model._unsorted(self._resid - self._cov.spread(self._solution.effects))

    @property
    def fittedvalues(self) -> Array:
        """The fixed part plus the effects, for each fitted row, on the model's scale."""
        return self.model._unsorted(self._y) - self.resid

    @property
    def weights(self) -> Array:
        """The robustness weight of each fitted row in the equation of the coefficients."""
        equations, point = self._system
        return self.model._unsorted(equations.weights(point))

    def _standardized_resid(self) -> Array:
        """Return the residuals over the errors' standard deviations (Warnholz 4.3)."""
        scale = np.broadcast_to(np.sqrt(self._cov.error_var), self.nobs)
        return self.resid / self.model._unsorted(scale)
