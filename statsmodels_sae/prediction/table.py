"""Area estimates with their errors: the table that gets published."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Displayed, Overview
from statsmodels_sae._util.keywords import check_alpha, check_count, check_number, strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.prediction.combining import (
    Combination,
    aggregates,
    area_weights,
    by_estimate,
    changes,
    contrasts,
    regions_direct,
)
from statsmodels_sae.prediction.description import Description, Fingerprint, Relations
from statsmodels_sae.prediction.marks import NOT_ADDING_UP, NOT_CREDIBLE, has_error, mark
from statsmodels_sae.prediction.overviews import prediction_overview
from statsmodels_sae.prediction.ranking import rank_table
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.prediction.with_misfit import WithMisfit
from statsmodels_sae.predictors.balances import Balance, failure_notes
from statsmodels_sae.predictors.base import UNLIMITED, Estimates, Range
from statsmodels_sae.predictors.indicators.records import Direct

#: The sets of true values behind the intervals of ranks.
_RANK_DRAWS = 1_000


def _widest(limits: Range) -> tuple[float, float]:
    return float(np.min(limits[0])), float(np.max(limits[1]))


class Prediction(Displayed):
    """Area estimates with their mean squared prediction errors, from ``get_prediction``.

    Attributes
    ----------
    estimate, mspe : Series
    direct, direct_se : Series
        The direct estimates and their standard errors; missing where there is none.
    in_sample : Series of bool
    sample_size : Series
        The sampled units behind each direct estimate; missing where that is not known. An
        area-level model knows it from ``sample_size=``, or from a table of `direct_estimates`.
    credible : Series of bool
        False where the error is zero, the fit did not converge, or the estimate rests on input
        that was warned of as unlikely to be meant. `release_flags` gives those its worst flag.
    method : str
        The estimator of the MSPE.
    limits : tuple of float
        The range in which estimates and intervals must lie.
    """

    def __init__(
        self,
        index: pd.Index,
        uncertainty: Uncertainty,
        direct: Direct,
        *,
        method: str,
        fingerprint: Fingerprint,
        relations: Relations,
        description: Description,
        doubted: Array | None = None,
        balances: Sequence[Balance] = (),
    ) -> None:
        estimates = uncertainty.estimates
        mspe = estimates.original_mspe(uncertainty.mspe)
        self.estimate = pd.Series(estimates.values, index, name="estimate", copy=True)
        self.mspe = pd.Series(mspe, index, name="mspe", copy=True)
        self.direct = pd.Series(direct.estimate, index, name="direct")
        self.direct_se = pd.Series(direct.se, index, name="direct_se")
        self.in_sample = pd.Series(direct.in_sample, index, name="in_sample")
        self.sample_size = pd.Series(direct.size, index, name="sample_size", dtype=float)
        self.mspe.attrs = fingerprint.stamp(estimates.values)
        self.doubted = np.zeros(len(index), dtype=bool)
        if doubted is not None:
            self.doubted[doubted] = True
        credible = has_error(estimates.values, np.sqrt(np.maximum(mspe, 0.0)), direct.se)
        self.credible = pd.Series(credible & ~self.doubted, index, name="credible")
        self.method = method
        self.limits = _widest(estimates.limits)
        self.fingerprint = fingerprint
        self.relations = relations
        self.description = description
        self.balances = list(balances)
        # As they were made; see `uncertainty_of`.
        self.stated = uncertainty
        self.stated_mspe = mspe
        self.records = direct.records
        self.direct_covariance = direct.covariance

    @property
    def replicates(self) -> pd.DataFrame:
        """After a bootstrap, each replicate's estimates less their true values, a row each."""
        replicates = uncertainty_of(self).on_original_scale().replicates
        if replicates is None:
            raise AttributeError("Only errors from a bootstrap that was stored have replicates.")
        return pd.DataFrame(replicates, columns=self.estimate.index, copy=True)

    @property
    def misfit_share(self) -> pd.Series:
        """The share of each MSPE that is misfit, beyond what the model expects of itself.

        Only the default errors of a unit-level model count it; it is missing for others.
        """
        own = self.stated
        share = own.share if isinstance(own, WithMisfit) else np.nan
        return pd.Series(share, self.estimate.index, name="misfit_share")

    @property
    def adds_up(self) -> bool:
        """Whether the estimates pass every check of `diagnostics.check_totals`."""
        return all(balance.adds_up for balance in self.balances)

    @property
    def notes(self) -> list[str]:
        """Where the estimates disagree with the sample: by how much, why, and the remedy."""
        notes = failure_notes(self.balances)
        return notes + (self.stated.notes() if isinstance(self.stated, WithMisfit) else [])

    @property
    def predicted_mean(self) -> pd.Series:
        """The estimates, under statsmodels' name for them."""
        return self.estimate

    @property
    def se_mean(self) -> pd.Series:
        """The root mean squared prediction errors, under statsmodels' name for them."""
        return np.sqrt(self.mspe).rename("rmspe")

    @strict
    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return prediction intervals.

        They are normal intervals, cut where the possible values end, as at 0 and 1 for a rate. An
        area-level model with a transform forms them on its own scale, unless it was handed the
        MSPE as a Series.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Whether all the intervals are to cover together, so that any two may be compared.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        alpha = check_alpha(alpha)
        if simultaneous:
            ends = uncertainty_of(self).simultaneous_interval(alpha, self.relations.df)
        else:
            ends = uncertainty_of(self).interval(alpha)
        return pd.DataFrame(np.transpose(ends), self.estimate.index, ["lower", "upper"])

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``rmspe``, ``cv`` (a share, not a percentage), ``lower``,
            ``upper``, ``direct``, ``direct_se`` and ``in_sample``.
        """
        estimate = self.estimate.to_numpy()
        rmspe = self.se_mean.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = rmspe / np.abs(estimate)
        lower, upper = self.conf_int(alpha).to_numpy().T
        columns = {
            "estimate": estimate,
            "rmspe": rmspe,
            "cv": cv,
            "lower": lower,
            "upper": upper,
            "direct": self.direct.to_numpy(),
            "direct_se": self.direct_se.to_numpy(),
            "in_sample": self.in_sample.to_numpy(),
        }
        table = pd.DataFrame(columns, self.estimate.index)
        mark(table, NOT_CREDIBLE, ~self.credible.to_numpy())
        mark(table, NOT_ADDING_UP, np.full(len(table), not self.adds_up))
        return table

    def _combined(
        self,
        combination: Combination,
        description: Description,
        what: str,
        direct: Direct | None = None,
    ) -> Prediction:
        matrix = combination.matrix
        if direct is None:
            own = direct_of(self)
            direct = (
                own.of_differences(matrix) if description.is_difference else own.combined(matrix)
            )
        with single_thread():
            uncertainty = uncertainty_of(self).combined(matrix)
        doubted = abs(matrix) @ self.doubted.astype(float) > 0
        if combination.doubted is not None:
            doubted |= combination.doubted
        relations = replace(
            self.relations,
            sizes=combination.sizes,
            periods=combination.periods,
            members=combination.members,
        )
        return Prediction(
            combination.index,
            uncertainty,
            direct,
            method=self.method,
            fingerprint=replace(self.fingerprint, options=f"{self.fingerprint.options}, {what}"),
            relations=relations,
            description=description,
            doubted=np.flatnonzero(doubted),
            balances=self.balances,
        )

    @strict
    def aggregate(self, groups: Any = None, *, weights: Any = None) -> Prediction:
        """Return the estimates of regions, with errors that count the areas' covariances.

        Parameters
        ----------
        groups : Series, dict, array_like, str or list of str, optional
            Each area's region, by area, or the name of the population's column that holds it;
            other levels of the index, such as time, stay apart. Or the names of the levels that
            are to remain. By default all areas form one region.
        weights : Series, dict or array_like, optional
            Each area's weight in its region's mean. The default is its size in a `Population`
            that has sizes, and else one. Totals are added up, and take no weights.

        Returns
        -------
        Prediction
            By region, in the order of their labels. At unit level its direct estimate is the
            survey's own for the region. At area level it is the same combination of the areas',
            and is missing if any of theirs is.
        """
        relations = self.relations
        if relations.combines is None:
            raise ValueError(
                "A region's quantile, Gini or like indicator is no mean of its areas'. Pass by= "
                "to get_prediction, which pools the units."
            )
        if weights is not None and relations.combines == "sum":
            raise ValueError("Totals are added up, and take no weights. Use contrast for others.")
        index = self.estimate.index
        by_area = area_weights(index, weights, relations)
        mean = relations.combines == "mean"
        combination = aggregates(index, relations.regions(groups, index), by_area, relations)
        step = f"Each figure is the {'weighted mean' if mean else 'sum'} of its areas' estimates."
        description = replace(self.description.then(step), aggregated=True)
        direct = None
        if self.records is not None:
            region = np.asarray(combination.region)
            direct = regions_direct(index, direct_of(self), relations, region, weights)
        return self._combined(combination, description, "aggregated", direct)

    @strict
    def correct_misfit(self) -> Prediction:
        """Return the estimates less the misfit that the sample shows.

        Each moves towards its direct estimate, by as much as the gap is likely to be real. One
        without a sample moves by what all have in common. If no misfit was found, none moves.

        Returns
        -------
        Prediction
            With the errors that remain.
        """
        own = uncertainty_of(self)
        if not isinstance(own, WithMisfit):
            raise ValueError(
                "These errors count no misfit. Only the default ones of a unit-level model do: "
                "call get_prediction without mspe=, and correct before you benchmark."
            )
        if not own.misfit.is_found:
            return self
        step = "The estimates are corrected towards the direct ones, by the misfit that those show."
        with single_thread():
            return adjusted(self, own.less_misfit(), self.description.then(step), "less misfit")

    @strict
    def contrast(self, matrix: Any) -> Prediction:
        """Return linear combinations of the estimates, such as differences between areas.

        Parameters
        ----------
        matrix : DataFrame, Series, dict, array_like or sparse matrix
            A row a combination. Labelled columns are matched with the estimates' labels, and
            those left out get zero. A Series or a dict is one combination.

        Returns
        -------
        Prediction
        """
        combination = contrasts(self.estimate.index, matrix)
        step = "Each figure is a linear combination of the estimates, chosen by the analyst."
        description = replace(self.description.as_difference("contrast", step), aggregated=True)
        return self._combined(combination, description, "contrasted")

    @strict
    def change(self, lag: int = 1) -> Prediction:
        """Return each estimate of a panel less that of an earlier period.

        Parameters
        ----------
        lag : int
            The number of periods between the two.

        Returns
        -------
        Prediction
            Labelled by the later period, wherever the earlier one has an estimate.
        """
        relations = self.relations
        if relations.periods is None:
            raise ValueError("change is for the estimates of a model with `time=`, by period.")
        lag = check_count("lag", lag)
        combination = changes(self.estimate.index, lag, relations)
        earlier = "the period before" if lag == 1 else f"{lag} periods before"
        description = self.description.as_difference(
            "change", f"Each figure is the change since {earlier}."
        )
        return self._combined(combination, description, f"change over {lag}")

    @strict
    def prob_above(self, threshold: Any) -> pd.Series:
        """Return the chance that each true value exceeds a threshold.

        It follows the same distribution as `conf_int`.

        Parameters
        ----------
        threshold : float, Series, dict or array_like
            One for all, or one by area.

        Returns
        -------
        Series
        """
        index = self.estimate.index
        if np.ndim(threshold) == 0 and not isinstance(threshold, Mapping):
            values = np.full(len(index), check_number("threshold", threshold, -np.inf, np.inf))
        else:
            values = as_numbers(by_estimate(index, threshold, "threshold"))
            check_rows(np.isnan(values), index, "The threshold is missing", "Fill it in.")
        return pd.Series(uncertainty_of(self).chance_above(values), index, name="prob_above")

    @strict
    def ranks(
        self, alpha: float = 0.05, *, ascending: bool = True, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return each area's rank with an interval; in a panel, within its period.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        ascending : bool
            Whether the smallest value has the rank one, or else the largest.
        simultaneous : bool
            By default an interval has the central ranks of 1,000 sets of true values, drawn
            with the errors' covariances, or of a bootstrap's replicates. Otherwise it has every
            rank that the simultaneous intervals allow, and all cover together.

        Returns
        -------
        DataFrame
            The columns ``rank``, ``lower`` and ``upper``.
        """
        alpha = check_alpha(alpha)
        sign = 1 if ascending else -1
        estimate = sign * self.estimate.to_numpy()
        if simultaneous:
            truths = np.sort(sign * self.conf_int(alpha, simultaneous=True).to_numpy().T, axis=0)
        else:
            with single_thread():
                rng = np.random.default_rng(0)
                truths = sign * uncertainty_of(self).possible_truths(_RANK_DRAWS, rng)

        periods = self.relations.periods
        if periods is None or self.estimate.index.nlevels == 1:
            periods = np.zeros(len(estimate))
        table = rank_table(estimate, truths, periods, None if simultaneous else alpha)
        return pd.DataFrame(table, self.estimate.index, ["rank", "lower", "upper"])

    def _overview(self) -> Overview:
        return prediction_overview(self)


