"""Whether a survey's covariates are those of its census, by tests that follow the design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae.covariance.terms import Factors
from statsmodels_sae.inputs.population.census import Census
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.misfit.base import BEYOND_CHANCE, Misfit

#: A gap below this share of the values themselves is rounding.
_ROUNDING = 1e-9
#: The most covariates that a sentence names.
_MOST_NAMED = 5


class Gap(NamedTuple):
    """A mean in the survey, and in the census' same areas; with the error of their difference."""

    survey: float
    census: float
    se: float
    df: float

    @property
    def size(self) -> float:
        """The survey's mean less the census'."""
        return self.survey - self.census

    @property
    def tvalue(self) -> float:
        """That difference in standard errors."""
        return self.size / self.se if self.size else 0.0

    @property
    def pvalue(self) -> float:
        """The two-sided chance of so wide a gap; missing for a single cluster."""
        return float(2 * special.stdtr(self.df, -abs(self.tvalue)))

    @property
    def is_beyond_chance(self) -> bool:
        """Whether it is as unlikely as `BEYOND_CHANCE` standard errors of a normal variable."""
        return self.pvalue < 2 * special.ndtr(-BEYOND_CHANCE)


@dataclass(frozen=True, eq=False)
class Covariates:
    """The design columns of a sample and of a census.

    Attributes
    ----------
    counts_persons : bool
        Whether the sample stands for the census' persons, and not for its units.
    """

    rows: UnitRows
    census: Census
    counts_persons: bool = False

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """The area of each cell and of each row; with its period, if the census has those."""
        census = self.census
        if len(census.sampled) == 0:  # the model knows no areas
            return np.zeros_like(census.area), np.zeros(len(self.rows.area), dtype=np.intp)
        of_rows = census.sampled[self.rows.area]
        if census.period is None:
            return census.area, of_rows
        period = np.asarray(self.rows.period)
        n_periods = period.max() + 1
        return census.area * n_periods + census.period, of_rows * n_periods + period

    @cached_property
    def _cell_weights(self) -> Array:
        census = self.census
        counts = np.ones(len(census.area)) if census.counts is None else census.counts
        return counts * np.asarray(census.persons) if self.counts_persons else counts

    def _total_at_rows(self, of_cells: Array | float) -> Array:
        """Return the census' total in the place of each row."""
        cell_place, row_place = self._places
        totals = np.bincount(cell_place, self._cell_weights * of_cells, row_place.max() + 1)
        return totals[row_place]

    @cached_property
    def _size_at_rows(self) -> Array:
        return self._total_at_rows(1.0)

    @cached_property
    def _row_weights(self) -> Array:
        """Each row's share of the survey; zero where the census lacks its place."""
        weights = self.rows.row_weights() * (self._size_at_rows > 0)
        return weights / max(weights.sum(), TINY)

    def gap(self, coefficients: Array) -> Gap:
        """Compare a linear combination of the columns, each row with the mean of its area."""
        rows = self.rows
        shares = self._row_weights
        in_survey = rows.exog @ coefficients
        of_cells = self.census.exog if self.counts_persons else self.census.unit_exog
        totals = self._total_at_rows(of_cells @ coefficients)
        in_census = totals / np.maximum(self._size_at_rows, TINY)
        survey = float(shares @ in_survey)
        census = float(shares @ in_census)

        terms = shares * (in_survey - in_census - (survey - census))
        if rows.cluster is None:
            count = np.sum(rows.repeats * (shares > 0))
            squares = np.sum(terms**2 / rows.repeats)
        else:
            count = np.count_nonzero(np.bincount(rows.cluster, shares))
            squares = np.sum(np.bincount(rows.cluster, terms) ** 2)
        se = np.sqrt(squares * count / max(count - 1, 1))

        rounding = _ROUNDING * (shares @ np.abs(in_survey))
        if abs(survey - census) <= rounding:
            census = survey
        return Gap(survey, census, max(se, rounding, TINY), count - 1)

    def of_design(self) -> Covariates:
        """Return the design's own columns, where a learner has replaced them."""
        if self.rows.learner is None:
            return self
        return Covariates(self.rows.of_design(), self.census.of_design())

    def by_column(self) -> list[Gap]:
        """Compare each column of the formula."""
        picks = np.eye(len(self.rows.design.columns), self.rows.exog.shape[1])
        return [self.gap(pick) for pick in picks]


@dataclass(frozen=True, eq=False)
class CensusShift:
    """How far a fit's regression lies higher in the survey than in the census.

    The model takes the census at its word, so all its estimates are too low by that.
    """

    covariates: Covariates
    params: Array

    @cached_property
    def _gap(self) -> Gap:
        return self.covariates.gap(self.params)

    @property
    def size(self) -> float:
        """The shift on the model's scale; zero unless it lies beyond chance."""
        return self._gap.size if self._gap.is_beyond_chance else 0.0

    @cached_property
    def causes(self) -> tuple[str, ...]:
        """The sentence that names the covariates behind it, if there is a shift."""
        if not self.size:
            return ()
        rows = self.covariates.rows
        names = rows.design.columns
        gaps = self.covariates.of_design().by_column()
        slopes = self.params
        if rows.learner is not None:  # its best linear approximation
            columns = np.column_stack([rows.design_matrix, np.ones(len(rows.exog))])
            slopes = np.linalg.lstsq(columns, rows.exog @ self.params, rcond=None)[0]
        shares = np.array([gap.size for gap in gaps]) * slopes[: len(gaps)] / self.size
        largest, *others = np.argsort(-shares).tolist()
        named = [largest, *(j for j in others if shares[j] > 0 and gaps[j].is_beyond_chance)]
        figures = "; ".join(
            f"{names[j]!r} averages {gaps[j].census:.4g} against {gaps[j].survey:.4g}, which "
            f"makes {shares[j]:.0%} of the shift"
            for j in named[:_MOST_NAMED]
        )
        return (
            f"The census has other covariates than the survey, which shifts all estimates: "
            f"{figures}. If the census is out of date, update those or leave them out; if the "
            "sample's design explains it, pass survey_weights=.",
        )

    def misfit(self, slope: Array) -> Misfit:
        """Return the misfit of estimates that rise by `slope` with the regression."""
        none = Misfit.none(len(slope))
        if not self.size:
            return none
        rest = Factors(self._gap.se * slope[:, None])
        return replace(none, expected=-self.size * slope, rest=rest, causes=self.causes)

    def remedy(self, otherwise: str) -> str:
        """Say why the estimates for a whole census differ from the survey's own."""
        return " ".join(self.causes) or f"The covariates do not explain that. {otherwise}"
