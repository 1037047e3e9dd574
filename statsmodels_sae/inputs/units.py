"""Check the rows of a unit-level model: survey records with their areas, weights and clusters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.transforms import TransformChoice
from statsmodels_sae.exceptions import gathers_notes, note
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.checks.extremes import Outline
from statsmodels_sae.inputs.checks.identification import check_area_variation, check_rank
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.formula.design import Design
from statsmodels_sae.inputs.labels import encode_labels, locate_fixed_areas
from statsmodels_sae.inputs.table import Rows, Table, add_fixed_areas, read_table, with_regression
from statsmodels_sae.learning.variances import VarianceFit

#: Weights that differ by no more than this share are equal but for rounding.
_EQUAL_WEIGHTS = 1e-13
#: Weights are remarked on if they leave a smaller share of the sample's effective size.
_LEAST_EFFICIENCY = 0.05


#: Differences below this share of a column's size are rounding error.
_ROUNDING = 1e-13
#: A glance at so many units of the first areas nearly always finds variation within them.
_GLANCE_UNITS = 5_000
_GLANCE_AREAS = 20


UnitRowsT = TypeVar("UnitRowsT", bound="UnitRows")


class Weights(NamedTuple):
    """Positive weights, and which of them look like codes for a missing value."""

    values: Array
    coded: Array


def read_weights(column: pd.Series, named: pd.Index, remedy: str = "Correct it.") -> Weights:
    """Check a column of weights."""
    weights = as_numbers(column)
    problem = f"{column.name!r} is not a positive, finite weight in some units"
    check_rows(~(weights > 0) | np.isinf(weights), named, problem, remedy)
    return Weights(weights, note_codes(weights, column.name, named))


def read_survey_weights(column: pd.Series, named: pd.Index) -> Weights:
    """Check the survey weights, and say so if a few of them outweigh the whole sample."""
    remedy = "Correct it. Leave out units whose weight is zero, as with `subset=`."
    weights = read_weights(column, named, remedy)
    relative = weights.values / weights.values.max()
    effective = relative.sum() ** 2 / (relative @ relative)
    if effective < _LEAST_EFFICIENCY * len(relative) and not weights.coded.any():
        note(
            f"The weights {column.name!r} range from {weights.values.min():.4g} to "
            f"{weights.values.max():.4g}, so that the {len(relative):,} units count as only "
            f"{effective:,.0f}. Check the largest ones."
        )
    return weights


def unequal(weights: Array | None) -> Array | None:
    """Return survey weights with a mean of one; None if they are all equal, and so are none."""
    if weights is None or np.ptp(weights) <= _EQUAL_WEIGHTS * weights.max():
        return None
    relative = weights / weights.max()
    return relative / relative.mean()


def read_clusters(
    column: pd.Series, index: pd.Index, area: Array, areas: pd.Index
) -> tuple[Array, pd.MultiIndex]:
    """Number the clusters in the order of their areas; one label in two areas is two clusters."""
    label, labels = encode_labels(column, index)
    pair, keys = pd.factorize(area.astype(np.int64) * len(labels) + label, sort=True)
    own_area, own_label = np.divmod(keys, len(labels))

    if len(keys) == len(areas):
        raise ValueError(
            f"Each of the {len(areas):,} areas has one sampled cluster of {column.name!r}, so the "
            "variance between clusters cannot be told from that between areas. Drop `cluster=`; "
            "area_var is then the sum of the two, and the errors may be too small."
        )
    if len(keys) == len(area):
        raise ValueError(
            f"Each of the {len(keys):,} clusters of {column.name!r} has one unit, so the variance "
            "between clusters cannot be told from that within. Drop `cluster=`."
        )
    names = [areas.name, labels.name]
    clusters = pd.MultiIndex([areas, labels], [own_area, own_label], names=names)
    return pair, clusters


@dataclass(frozen=True, kw_only=True)
class UnitRows(Rows):
    """The units of a sample.

    Attributes
    ----------
    area, period : ndarray of int
        Each unit's position in `areas` and in `periods`.
    sources : dict
        The names of the columns behind the keywords.
    fixed : ndarray of int
        The areas whose effects are coefficients.
    slopes, slopes_design : optional
        The covariates with random coefficients.
    survey_weights : ndarray, optional
    cluster : ndarray of int, optional
        Each unit's position in `clusters`, which has each one's area and label.
    selected : ndarray of bool, optional
        Which rows of the user's data these are, if not all.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (
        *Rows.BY_ROW,
        "area",
        "slopes",
        "period",
        "survey_weights",
        "cluster",
        "selected",
    )

    area: Array
    areas: pd.Index
    sources: dict[str, str]
    fixed: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    slopes: Array | None = None
    slopes_design: Design | None = None
    period: Array | None = None
    periods: pd.Index | None = None
    survey_weights: Array | None = None
    cluster: Array | None = None
    clusters: pd.MultiIndex | None = None
    selected: Array | None = None

    @property
    def repeats(self) -> Array | float:
        """The number of sampled units in each row."""
        return 1.0

    def row_weights(self) -> Array:
        """Return the units that each row stands for, but for a common factor."""
        weights = np.ones(len(self.area)) if self.survey_weights is None else self.survey_weights
        return weights * self.repeats

    def designs(self) -> list[Design]:
        """Return the design of each of the model's formulas."""
        return [self.design] if self.slopes_design is None else [self.design, self.slopes_design]

    def modelled_error_scale(self, frame: pd.DataFrame) -> Array | None:
        """Return one over the precision weights of a population's rows, if a formula gives them."""
        return None

    def of_design(self: UnitRowsT) -> UnitRowsT:
        """Return the rows with the design's own columns, where a learner has replaced them."""
        if self.learner is None:
            return self
        no_fixed = np.zeros(0, dtype=np.intp)
        plain = replace(self, exog=self.design_matrix, names=self.design.columns, fixed=no_fixed)
        return replace(plain, learner=None, features=None)

    def comparable_weights(self) -> Array | None:
        """Return the survey weights, scaled to add up to each area's number of records."""
        if self.survey_weights is None:
            return None
        mean = np.bincount(self.area, self.survey_weights) / np.bincount(self.area)
        return self.survey_weights / mean[self.area]

    def outlines(self) -> list[Outline]:
        outlines = super().outlines()
        weights = self.comparable_weights()
        if weights is None:
            return outlines
        means = np.average(self.design_matrix, axis=0, weights=weights)
        return [own._replace(mean=mean) for own, mean in zip(outlines, means, strict=True)]

    def row_labels(self) -> pd.Index:
        """Return what to call each fitted row."""
        return self.index

    def domain_labels(self) -> pd.Index:
        """Return what to call each sampled area."""
        return self.areas

    def data_areas(self) -> pd.Index:
        """Return the areas that the data have."""
        return self.areas


