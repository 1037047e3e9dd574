"""Fit a model again without some areas, and predict those as a user would."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import unsaid_notes
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.checks.identification import check_rank
from statsmodels_sae.inputs.columns import per_row
from statsmodels_sae.inputs.formula.design import Design
from statsmodels_sae.inputs.population.source import Population
from statsmodels_sae.inputs.table import without_collinear
from statsmodels_sae.inputs.units import LinearRows, UnitRows
from statsmodels_sae.pilots import with_fitted_variances
from statsmodels_sae.protocols import Results
from statsmodels_sae.storage.state import Parts

RowsT = TypeVar("RowsT", bound=AreaRows | UnitRows)


class HeldOut(NamedTuple):
    """Some areas' estimates less their direct ones, and why the fit failed, if it did."""

    errors: pd.Series
    failure: str | None


def _plain_design(design: Design, prefix: str) -> Design:
    return Design(
        [f"{prefix} {j}" for j in range(len(design.columns))], has_constant=design.has_constant
    )


def _without_formulas(rows: RowsT) -> RowsT:
    """Return rows whose designs read their own columns, so that the rows can be a population."""
    plain = replace(rows, design=_plain_design(rows.design, "column"), formula=None, doubted=None)
    if rows.learner is not None:
        plain = replace(plain, learner=replace(rows.learner, levels={}))
    if isinstance(plain, UnitRows) and plain.slopes_design is not None:
        plain = replace(plain, slopes_design=_plain_design(plain.slopes_design, "slope"))
    if isinstance(plain, LinearRows) and plain.variance_design is not None:
        plain = replace(plain, variance_design=_plain_design(plain.variance_design, "variance"))
    return plain


def _as_population(rows: UnitRows, lines: pd.DataFrame, weighted: bool) -> Population:
    """Return the sampled units as a census, with the columns of `_without_formulas`."""
    columns: dict[str, Any] = dict(zip(rows.design.columns, rows.design_matrix.T, strict=False))
    if rows.slopes is not None and rows.slopes_design is not None:
        columns |= dict(zip(rows.slopes_design.columns, rows.slopes.T, strict=True))
    columns |= {name: own.to_numpy() for name, own in lines.items()}
    if isinstance(rows, LinearRows) and rows.variance_design is not None:
        columns |= dict(
            zip(rows.variance_design.columns, np.asarray(rows.variance_exog).T, strict=True)
        )
    elif isinstance(rows, LinearRows) and rows.precision_weights is not None:
        columns[rows.sources["precision_weights"]] = rows.precision_weights
    if rows.periods is not None:
        columns[rows.sources["time"]] = rows.periods[rows.period]
    return Population.from_units(
        pd.DataFrame(columns),
        area=pd.Series(rows.areas[rows.area]),
        counts=np.broadcast_to(rows.repeats, rows.nobs),
        weights=rows.survey_weights if weighted else None,
    )


def _units_without(rows: UnitRows, left_out: Array) -> UnitRows:
    """Return the units of the other areas, with those areas and their clusters numbered anew."""
    kept = ~left_out[rows.area]
    by_row = {name: getattr(rows, name) for name in rows.BY_ROW if name != "selected"}
    fields: dict[str, Any] = {name: own[kept] for name, own in by_row.items() if own is not None}
    new_code = np.cumsum(~left_out) - 1
    fields["area"] = new_code[fields["area"]]
    if rows.clusters is not None:
        sampled, fields["cluster"] = np.unique(fields["cluster"], return_inverse=True)
        fields["clusters"] = rows.clusters[sampled]
    areas = rows.areas[~left_out]
    return replace(
        rows, **fields, areas=areas, fixed=new_code[rows.fixed], nobs=int(kept.sum()), selected=None
    )


def _areas_without(rows: AreaRows, left_out: Array) -> AreaRows:
    """Return the same rows, with some areas unsampled."""
    blank = np.where(left_out[rows.area], np.nan, 1.0)
    endog = blank * rows.endog
    return replace(
        rows, endog=endog, direct=blank * rows.direct, nobs=int(np.isfinite(endog).sum())
    )


