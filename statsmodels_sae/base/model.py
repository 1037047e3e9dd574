"""The base of all models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Displayed, Overview
from statsmodels_sae._util.keywords import check_keywords, keywords_of
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.base.overviews import model_overview
from statsmodels_sae.exceptions import note, warn
from statsmodels_sae.fits.base import Fit, Problem, Start
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.formula.variables import FormulaSource
from statsmodels_sae.inputs.selection import subset_mask
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.parallel.progress import progress_bar
from statsmodels_sae.protocols import DATA_REMOVED
from statsmodels_sae.solvers.options import BinaryOptions, Options

M = TypeVar("M", bound="SmallAreaModel")
RowsT = TypeVar("RowsT", bound=AreaRows | UnitRows)
ProblemT = TypeVar("ProblemT", bound=Problem)


def _picked(given: Mapping[str, float], names: list[str]) -> Array:
    """Return the given values in the order of `names`, with NaN for the others."""
    if not np.isfinite([given[name] for name in names if name in given]).all():
        raise ValueError("start_params must be finite.")
    return np.array([given.get(name, np.nan) for name in names], dtype=float)


def _from_results(results: Any, coefficients: list[str], variances: list[str]) -> Start:
    params = dict(zip(results.model.exog_names, np.asarray(results.params), strict=True))
    if set(params) != set(coefficients):
        params = {}  # the coefficients of another design mean something else
    return Start(_picked(params, coefficients), _picked(dict(results.variance_params), variances))


def _from_names(given: dict[str, float], coefficients: list[str], variances: list[str]) -> Start:
    known = [*coefficients, *variances]
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"start_params has {listing(unknown)}. Valid: {listing(known, 50)}.")
    if both := [name for name in given if name in coefficients and name in variances]:
        warn(
            f"start_params has {listing(both)}, which is both a coefficient and a variance "
            "parameter, and starts both. To part them, pass an array of all the values."
        )
    return Start(_picked(given, coefficients), _picked(given, variances))


def _from_values(values: Array, coefficients: list[str], variances: list[str]) -> Start:
    p = len(coefficients)
    q = len(variances)
    if not np.isfinite(values).all():
        raise ValueError("start_params must be finite.")
    if values.shape == (p + q,):
        return Start(values[:p], values[p:])
    if values.shape == (p,) and p != q:
        return Start(values, np.full(q, np.nan))
    if values.shape == (q,) and p != q:
        return Start(np.full(p, np.nan), values)
    known = listing([*coefficients, *variances], 50)
    raise ValueError(f"start_params needs values for {known}, or a dict of some.")


def read_start(
    start_params: Any, coefficients: list[str], variance_parameters: Sequence[Parameter]
) -> Start | None:
    """Return the starting values in an earlier result, a dict of some, or an array."""
    if start_params is None:
        return None
    variances = [parameter.name for parameter in variance_parameters]
    if hasattr(start_params, "variance_params"):
        start = _from_results(start_params, coefficients, variances)
    elif isinstance(start_params, Mapping | pd.Series):
        start = _from_names(dict(start_params.items()), coefficients, variances)
    else:
        values = np.array(start_params, dtype=float, ndmin=1)
        start = _from_values(values, coefficients, variances)
    for parameter, value in zip(variance_parameters, start.variances, strict=True):
        lowest, highest = parameter.reported_range
        if value < lowest or value > highest:
            raise ValueError(f"start_params has {parameter.name} = {value:g}, outside its range.")
    return start


def formula_environment(
    eval_env: int | patsy.EvalEnvironment, reference: int
) -> patsy.EvalEnvironment:
    """Return where a formula's other names are; the user is `reference` frames above the caller."""
    if isinstance(eval_env, int) and eval_env == -1:
        return patsy.EvalEnvironment([{}])
    return patsy.EvalEnvironment.capture(eval_env, reference=reference + 1)