def uncertainty_of(prediction: Prediction) -> Uncertainty:
    """Return a prediction's errors, which follow any change to its estimates, MSPEs or limits."""
    stated = prediction.stated
    values = np.asarray(prediction.estimate, dtype=float)
    mspe = np.asarray(prediction.mspe, dtype=float)
    if (
        np.array_equal(values, stated.estimates.values, equal_nan=True)
        and np.array_equal(mspe, prediction.stated_mspe, equal_nan=True)
        and prediction.limits == _widest(stated.estimates.limits)
    ):
        return stated
    edited = Estimates(values, prediction.limits)
    if edited.are_impossible().any():  # as when rates have been turned into percentages
        edited = Estimates(values, UNLIMITED)
    return stated.restated(edited, mspe)


def direct_of(prediction: Prediction) -> Direct:
    """Return a prediction's direct estimates."""
    return Direct(
        prediction.direct.to_numpy(),
        prediction.direct_se.to_numpy(),
        prediction.in_sample.to_numpy(),
        prediction.sample_size.to_numpy(),
        prediction.records,
        prediction.direct_covariance,
    )


def adjusted(
    before: Prediction,
    uncertainty: Uncertainty,
    description: Description,
    how: str,
    balances: Sequence[Balance] = (),
) -> Prediction:
    """Return other estimates of the same things; `how` is a word for the adjustment."""
    return Prediction(
        before.estimate.index,
        uncertainty,
        direct_of(before),
        method=f"{before.method}, {how}",
        fingerprint=replace(before.fingerprint, options=f"{before.fingerprint.options}, {how}"),
        relations=before.relations,
        description=description,
        doubted=np.flatnonzero(~before.credible.to_numpy()),
        balances=balances,
    )
