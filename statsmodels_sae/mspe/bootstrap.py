"""The parametric bootstrap of any model: its bookkeeping, and its results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_count, check_number, strict
from statsmodels_sae.exceptions import warn
from statsmodels_sae.replicates import replicate_rng, root_seed, run_batches

#: The most errors, replicates times estimates, that are stored for intervals.
MAX_STORED = 250_000_000

#: A replicate's prediction errors and its parameters, or the reason why it failed.
Outcome = tuple[Array, Array] | str


def parameter_range(name: str) -> tuple[float, float]:
    """Return the values that a reported parameter can take, going by its name."""
    if name in ("spatial_rho", "time_rho"):
        return -1.0, 1.0
    variance = name.startswith(("area_var", "time_var", "unit_var", "resid_var", "var("))
    return 0.0 if variance else -np.inf, np.inf


class Resampler(ABC):
    """Draws data from a fitted model, fits the model to it, and predicts."""

    #: How many replicates travel to a worker together.
    batch_size = 10

    @abstractmethod
    def replicate(self, rng: np.random.Generator) -> Outcome:
        """Run one replicate."""

    def batch(self, rngs: list[np.random.Generator]) -> Iterable[Outcome]:
        """Run several replicates."""
        return map(self.guarded, rngs)

    def guarded(self, rng: np.random.Generator) -> Outcome:
        """Run one replicate, and turn a numerical failure into its reason."""
        try:
            return self.replicate(rng)
        except (np.linalg.LinAlgError, ValueError, FloatingPointError) as error:
            return f"{type(error).__name__}: {error}"


@dataclass
class Tally:
    """Running sums over the replicates that succeeded."""

    squares: Array
    fourths: Array
    params: list[Array] = field(default_factory=list)
    errors: list[Array] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)

    @property
    def mspe(self) -> Array:
        """The mean squared error."""
        return self.squares / len(self.params)

    @property
    def mc_error(self) -> Array:
        """The standard error of `mspe`."""
        n = len(self.params)
        return np.sqrt(np.maximum(self.fourths / n - self.mspe**2, 0.0) / (n - 1))


def _tally_batch(resampler: Resampler, store: bool, seed: int, batch: Sequence[int]) -> Tally:
    tally = Tally(np.zeros(1), np.zeros(1))
    outcomes = resampler.batch([replicate_rng(seed, i) for i in batch])
    for i, outcome in zip(batch, outcomes, strict=True):
        if isinstance(outcome, str) or not np.isfinite(outcome[0]).all():
            tally.failures[i] = outcome if isinstance(outcome, str) else "an estimate is not finite"
            continue
        squared = outcome[0] ** 2
        tally.squares, tally.fourths = tally.squares + squared, tally.fourths + squared**2
        tally.params.append(outcome[1])
        if store:
            tally.errors.append(outcome[0].astype(np.float32))
    return tally


def run_bootstrap(
    resampler: Resampler,
    n_estimates: int,
    store: bool,
    *,
    reps: int = 200,
    rng: object = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Tally:
    """Run the replicates; `store` keeps their errors, which intervals need."""
    reps = check_count("reps", reps, 2)
    if store and reps * n_estimates > MAX_STORED:
        raise ValueError(
            f"Intervals for {n_estimates:,} estimates from {reps:,} replicates are past the limit "
            f"of {MAX_STORED:,} stored errors. Lower reps, or call mspe(), which stores none."
        )
    total, task = Tally(np.zeros(1), np.zeros(1)), partial(_tally_batch, resampler, store)
    for part in run_batches(
        task,
        root_seed(rng),
        range(reps),
        batch_size=min(resampler.batch_size, -(-reps // 8)),
        n_jobs=n_jobs,
        progress=progress,
    ):
        total.squares, total.fourths = total.squares + part.squares, total.fourths + part.fourths
        total.params += part.params
        total.errors += part.errors
        total.failures |= part.failures
    if total.failures:
        reason = Counter(total.failures.values()).most_common(1)[0][0]
        message = f"{len(total.failures)} of {reps} bootstrap replicates failed (mostly: {reason})."
        if len(total.params) < 2:
            raise RuntimeError(message)
        warn(f"{message} The result rests on the other {len(total.params)}.")
    return total


class BootstrapResults:
    """The outcome of a parametric bootstrap, from ``bootstrap()``.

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
        tally: Tally,
        estimate: pd.Series,
        mspe: Array,
        parameters: tuple[pd.Series, Array],
        bounds: Callable[[Array], Array],
        seed: int,
    ) -> None:
        self.estimate, self.mspe = estimate, pd.Series(mspe, estimate.index, name="mspe")
        relative = np.divide(
            tally.mc_error, tally.mspe, out=np.zeros_like(mspe), where=tally.mspe > 0
        )
        self.mc_error = pd.Series(mspe * relative, estimate.index, name="mc_error")
        self.failures = pd.Series(tally.failures, dtype=object, name="reason").rename_axis(
            "replicate"
        )
        self.n_failed = len(tally.failures)
        self.reps = len(tally.params) + self.n_failed
        self._fitted, self._generating = parameters
        done = pd.Index(np.setdiff1d(np.arange(self.reps), self.failures.index), name="replicate")
        self.params = pd.DataFrame(np.array(tally.params), done, self._fitted.index)
        self._tally, self._bounds, self._seed = tally, bounds, seed

    def _as_series(self) -> pd.Series:
        """Return the MSPE with the run's own figures in its ``attrs``."""
        series = self.mspe.copy()
        worst = float((self.mc_error / self.mspe.where(self.mspe > 0)).max())
        series.attrs = {"method": "bootstrap", "reps": self.reps, "n_failed": self.n_failed}
        series.attrs["relative_error"] = worst
        return series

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
        alpha = check_number("alpha", alpha, 0, 1)
        levels = [1 - alpha / 2, alpha / 2]
        errors = np.quantile(np.array(self._tally.errors), levels, axis=0, method="weibull")
        return pd.DataFrame(self._bounds(errors).T, self.estimate.index, ["lower", "upper"])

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
        alpha, names = check_number("alpha", alpha, 0, 1), self._fitted.index
        draws = self.params.to_numpy() + (self._fitted.to_numpy() - self._generating)
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        ends = ends.clip(*np.array([parameter_range(name) for name in names]).T)
        return pd.DataFrame(ends.T, names, ["lower", "upper"])

    def __repr__(self) -> str:
        return f"<BootstrapResults of {self.reps} replicates, {self.n_failed} failed>"