class SmallAreaModel(Displayed, Model, Generic[RowsT, ProblemT]):
    """A model whose whole state is an immutable record of checked rows.

    The attributes are for the package's other modules, and are no part of the released API.

    Attributes
    ----------
    rows : Rows
    problem : Problem, optional
        The rows as arrays; None once the data have been removed.
    title : str
        The heading of the summary.
    """

    _title: ClassVar[str]

    def _build_problem(self, rows: RowsT) -> ProblemT:
        """Arrange the rows for the solvers."""
        raise NotImplementedError

    def _accept(self, rows: RowsT) -> None:
        """Take freshly checked rows, and pass on what the checks had to say."""
        self._attach(rows)
        for text in rows.notes:
            note(text)

    def _attach(self, rows: RowsT) -> None:
        before = set(vars(self))
        self.rows = rows
        self.title = self._title
        self.problem: ProblemT | None = None
        if rows.endog is None:
            self._describe_without_data(rows)
        else:
            fitted = rows.fitted_rows()
            self._describe(rows, rows.endog[fitted], rows.exog[fitted], rows.index[fitted])
            with single_thread():
                self.problem = self._build_problem(rows)
        self._derived = {"_derived", *vars(self)} - before

    def _describe(self, rows: RowsT, endog: Array, exog: Array, index: pd.Index) -> None:
        """Set the attributes that every statsmodels model has."""
        if rows.labelled:
            endog = pd.Series(endog, index, name=rows.response, copy=False)
            exog = pd.DataFrame(exog, index, rows.names, copy=False)
        # Saying that there is no constant spares statsmodels two slow passes over the design.
        Model.__init__(self, endog, exog, hasconst=False)
        has_constant = rows.design.has_constant or rows.learner is not None
        if rows.design.has_constant is None:  # format 1 went by the names
            has_constant = "Intercept" in rows.names or "const" in rows.names
        self.k_constant = self.data.k_constant = int(has_constant)
        self.data.xnames = list(rows.names)
        self.data.ynames = rows.response
        if rows.formula is not None:
            self.formula = self.data.formula = rows.formula
            if rows.learner is None and rows.design.all_columns is None:  # or it has other columns
                self.data.design_info = self.data.model_spec = rows.design.info

    def _describe_without_data(self, rows: RowsT) -> None:
        # statsmodels needs one row to learn the labels from.
        self._describe(rows, np.zeros(1), np.ones((1, len(rows.names))), pd.RangeIndex(1))
        self.endog = self.data.endog = self.data.orig_endog = None
        self.exog = self.data.exog = self.data.orig_exog = None

    def __getstate__(self) -> tuple[RowsT, dict[str, object]]:
        """Return the rows, and any attributes that a subclass or the user has added."""
        added = {name: value for name, value in vars(self).items() if name not in self._derived}
        return self.rows, added

    def __setstate__(self, state: tuple[RowsT, dict[str, object]]) -> None:
        rows, added = state
        vars(self).update(added)
        self._attach(rows)

    def _overview(self) -> Overview:
        return model_overview(type(self).__name__, getattr(self, "rows", None))

    @property
    def _problem(self) -> ProblemT:
        if self.problem is None:
            raise ValueError(DATA_REMOVED)
        return self.problem

    def _solve(
        self,
        options: Options | BinaryOptions,
        start_params: Any = None,
        progress: bool | None = None,
    ) -> Fit:
        problem = self._problem
        start = read_start(start_params, self.rows.names, problem.variance_parameters)
        with single_thread(), progress_bar(progress, None, "iteration") as bar:

            def report(error: float) -> None:
                if bar is not None:
                    bar.update(remark=f"largest equation {error:.1e}")

            return problem.solve(options, start, report)

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        missing: str = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
        **keywords: Any,
    ) -> M:
        """Create the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. It is evaluated as Python code, so take none from strangers.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. It is never changed.
        subset : array_like, optional
            A boolean for each row, or labels of the frame's index.
        missing : {"drop", "raise"}
            What a row with a missing covariate gets: a warning, or an error.
        eval_env : int or patsy.EvalEnvironment
            Where to look up the formula's other names: 0 is the caller, 1 its caller, and -1
            nowhere. `np` and `pd` are known in any case.
        **keywords
            The keywords of the model's constructor. One that has a value for each row takes
            a column's name or an array.

        Returns
        -------
        model
            An instance of this class.
        """
        valid = [name for name in keywords_of(cls.__init__) if name not in ("endog", "exog")]
        check_keywords(keywords, [*valid, "subset", "eval_env"])
        env = formula_environment(eval_env, reference=1)
        frame = as_frame(data)
        model = cls(FormulaSource(formula, frame, subset, env), None, missing=missing, **keywords)
        # `data` is no part of the model's state, so no copy or saved file has the frame.
        model.data.frame = frame if subset is None else frame[subset_mask(frame, subset)]
        model.data.whole_frame = frame.copy(deep=False)
        return model

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the linear predictor ``exog @ params``; area estimates come from the results.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
            Design columns; those of the fitted rows by default.

        Returns
        -------
        ndarray
        """
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)


def without_data(model: M) -> M:
    """Return a copy of a model that has no array with an entry for each row."""
    rows, added = model.__getstate__()
    stripped = object.__new__(type(model))
    stripped.__setstate__((rows.stripped(), added))
    return stripped