@dataclass(frozen=True, kw_only=True)
class LinearRows(UnitRows):
    """The units of a sample with a continuous response.

    Attributes
    ----------
    correlated : bool
        Whether random coefficients may be correlated.
    variance_design, variance_exog : optional
        The covariates of `variance_formula`.
    variance_fit : VarianceFit, optional
        Their regression, which has given the `precision_weights`.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (*UnitRows.BY_ROW, "precision_weights", "variance_exog")

    precision_weights: Array | None = None
    transform: TransformChoice | None = None
    correlated: bool = False
    variance_design: Design | None = None
    variance_exog: Array | None = None
    variance_fit: VarianceFit | None = None

    def designs(self) -> list[Design]:
        own = [] if self.variance_design is None else [self.variance_design]
        return super().designs() + own

    def modelled_error_scale(self, frame: pd.DataFrame) -> Array | None:
        if self.variance_design is None or self.variance_fit is None:
            return None
        return self.variance_fit.error_scale(self.variance_design.build(frame, "the population"))

    def transform_name(self) -> str | None:
        choice = self.transform
        if choice is None:
            return None
        if choice.power != 0:
            return "boxcox"
        return "log" if choice.shift == 0 else "shifted_log"


def unit_rows(table: Table) -> UnitRows:
    """Add the areas and the design to a table's rows; without areas, all rows form one."""
    if "area" in table.columns:
        area, areas = encode_labels(table.columns["area"], table.rows.index)
    else:
        area = np.zeros(table.rows.nobs, dtype=np.intp)
        areas = pd.Index([0])
    sources = {key: str(column.name) for key, column in table.columns.items()}
    selected = None if table.selected.all() else table.selected
    rows = UnitRows(**vars(table.rows), area=area, areas=areas, sources=sources, selected=selected)
    if "survey_weights" in table.columns:
        weights, coded = read_survey_weights(table.columns["survey_weights"], table.named)
        rows = replace(rows.doubting(coded), survey_weights=weights)
    return rows


