"""The bootstrap of any fit and predictor, and its results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_alpha, strict
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.mspe.base import Errors
from statsmodels_sae.mspe.resampling import Run, Tally, resample
from statsmodels_sae.mspe.shortcuts import fastest_resampler
from statsmodels_sae.prediction import Fingerprint
from statsmodels_sae.prediction.description import errors_by_bootstrap
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.predictors.base import Estimates, Predictor


@dataclass(frozen=True)
class Bootstrap:
    """A finished bootstrap, as arrays.

    Attributes
    ----------
    tally : Tally
    shift : ndarray
        The fit's parameters less those that the replicates were drawn from.
    generate : str
        The keyword that named that generator.
    """

    tally: Tally
    shift: Array
    generate: str

    @property
    def errors(self) -> Errors:
        """The MSPE with its Monte Carlo error, on the predictor's scale."""
        return Errors(self.tally.mspe, self.tally.mc_error)

    def uncertainty(self, estimates: Estimates, percentiles: bool = False) -> Uncertainty:
        """Return the errors of some estimates, with the replicates if they were stored."""
        replicates = np.array(self.tally.errors) if self.tally.errors else None
        return Uncertainty(estimates, self.tally.mspe, None, replicates, percentiles)

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return len(self.tally.failures)

    @property
    def reps(self) -> int:
        """The number of replicates that were run."""
        return len(self.tally.estimates) + self.n_failed

    def in_words(self) -> str:
        """Say how it was run."""
        return errors_by_bootstrap(self.reps, self.n_failed, self.generate)


def bootstrap(fit: Fit, predictor: Predictor, run: Run, generate: str = "fit") -> Bootstrap:
    """Draw from the generator that `generate` names, and refit every parameter."""
    with single_thread():
        generator = fit.generator(generate)
    tally = resample(fastest_resampler(fit, generator, predictor), run)
    return Bootstrap(tally, fit.estimates - fit.estimates_under(generator), generate)


class BootstrapResults:
    """The outcome of a bootstrap, from ``bootstrap()``.

    Attributes
    ----------
    estimate, mspe : Series
    mc_error : Series
        The Monte Carlo standard error of `mspe`.
    reps, n_failed : int
        The replicates that were run, and those among them that failed and are left out.
    failures : Series
        The reason for each failed replicate.
    params : DataFrame
        The coefficients and variance parameters of each replicate that succeeded.
    """

    def __init__(
        self,
        outcome: Bootstrap,
        estimates: Estimates,
        index: pd.Index,
        parameters: Sequence[Parameter],
        fingerprint: Fingerprint,
    ) -> None:
        tally = outcome.tally
        self._shift = outcome.shift
        self.uncertainty = outcome.uncertainty(estimates, percentiles=True)
        self._parameters = parameters
        self.fingerprint = fingerprint
        self.estimate = pd.Series(estimates.values, index, name="estimate", copy=True)

        mspe = estimates.original_mspe(tally.mspe)
        relative_error = tally.mc_error / np.where(tally.mspe > 0, tally.mspe, np.inf)
        self.mspe = pd.Series(mspe, index, name="mspe")
        self.mspe.attrs = fingerprint.stamp(estimates.values)
        self.mc_error = pd.Series(mspe * relative_error, index, name="mc_error")

        self.errors_in_words = outcome.in_words()
        self.reps = outcome.reps
        self.n_failed = outcome.n_failed
        failures = pd.Series(tally.failures, dtype=object, name="reason")
        self.failures = failures.rename_axis("replicate")
        done = pd.Index(np.setdiff1d(np.arange(self.reps), self.failures.index), name="replicate")
        self.params = pd.DataFrame(np.array(tally.estimates), done, [p.name for p in parameters])

    @property
    def replicates(self) -> pd.DataFrame:
        """Each replicate's estimates less their true values, with the rows of `params`.

        Under an area-level transform, each column is rescaled to its MSPE on the original scale.
        """
        replicates = self.uncertainty.on_original_scale().replicates
        return pd.DataFrame(replicates, self.params.index, self.estimate.index, copy=True)

    @strict
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the areas, from the quantiles of their prediction errors.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        alpha = check_alpha(alpha)
        ends = np.array(self.uncertainty.interval(alpha))
        return pd.DataFrame(ends.T, self.estimate.index, ["lower", "upper"])

    @strict
    def params_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the coefficients and the variance parameters.

        Replicates that were generated from the classical fit are first moved by the distance
        from that fit to this one.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        alpha = check_alpha(alpha)
        draws = self.params.to_numpy() + self._shift
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        lowest, highest = np.transpose([p.reported_range for p in self._parameters])
        return pd.DataFrame(ends.clip(lowest, highest).T, self.params.columns, ["lower", "upper"])

    def __repr__(self) -> str:
        return f"<BootstrapResults of {self.reps} replicates, {self.n_failed} failed>"
