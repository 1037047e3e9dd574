"""The replicates of a parametric bootstrap of any fit and predictor, and their running sums."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import warn
from statsmodels_sae.fits.base import Fit, Start
from statsmodels_sae.parallel.replicates import FEWEST_BATCHES, replicate_rng, run_batches
from statsmodels_sae.predictors.base import (
    REPLICATE_FAILURES,
    Draw,
    DrawErrors,
    Predictor,
    failure_of,
)

#: The most errors, replicates times estimates, that are stored for intervals.
MAX_STORED = 250_000_000
#: Beyond this many they are stored in single precision.
_MOST_DOUBLES = 20_000_000
#: A replicate that waits for a census holds some ten numbers for each sampled response, and every
#: worker gets them. So the blocks are passed again for each so many responses of all replicates.
_WAITING_RESPONSES = 800_000


class Replicate(NamedTuple):
    """A replicate's prediction errors, and its coefficients and variance parameters.

    `pending` is that of `DrawErrors`.
    """

    errors: Array
    estimates: Array
    pending: Any = None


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
        errors = self.predictor.errors(again, draw, rng)
        return Replicate(errors.values, again.estimates, errors.pending)

    def replicate(self, rng: np.random.Generator) -> Outcome:
        """Run one replicate, and turn a numerical failure into its reason."""
        try:
            return self.refit(self.predictor.targets.draw(self.generator, rng), rng)
        except REPLICATE_FAILURES as error:
            return failure_of(error)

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
    waiting : dict
        The replicates that are not counted yet, since they need a census.
    """

    sums: Array = field(default_factory=lambda: np.zeros(1))
    squares: Array = field(default_factory=lambda: np.zeros(1))
    fourths: Array = field(default_factory=lambda: np.zeros(1))
    estimates: list[Array] = field(default_factory=list)
    errors: list[Array] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    waiting: dict[int, Replicate] = field(default_factory=dict)

    def count(self, number: int, outcome: Outcome, store: type | None) -> None:
        """Add one replicate, and keep its errors in the type `store`."""
        if isinstance(outcome, str):
            self.failures[number] = outcome
        elif outcome.pending is not None:
            self.waiting[number] = outcome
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
        self.waiting |= later.waiting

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


def _count_waiting(tally: Tally, predictor: Predictor, store: type | None, run: Run) -> None:
    """Pass the census once, for all replicates that wait for it."""
    waiting, tally.waiting = tally.waiting, {}
    so_far = [DrawErrors(replicate.errors, replicate.pending) for replicate in waiting.values()]
    found = predictor.finished(so_far, run.n_jobs, run.progress)
    for (number, replicate), errors in zip(waiting.items(), found, strict=True):
        outcome = errors if isinstance(errors, str) else Replicate(errors, replicate.estimates)
        tally.count(number, outcome, store)
    tally.failures = dict(sorted(tally.failures.items()))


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
    store = precision if run.store else None
    at_a_time = run.reps
    if resampler.predictor.needs_census:
        at_a_time = max(_WAITING_RESPONSES // len(resampler.fit.area), FEWEST_BATCHES)

    total = Tally()
    for first in range(0, run.reps, at_a_time):
        replicates = range(run.reps)[first : first + at_a_time]
        batches = run_batches(
            partial(_tally_batch, resampler, store),
            run.seed,
            replicates,
            batch_size=min(resampler.batch_size, math.ceil(len(replicates) / FEWEST_BATCHES)),
            n_jobs=run.n_jobs,
            progress=run.progress,
        )
        for batch in batches:
            total.merge(batch)
        if total.waiting:
            _count_waiting(total, resampler.predictor, store, run)
    if total.failures:
        _report_failures(total, run.reps)
    return total