def check_repeats(rows: UnitRows) -> None:
    """Refuse a sample in which no area has two units."""
    if len(rows.areas) == rows.nobs:
        raise ValueError(
            f"Every one of the {rows.nobs:,} areas has one unit, so the variance between areas "
            "cannot be told from that within. With known sampling variances, use RobustFayHerriot."
        )


def _varies_within(rows: UnitRows, units: Array | slice) -> bool:
    """Whether the response of some units varies within its groups, beyond the covariates."""
    both = np.column_stack([rows.exog[units], rows.endog[units]])
    size = np.maximum(np.abs(both).max(axis=0), TINY)
    group = rows.area if rows.cluster is None else rows.cluster
    _, first_unit, which = np.unique(group[units], return_index=True, return_inverse=True)
    differences = (both - both[first_unit[which]]) / size
    x = differences[:, :-1]
    y = differences[:, -1]
    resid = y - x @ np.linalg.lstsq(x, y, rcond=_ROUNDING)[0]
    return bool(np.abs(resid).max() > _ROUNDING)


def _check_within_variation(rows: UnitRows) -> None:
    """Refuse a response that the areas and the covariates determine exactly."""
    if rows.nobs > _GLANCE_UNITS:
        some = np.flatnonzero(rows.area < _GLANCE_AREAS)[:_GLANCE_UNITS]
        if _varies_within(rows, some):
            return
    if _varies_within(rows, slice(None)):
        return
    if rows.cluster is not None:
        raise ValueError(
            f"{rows.response!r} does not vary within clusters once the covariates are allowed "
            "for, so unit_var cannot be estimated. Drop `cluster=`, and keep a row a cluster."
        )
    raise ValueError(
        f"{rows.response!r} does not vary within areas once the covariates are allowed for "
        f"({rows.nobs:,} units in {len(rows.areas):,} areas), so unit_var cannot be estimated. "
        "It needs more units in each area, or an area-level model."
    )


@gathers_notes
def read_units(
    endog: Any,
    exog: Any,
    *,
    area: Any,
    missing: str,
    precision_weights: Any = None,
    survey_weights: Any = None,
    cluster: Any = None,
    fixed_areas: Any = None,
    re_formula: str | None = None,
    slope_columns: dict[str, Any] | None = None,
    variance_formula: str | None = None,
    learner: Any = None,
    collinear: str = "raise",
) -> LinearRows:
    """Check the input of a linear unit-level model.

    `slope_columns` holds the covariates with random coefficients where there is no formula.
    """
    if area is None:
        raise ValueError("This model needs `area=`.")
    table = read_table(
        endog,
        exog,
        {
            "area": area,
            "precision_weights": precision_weights,
            "survey_weights": survey_weights,
            "cluster": cluster,
        },
        missing,
        wide=learner is not None,
        needed=("precision_weights", "survey_weights"),
        extra_formula=re_formula or variance_formula,
        extra_columns=slope_columns,
    )
    rows = with_regression(LinearRows(**vars(unit_rows(table))), learner, collinear)
    if precision_weights is not None:
        weights, coded = read_weights(table.columns["precision_weights"], table.named)
        rows = replace(rows.doubting(coded), precision_weights=weights)
    if table.extra is not None and variance_formula is not None:
        rows = replace(rows, variance_design=table.extra.design, variance_exog=table.extra.matrix)
    elif table.extra is not None:
        slopes_design, slopes = table.extra
        rows = replace(rows, slopes_design=slopes_design, slopes=slopes)
    if len(fixed := locate_fixed_areas(fixed_areas, rows.areas)):
        rows = replace(add_fixed_areas(rows, rows.area, rows.areas, fixed), fixed=fixed)
    check_repeats(rows)
    if cluster is not None:
        codes, clusters = read_clusters(table.columns["cluster"], rows.index, rows.area, rows.areas)
        rows = replace(rows, cluster=codes, clusters=clusters)
    check_rank(rows.exog, rows.names, 2, "units")
    check_area_variation(rows.exog, rows.area)
    if rows.slopes is not None and rows.slopes_design is not None:
        check_rank(rows.slopes, rows.slopes_design.columns, 0, "units")
    _check_within_variation(rows)
    return rows
