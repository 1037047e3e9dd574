"""The results of the area-level models."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._util.keywords import check_keywords, strict
from statsmodels_sae._util.parameters import Kind
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.base.learning import LearnerResults
from statsmodels_sae.base.linear import robustness_facts
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.base.notes import PULLED_IN, TOO_NARROW, fellner_notes, left_out_notes
from statsmodels_sae.base.saved import Effects, SavedFigure
from statsmodels_sae.diagnostics.correlated_errors import correlation_score
from statsmodels_sae.exceptions import warn
from statsmodels_sae.families.base import FAMILIES
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.new_rows import note_extrapolation
from statsmodels_sae.mspe.bootstrap import BootstrapResults
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.predictors.area.balance import shows_conversion_bias
from statsmodels_sae.requests.answers import (
    answer_bootstrap,
    answer_estimates,
    answer_mspe,
    answer_prediction,
    answer_weights,
)
from statsmodels_sae.requests.areas import area_request
from statsmodels_sae.requests.errors import BOOTSTRAP_KEYWORDS
from statsmodels_sae.requests.request import Request
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.summary.content import Fact
from statsmodels_sae.summary.formats import Caveat, Note

#: An area with a smaller robustness weight counts as strongly down-weighted.
_LOW_WEIGHT = 0.5
#: It must also lie so far out that clean data have as many such areas with only this chance.
_FALSE_ALARM = 0.01
#: Independent sampling errors give a larger score in about one panel of a thousand.
_CLEARLY_CORRELATED = 3.0
_PREDICT_KEYWORDS = ("exog", "kind", "bias_correction", "exposure")


class AreaResults(LearnerResults[AreaRows, AreaFit]):
    """The results of an area-level model.

    Estimates are indexed by the areas' labels, or by area and time, in the data's order.
    Parameters, effects and residuals are on the model's scale, and estimates on the original one.
    """

    options: Options

    def __init__(self, model: SmallAreaModel, fit: Fit) -> None:
        super().__init__(model, fit)
        if self.rows.transform in ("log", "logit") and self.converged:
            for balance in filter(shows_conversion_bias, self._balances):
                warn(balance.note())

    def _request(
        self, exog: Any, kind: str, bias_correction: Any, exposure: Any = None
    ) -> tuple[AreaFit, Request]:
        frame = getattr(self.model.data, "frame", None)
        return area_request(self.rows, self._fit, exog, kind, bias_correction, exposure, frame)

    @SavedFigure
    def _estimates(self) -> pd.Series:
        return answer_estimates(*self._request(None, "reblup", False))

    @SavedFigure
    def _effects(self) -> Effects:
        rows = self.rows
        site = self._fit.problem.layout.site
        total = pd.Series(self._fit.site_effects[site], rows.targets, name="random_effects")
        if rows.time is None:
            return Effects(total)
        by_area = self._solution.effects[: len(rows.areas)]
        return Effects(
            total,
            pd.Series(by_area[: rows.n_areas], rows.data_areas(), name="area_effects"),
            (total - by_area[rows.area]).rename("time_effects"),
        )

    @SavedFigure
    def _counts(self) -> list[Fact]:
        rows = self.rows
        counts: list[Fact] = [("No. Areas:", rows.n_areas)]
        if rows.time is not None:
            counts.append(("No. Periods:", len(np.unique(rows.time))))
        return [*counts, ("Unsampled:", len(rows.endog) - rows.nobs)]

    @SavedFigure
    def _islands(self) -> pd.Index:
        """The data's areas that have no neighbour; unknown in an old file without its data."""
        rows = self.rows
        if rows.neighbors is None:
            return rows.areas[:0]
        *_, row_starts = rows.neighbors
        return rows.data_areas()[np.diff(row_starts)[: rows.n_areas] == 0]

    @SavedFigure
    def _correlation_score(self) -> float:
        """The evidence of correlated sampling errors, in a panel that was not told of any."""
        if self.solved is None or self.rows.time is None or self.rows.sampling_corr is not None:
            return 0.0
        with single_thread():
            return correlation_score(self.solved)

    def _labelled_effects(self) -> Effects:
        return self._effects

    def _facts(self) -> list[Fact]:
        rows = self.rows
        facts = [*self._counts, *robustness_facts(self.options, self._solution)]
        if rows.transform is not None:
            facts.append(("Transform:", rows.transform))
        if rows.family is not None:
            facts = [fact for fact in facts if fact[0] != "Effects:"]
            facts.append(("Family:", f"{rows.family}, {FAMILIES[rows.family].link}"))
        if rows.sampling_corr is not None:
            facts.append(("Sampling Corr.:", f"{rows.sampling_corr.diagonal(1).mean():.3g}"))
        return facts

    def _without_likelihood(self) -> str:
        if self.options.likelihood:
            return "A model with both a family and sampling_corr"
        return super()._without_likelihood()

    def _notes(self) -> list[Note]:
        notes = super()._notes() + fellner_notes(self.options, self._solution)
        if len(self._islands):
            islands = listing(self._islands.tolist())
            notes.append(Note(f"The areas {islands} are islands: the map gives them no neighbour."))
        return notes + left_out_notes(self.options, self._solution, self.nobs)

    def _has_outlying_area(self) -> bool:
        """Whether any of the least weights is lower than chance explains among this many rows."""
        weights = self._least_weights.to_numpy()
        rank = np.arange(1, len(weights) + 1)
        # Among n uniform tail probabilities, the one of a given rank has a beta distribution.
        tail = special.betaincinv(rank, self.nobs + 1 - rank, _FALSE_ALARM)
        # Student's distribution allows for the variances being estimated.
        by_chance = self.options.influence().weight(-special.stdtrit(self.df_resid, tail / 2))
        return bool(((weights < _LOW_WEIGHT) & (weights <= by_chance)).any())

    def _advice(self) -> list[Note]:
        notes = []
        if self._correlation_score > _CLEARLY_CORRELATED:
            text = (
                "The sampling errors of successive periods seem to be correlated (score test, z = "
                f"{self._correlation_score:.1f}), which makes the intervals too short. If the "
                "samples share respondents or years, pass `sampling_corr=`; if not, check whether "
                "the sampling variances are too large."
            )
            notes.append(Note(text, plain=TOO_NARROW))
        return notes + (self._advice_on_methods() if self.rows.family is None else [])

    def _advice_on_methods(self) -> list[Note]:
        if self.options.traits.clips and self._has_outlying_area():
            text = (
                "Some areas are strongly down-weighted. This fit takes them for bad measurements "
                "and shrinks them far; if their values are real, use fit('adaptive')."
            )
            caveat = Caveat(text, lambda prediction: not prediction.description.corrected)
            return [Note("", caveat=caveat, plain=PULLED_IN)]
        if not self.options.likelihood:
            return []
        clear_of_zero = self._variances > self.variance_params_bse.to_numpy()
        for parameter, clear in zip(self._variance_parameters, clear_of_zero, strict=True):
            if parameter.kind is Kind.VARIANCE and not clear:
                text = (
                    f"Because {parameter.name} is near zero, the default MSPE may be too small. "
                    "mspe='posterior' allows for the uncertainty of the variance."
                )
                caveat = Caveat.of_errors(text, "analytic", "pseudolinear", "bootstrap")
                return [Note("", caveat=caveat, plain=TOO_NARROW)]
        return []

    def _predict_without_data(self, exog: Any, kind: str) -> pd.Series | None:
        """Return the estimates, if what `remove_data` leaves is enough for them."""
        rows = self.rows
        if exog is None:
            return self._estimates.copy() if kind == "reblup" else None
        is_linear = rows.transform is None and rows.family is None
        if kind != "synthetic" or not is_linear or len(rows.fixed) or rows.learner:
            return None
        index = None
        if isinstance(exog, pd.DataFrame):
            named = (rows.sources.get(keyword) for keyword in ("area", "time"))
            keys = [name for name in named if name in exog]
            index = exog.set_index(keys).index if keys else exog.index
        matrix = rows.design.build(exog)
        estimates = pd.Series(matrix @ self._solution.params, index, name="estimate")
        note_extrapolation(rows, exog, matrix, estimates.index)
        return estimates

    @strict
    def predict(
        self,
        exog: Any = None,
        *,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        exposure: Any = None,
    ) -> pd.Series:
        """Return the area estimates.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the covariates and the model's area and time columns. They may be
            new areas, or missing or future periods; each borrows from its neighbours and its
            own past. Without `area=`, the index tells a fitted area from a new one. The default
            is every row of the data, sampled or not.
        kind : {"reblup", "synthetic"}
            With the predicted effects, or the regression alone.
        bias_correction : bool or float
            Keep each estimate within this many standard errors of its direct estimate;
            True means one.
        exposure : str, Series or array_like, optional
            With a family, gives counts in place of rates: each rate times this exposure or
            population. A name is that of a column of `exog`, or else of the model's data.

        Returns
        -------
        Series
            On the original scale, whatever the `transform`; with a family, rates. The index has
            the areas' labels, and any periods; without `area=` it is that of the rows.
        """
        if self.solved is None and bias_correction is False and exposure is None:
            estimates = self._predict_without_data(exog, kind)
            if estimates is not None:
                return estimates
        return answer_estimates(*self._request(exog, kind, bias_correction, exposure))

    def mspe(
        self,
        method: str | None = None,
        *,
        exog: Any = None,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        exposure: Any = None,
        **options: Any,
    ) -> pd.Series:
        """Estimate the mean squared prediction error of each estimate.

        Parameters
        ----------
        method : {"posterior", "analytic", "pseudolinear", "mixture", "bootstrap"}, optional
            The default is "analytic" for the EBLUP of a classical fit, and else "posterior",
            which allows for real outliers, for skew and for a variance near zero. "pseudolinear"
            is Warnholz's, and too small under any of those. "mixture" allows for one group of
            outlying areas. A model with a family has "posterior", its default, and "bootstrap".
        exog, kind, bias_correction, exposure
            As in `predict`.
        **options
            For "bootstrap": `reps`, `rng`, `n_jobs`, `progress` and `generate`, as in
            `bootstrap`. The other methods take `progress`.

        Returns
        -------
        Series
            Its ``attrs`` hold the ``method`` and the largest ``relative_error`` of the
            computation, which is zero if that is exact; after a bootstrap also ``reps`` and
            ``n_failed``.
        """
        check_keywords(options, ("method", *_PREDICT_KEYWORDS, *BOOTSTRAP_KEYWORDS))
        return answer_mspe(*self._request(exog, kind, bias_correction, exposure), method, options)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        exposure: Any = None,
        mspe: Any = None,
        **options: Any,
    ) -> Prediction:
        """Return the estimates with their errors and intervals.

        Parameters
        ----------
        exog, kind, bias_correction, exposure
            As in `predict`.
        mspe : str, Series or BootstrapResults, optional
            A method of `mspe`, its result, or the result of `bootstrap`, whose percentile
            intervals are then used.
        **options
            For ``mspe="bootstrap"``, as in `bootstrap`.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` is the table to publish.
        """
        check_keywords(options, ("mspe", *_PREDICT_KEYWORDS, *BOOTSTRAP_KEYWORDS))
        fit, request = self._request(exog, kind, bias_correction, exposure)
        return cast(Prediction, answer_prediction(fit, request, mspe, options))

    @strict
    def bootstrap(
        self,
        exog: Any = None,
        *,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        exposure: Any = None,
        reps: int = 200,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        generate: str = "fit",
    ) -> BootstrapResults:
        """Run a bootstrap that refits every parameter with this fit's options.

        Parameters
        ----------
        exog, kind, bias_correction, exposure
            As in `predict`.
        reps : int
        rng : int or numpy.random.Generator, optional
        n_jobs : int, optional
            The number of joblib workers; -1 for all cores. The result does not depend on it.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.
        generate : {"fit", "classical", "residuals"}
            Draw from this fit; from the maximum likelihood fit, whose variances include the
            outliers (Jiongo, Haziza and Duchesne); or from this fit's own residuals, as an
            adaptive fit does by default.

        Returns
        -------
        BootstrapResults
            The MSPE with its Monte Carlo error, and intervals for areas and parameters.
        """
        options = {
            "reps": reps,
            "rng": rng,
            "n_jobs": n_jobs,
            "progress": progress,
            "generate": generate,
        }
        fit, request = self._request(exog, kind, bias_correction, exposure)
        return cast(BootstrapResults, answer_bootstrap(fit, request, self.rows.names, options))

    @strict
    def prediction_weights(
        self, exog: Any = None, *, kind: str = "reblup", bias_correction: bool | float = False
    ) -> pd.DataFrame:
        """Return the weights that turn the direct estimates into the model's.

        Parameters
        ----------
        exog, kind, bias_correction
            As in `predict`.

        Returns
        -------
        DataFrame
            A row an estimate, a column a direct estimate. A bias-corrected estimate whose
            direct one is zero is no multiple of it, and gets the weight one.
        """
        return answer_weights(*self._request(exog, kind, bias_correction), self.rows.row_labels())