def _own_lines(results: Results, poverty_line: Any) -> pd.DataFrame:
    """Return the fitted rows' column of poverty lines; a frame without columns if none is named."""
    rows = results.rows
    if not isinstance(poverty_line, str) or not isinstance(rows, UnitRows):
        return pd.DataFrame(index=pd.RangeIndex(len(rows.endog)))
    frame = getattr(results.model.data, "whole_frame", None)
    if frame is None:
        raise ValueError("A column of poverty lines needs a model from a formula, with its frame.")
    lines = per_row(frame, poverty_line, "poverty_line")
    return (lines if rows.selected is None else lines[rows.selected]).to_frame(poverty_line)


@dataclass(frozen=True, eq=False)
class Refitting:
    """All that it takes to repeat a fit on other rows.

    Attributes
    ----------
    attributes : dict
        Those that a subclass of a model has added.
    wanted : dict
        The keywords of `predict` that define the indicator.
    lines : DataFrame
        Any column of poverty lines that those name.
    direct : Series, optional
        Its direct estimates, at unit level.
    """

    model_class: type
    results_class: type
    rows: AreaRows | UnitRows
    attributes: dict[str, object]
    options: Any
    wanted: dict[str, Any]
    lines: pd.DataFrame
    direct: pd.Series | None = None

    @classmethod
    def of(cls, results: Results, wanted: dict[str, Any]) -> Refitting:
        """Take some results apart."""
        rows, attributes = results.model.__getstate__()
        if isinstance(rows, AreaRows) and wanted != {"indicator": "mean"}:
            raise ValueError("An area-level model estimates its response, and takes no indicator.")
        if wanted["indicator"] == "total":
            raise ValueError("A sample does not know the areas' sizes. Score their means instead.")
        rows = _without_formulas(rows)
        lines = _own_lines(results, wanted.get("poverty_line"))
        own = cls(
            type(results.model), type(results), rows, attributes, results.options, wanted, lines
        )
        return own if isinstance(rows, AreaRows) else replace(own, direct=_direct(own, rows))

    def _model(self, rows: AreaRows | UnitRows) -> Any:
        model: Any = object.__new__(self.model_class)
        model.__setstate__((rows, self.attributes))
        return model

    def fitted(self, rows: AreaRows | UnitRows, lines: pd.DataFrame) -> Any:
        """Return the results for some rows, which warn of nothing."""
        if rows.learner is None:
            rows = without_collinear(rows)
        check_rank(rows.exog[rows.fitted_rows()], rows.names, 1, "rows outside a fold")
        if isinstance(rows, LinearRows) and rows.variance_design is not None:
            rows = with_fitted_variances(rows, lambda own: self._model(own).problem, True)
        model = self._model(rows)
        model.data.whole_frame = lines
        solution = model.problem.solve(self.options).solution
        results: Any = object.__new__(self.results_class)
        results.__setstate__(Parts(model, self.options, solution, {}))
        return results

    def held_out(self, left_out: Array) -> HeldOut:
        """Predict the marked areas from the others."""
        rows = self.rows
        with unsaid_notes():
            if isinstance(rows, AreaRows):
                results = self.fitted(_areas_without(rows, left_out), self.lines)
                errors = (results.predict() - rows.direct)[left_out[rows.area]]
            else:
                results = self.fitted(
                    _units_without(rows, left_out), self.lines[~left_out[rows.area]]
                )
                population = _as_population(rows, self.lines, weighted=True)
                estimates = results.predict(population, census_eb=True, **self.wanted)
                errors = estimates - self.direct
                errors = errors[errors.index.get_level_values(0).isin(rows.areas[left_out])]
        return HeldOut(errors, None if results.converged else results.solved.solution.failure)


def _direct(refitting: Refitting, rows: UnitRows) -> pd.Series:
    """Return the ``direct`` column of a prediction from all rows, which needs no errors."""
    options = {"census_eb": True, **refitting.wanted}
    with unsaid_notes():
        results = refitting.fitted(replace(rows, selected=None), refitting.lines)
        population = _as_population(rows, refitting.lines, weighted=False)
        no_errors = np.zeros(len(results.predict(population, **options)))
        return results.get_prediction(population, mspe=no_errors, **options).direct
