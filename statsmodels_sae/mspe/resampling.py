"""The replicates of a parametric bootstrap of any fit and predictor, and their running sums."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import warn
from statsmodels_sae.fits.base import Fit, Start
from statsmodels_sae.parallel.replicates import replicate_rng, run_batches
from statsmodels_sae.predictors.base import Draw, Predictor

#: The most errors, replicates times estimates, that are stored for intervals.
MAX_STORED = 250_000_000
#: Beyond this many they are stored in single precision.
_MOST_DOUBLES = 20_000_000
#: A run is cut into at least this many batches, so that several workers have something to do.
_FEWEST_BATCHES = 8


class Replicate(NamedTuple):
    """A replicate's prediction errors, and its coefficients and variance parameters."""

    errors: Array
    estimates: Array


#: A replicate, or the reason why it failed.
Outcome = Replicate | str


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws data from `generator`, fits them as `fit` was fitted, and predicts."""

    fit: Fit
    generator: Fit
    predictor: Predictor

    @property
    def batch_size(self) -> int:
        """How many replicates travel to a worker together."""
        return 10

    def refit(self, draw: Draw, rng: np.random.Generator) -> Outcome:
        """Fit one simulated sample, and compare its estimates with the truth."""
        start = Start(self.generator.solution.params, self.generator.variances)
        again = self.fit.refit(draw.y, start, rng)
        if not again.solution.converged:
            return again.solution.failure
        return Replicate(self.predictor.predict(again, rng) - draw.truth, again.estimates)

    def replicate(self, rng: np.random.Generator) -> Outcome:
        """Run one replicate, and turn a numerical failure into its reason."""
        try:
            return self.refit(self.predictor.targets.draw(self.generator, rng), rng)
        except (np.linalg.LinAlgError, ValueError, FloatingPointError) as error:
            return f"{type(error).__name__}: {error}"

    def batch(self, rngs: list[np.random.Generator]) -> Iterable[Outcome]:
        """Run a replicate with each generator."""
        return map(self.replicate, rngs)


@dataclass
class Tally:
    """Running sums over the replicates that succeeded.

    Attributes
    ----------
    sums, squares, fourths : ndarray
        The sums of the prediction errors, and of those powers of them.
    estimates, errors : list of ndarray
        By replicate; the errors only if they are to be stored.
    failures : dict
        The reason for each replicate that failed.
    """

    sums: Array = field(default_factory=lambda: np.zeros(1))
    squares: Array = field(default_factory=lambda: np.zeros(1))
    fourths: Array = field(default_factory=lambda: np.zeros(1))
    estimates: list[Array] = field(default_factory=list)
    errors: list[Array] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)

    def count(self, number: int, outcome: Outcome, store: type | None) -> None:
        """Add one replicate, and keep its errors in the type `store`."""
        if isinstance(outcome, str):
            self.failures[number] = outcome
        elif not np.isfinite(outcome.errors).all():
            self.failures[number] = "an estimate is not finite"
        else:
            squares = outcome.errors**2
            self.sums = self.sums + outcome.errors
            self.squares = self.squares + squares
            self.fourths = self.fourths + squares**2
            self.estimates.append(outcome.estimates)
            if store is not None:
                self.errors.append(outcome.errors.astype(store))

    def merge(self, later: Tally) -> None:
        """Add a later batch."""
        self.sums = self.sums + later.sums
        self.squares = self.squares + later.squares
        self.fourths = self.fourths + later.fourths
        self.estimates += later.estimates
        self.errors += later.errors
        self.failures |= later.failures

    def part(self, targets: slice) -> Tally:
        """Return the sums of some of the targets."""
        errors = [row[targets] for row in self.errors]
        return replace(
            self,
            sums=self.sums[targets],
            squares=self.squares[targets],
            fourths=self.fourths[targets],
            errors=errors,
        )

    @property
    def bias(self) -> Array:
        """The mean error."""
        return self.sums / len(self.estimates)

    @property
    def mspe(self) -> Array:
        """The mean squared error."""
        return self.squares / len(self.estimates)

    @property
    def mc_error(self) -> Array:
        """The standard error of `mspe`."""
        n = len(self.estimates)
        return np.sqrt(np.maximum(self.fourths / n - self.mspe**2, 0.0) / (n - 1))


@dataclass(frozen=True)
class Run:
    """How a bootstrap is run; `store` keeps the replicates' errors, which intervals need."""

    reps: int
    seed: int
    store: bool = False
    n_jobs: int | None = None
    progress: bool | None = None


def _tally_batch(
    resampler: Resampler, store: type | None, seed: int, batch: Sequence[int]
) -> Tally:
    tally = Tally()
    outcomes = resampler.batch([replicate_rng(seed, number) for number in batch])
    for number, outcome in zip(batch, outcomes, strict=True):
        tally.count(number, outcome, store)
    return tally


def _report_failures(tally: Tally, reps: int) -> None:
    [(reason, _)] = Counter(tally.failures.values()).most_common(1)
    message = f"{len(tally.failures)} of {reps} bootstrap replicates failed (mostly: {reason})."
    if len(tally.estimates) < 2:
        raise RuntimeError(message)
    warn(f"{message} The result rests on the other {len(tally.estimates)}.")


def resample(resampler: Resampler, run: Run) -> Tally:
    """Run the replicates."""
    n_estimates = resampler.predictor.targets.size
    if run.store and run.reps * n_estimates > MAX_STORED:
        raise ValueError(
            f"Intervals for {n_estimates:,} estimates from {run.reps:,} replicates are past the "
            f"limit of {MAX_STORED:,} stored errors. Lower reps, or call mspe(), which stores none."
        )
    precision = np.float64 if run.reps * n_estimates <= _MOST_DOUBLES else np.float32
    batches = run_batches(
        partial(_tally_batch, resampler, precision if run.store else None),
        run.seed,
        range(run.reps),
        batch_size=min(resampler.batch_size, math.ceil(run.reps / _FEWEST_BATCHES)),
        n_jobs=run.n_jobs,
        progress=run.progress,
    )
    total = Tally()
    for batch in batches:
        total.merge(batch)
    if total.failures:
        _report_failures(total, run.reps)
    return total
