"""The base of all models."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from statsmodels.base.model import Model

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_keywords, keywords_of
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.table import FormulaSource, Rows
from statsmodels_sae.mspe.bootstrap import parameter_range
from statsmodels_sae.wording import listing

M = TypeVar("M", bound="SmallAreaModel")


def read_start(start: Any, coefficients: list[str], variances: list[str]) -> Array | None:
    """Return the coefficients and variance parameters in `start_params`; NaN where left open."""
    if start is None:
        return None
    known = [*coefficients, *variances]
    if hasattr(start, "variance_params"):
        given = dict(zip(start.model.exog_names, np.asarray(start.params), strict=True))
        given = given if set(given) == set(coefficients) else {}
        given |= {name: v for name, v in start.variance_params.items() if name in variances}
    elif isinstance(start, Mapping | pd.Series):
        given = dict(start.items())
        if unknown := [name for name in given if name not in known]:
            raise ValueError(f"start_params has {listing(unknown)}. Valid: {listing(known, 50)}.")
    else:
        values = np.atleast_1d(np.asarray(start, dtype=float))
        fitting = [names for names in (known, coefficients, variances) if len(names) == len(values)]
        if values.ndim != 1 or not fitting or (len(fitting) > 1 and variances):
            raise ValueError(
                f"start_params needs values for {listing(known, 50)}, or a dict of some."
            )
        given = dict(zip(fitting[0], values, strict=True))
    if not np.isfinite(list(given.values())).all():
        raise ValueError("start_params must be finite.")
    for name in (name for name in variances if name in given):
        low, high = parameter_range(name)
        if not low <= given[name] <= high:
            raise ValueError(f"start_params has {name} = {given[name]:g}, outside its range.")
    return np.array([given.get(name, np.nan) for name in known], dtype=float)


class SmallAreaModel(Model):
    """A model whose whole state is an immutable record of checked rows."""

    #: The heading of the summary.
    _title: ClassVar[str]
    _rows: Any
    endog: Any
    exog: Any

    def _accept(self, rows: Rows) -> None:
        """Take freshly checked rows, and pass on what the checks had to say."""
        self._attach(rows)
        for note in rows.notes:
            warn(note, DataWarning)

    def _attach(self, rows: Rows) -> None:
        self._rows = rows
        if rows.endog is None:
            endog, exog, index = np.zeros(1), np.ones((1, len(rows.names))), pd.RangeIndex(1)
        else:
            fitted = rows.fitted_rows()
            endog, exog, index = rows.endog[fitted], rows.exog[fitted], rows.index[fitted]
        constant = bool({"Intercept", "const"} & set(rows.names))
        if rows.labelled:
            endog = pd.Series(endog, index, name=rows.response, copy=False)
            exog = pd.DataFrame(exog, index, rows.names, copy=False)
        # Saying that there is no constant spares statsmodels two slow passes over the design.
        Model.__init__(self, endog, exog, hasconst=False)
        self.k_constant = self.data.k_constant = int(constant)
        self.data.xnames, self.data.ynames = list(rows.names), rows.response
        if rows.formula is not None:
            self.formula = self.data.formula = rows.formula
            self.data.design_info = self.data.model_spec = rows.design.info
        if rows.endog is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
            self.data.orig_endog = self.data.orig_exog = None

    @classmethod
    def _from_rows(cls: type[M], rows: Rows) -> M:
        model = cls.__new__(cls)
        model._attach(rows)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_rows, (self._rows,)

    def _data(self) -> Any:
        """Return the rows, which must not have been removed."""
        if self._rows.endog is None:
            raise ValueError("This needs the data, which remove_data() has dropped. Fit again.")
        return self._rows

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
            nowhere.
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
        if isinstance(eval_env, int) and eval_env == -1:
            env = patsy.EvalEnvironment([{}])
        else:
            env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        # A variable of the caller's that happens to be called C must not hide patsy's function.
        hidden = [name for name in "CIQ" if not callable(env.namespace.get(name, callable))]
        if hidden:
            own = {
                name: getattr(patsy.builtins, name)
                for name in hidden
                if re.search(rf"\b{name}\(", str(formula))
            }
            env = patsy.EvalEnvironment([own, env.namespace], env.flags)
        return cls(FormulaSource(formula, data, subset, env), None, missing=missing, **keywords)

    def predict(self, params: Any, exog: Any = None) -> Any:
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
