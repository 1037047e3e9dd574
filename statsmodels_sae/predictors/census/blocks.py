"""Work through a census a block at a time, for one fit or for all of a bootstrap's replicates.

Given the parameters and the effects, a census' units are independent. So a block needs nothing of
any other, and is loaded once for many replicates. Its random numbers come from the replicate's seed
and its own number, whichever worker it is on.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.population.cells import Cells, deal_out
from statsmodels_sae.parallel.replicates import FEWEST_BATCHES
from statsmodels_sae.parallel.store import Store
from statsmodels_sae.predictors.base import REPLICATE_FAILURES, failure_of
from statsmodels_sae.predictors.census.cells import CensusCells, KnownUnits
from statsmodels_sae.predictors.indicators.definitions import Indicator

#: A task takes a block through at most so many replicates.
_JOBS_AT_A_TIME = 25
#: A larger domain's quantiles and inequality are those of so many of its units, evenly spread.
_MOST_RANKED = 1_000_000


class Job(ABC):
    """What is to be found for the domains of any block."""

    @abstractmethod
    def values(self, cells: CensusCells, rows: Sequence[int], block: int) -> Array:
        """Return the indicators with some numbers, a row each, for the cells of a block."""


def block_rng(seed: int, block: int) -> np.random.Generator:
    """Return a block's own generator."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(block,)))


class Groups(NamedTuple):
    """What a cell has from its group, as in `Census`; and what all cells have in common.

    Attributes
    ----------
    n_sampled_clusters : int
    area_rank : ndarray of int
        By area, its place in the order in which effects are drawn.
    error_scale : ndarray
        The single one of cells that have none of their own.
    known_share : ndarray
        By observation.
    """

    area: Array
    cluster: Array | None
    domain: Array
    n_domains: int
    n_sampled_clusters: int
    area_rank: Array
    error_scale: Array
    known_share: Array

    def cells_of(self, block: Cells) -> tuple[CensusCells, Array]:
        """Number a block's domains and unsampled clusters anew; return it, and its domains."""
        starts = np.flatnonzero(np.diff(block.group, prepend=-1))
        group = block.group[starts]
        lengths = np.diff(starts, append=len(block.group))

        domains, first, domain = np.unique(self.domain[group], True, True)
        appearance = np.argsort(first)
        cluster = None
        n_clusters = 0
        if self.cluster is not None:
            with_sampled = np.append(np.arange(self.n_sampled_clusters), self.cluster[group])
            clusters, codes = np.unique(with_sampled, return_inverse=True)
            cluster = codes[self.n_sampled_clusters :].repeat(lengths)
            n_clusters = len(clusters)

        known = KnownUnits.none()
        if block.observation is not None:
            cell = np.flatnonzero(block.observation >= 0)
            observation = block.observation[cell]
            known = KnownUnits(observation, cell, self.known_share[observation])
        cells = CensusCells(
            area=self.area[group].repeat(lengths),
            area_rank=self.area_rank,
            domain=np.argsort(appearance)[domain].repeat(lengths),
            n_domains=len(domains),
            exog=block.exog.for_products(),
            numbers=block.numbers,
            counts=block.counts.astype(np.int64),
            error_scale=self.error_scale if block.error_scale is None else block.error_scale,
            persons=block.persons,
            cluster=cluster,
            n_clusters=n_clusters,
            known=known,
        )
        return cells, domains[appearance]


class _Found(NamedTuple):
    """A block's domains, their sizes within it, and each job's values or its failure."""

    domains: Array
    sizes: Array
    values: list[Array | str]


def _run_jobs(
    groups: Groups,
    jobs: Sequence[Job],
    rows: Sequence[int],
    may_fail: bool,
    block: Cells,
    which: tuple[int, slice],
) -> _Found:
    number, chosen = which
    cells, domains = groups.cells_of(block)
    values: list[Array | str] = []
    for job in jobs[chosen]:
        try:
            values.append(job.values(cells, rows, number))
        except REPLICATE_FAILURES as error:
            if not may_fail:
                raise
            values.append(failure_of(error))
    return _Found(domains, cells.sizes, values)


def _thinned(block_of_group: Array, share: Array, block: Cells, _: None) -> dict[int, Cells]:
    """Keep evenly spaced units, a given `share` of each group, and deal them out."""
    own_share = share[block.group]
    if (own_share < 1).any():
        kept = np.diff(np.floor(np.cumsum(block.counts * own_share) + 0.5), prepend=0)
        counts = np.where(own_share < 1, kept, block.counts)
        block = replace(block, counts=counts).take(np.flatnonzero(counts))
    return block.by_block(block_of_group)


class Pass(NamedTuple):
    """How some jobs are run.

    Attributes
    ----------
    of_replicates : bool
        Whether they go to joblib's workers, and one that fails does not stop the others.
    rough : bool
        Whether even a user's function may get only a part of a very large domain.
    """

    progress: bool | None = False
    n_jobs: int | None = None
    of_replicates: bool = False
    rough: bool = False


class Outcomes(NamedTuple):
    """Values by job, indicator and domain; and by job the reason for any failure."""

    values: Array
    failures: dict[int, str]


@dataclass(frozen=True, eq=False)
class Blocks:
    """The cells of a census.

    Attributes
    ----------
    rows : ndarray
        `Census.rows`.
    counts, persons : ndarray
        The units of each group, and what they count for.
    """

    store: Store[Cells]
    groups: Groups
    rows: Array
    counts: Array
    persons: Array
    _regrouped: dict[bytes, Blocks] = field(default_factory=dict, init=False)

    def in_domains(self, domain: Array) -> Blocks:
        """Return the same blocks with other domains for their groups."""
        return replace(self, groups=self.groups._replace(domain=domain, n_domains=domain.max() + 1))

    def with_whole_domains(self, most_units: float) -> Blocks:
        """Return blocks of which none cuts a domain, nor has more than so many of its units."""
        groups = self.groups
        sizes = np.bincount(groups.domain, self.counts)
        rows = np.bincount(groups.domain, self.rows)
        share = np.where(rows > most_units, np.minimum(most_units / sizes, 1.0), 1.0)

        now = deal_out(np.bincount(groups.area, self.rows), groups.area_rank)[groups.area]
        block_of_domain = np.empty(groups.n_domains, dtype=np.intp)
        block_of_domain[groups.domain] = now
        are_whole = (block_of_domain[groups.domain] == now).all()
        if are_whole and (share == 1).all():
            return self
        if not are_whole:
            block_of_domain = deal_out(rows * share, np.arange(groups.n_domains))
        if (key := share.tobytes()) not in self._regrouped:
            split = partial(_thinned, block_of_domain[groups.domain], share[groups.domain])
            store = self.store.regrouped(split, [None] * len(self.store), Cells.stacked)
            self._regrouped[key] = replace(self, store=store)
        return self._regrouped[key]

    def in_memory(self) -> CensusCells:
        """Return all cells at once."""
        cells, _ = self.groups.cells_of(Cells.stacked(list(self.store.each(lambda block: block))))
        return cells

    def evaluate(
        self,
        jobs: Sequence[Job],
        indicators: Sequence[Indicator],
        run: Pass,
    ) -> Outcomes:
        """Return what each job finds for its `indicators`."""
        rows_of = defaultdict(list)
        for j, indicator in enumerate(indicators):
            rows_of[self._for(indicator, run.rough)].append(j)
        values = np.empty((len(jobs), len(indicators), self.groups.n_domains))
        failures: dict[int, str] = {}
        for blocks, rows in rows_of.items():
            are_means = np.array(
                [indicators[j].additive and not indicators[j].is_total for j in rows]
            )
            values[:, rows], failed = blocks.added_up(jobs, rows, are_means, run)
            failures |= failed
        return Outcomes(values, failures)

    def _for(self, indicator: Indicator, rough: bool) -> Blocks:
        """Return the blocks for an indicator. Only an additive one's domains may span several."""
        if indicator.additive:
            return self
        # A user's function may be a sum, or a maximum.
        return self.with_whole_domains(_MOST_RANKED if indicator.is_ranked or rough else np.inf)

    def added_up(
        self, jobs: Sequence[Job], rows: Sequence[int], are_means: Array, run: Pass
    ) -> Outcomes:
        """Run the jobs for some rows on these very blocks; `are_means` marks those that average."""
        n_blocks = len(self.store)
        step = min(math.ceil(len(jobs) * n_blocks / FEWEST_BATCHES), _JOBS_AT_A_TIME)
        batches = [slice(j, j + step) for j in range(0, len(jobs), step)]
        calls = [(block, (block, batch)) for block in range(n_blocks) for batch in batches]
        task = partial(_run_jobs, self.groups, jobs, rows, run.of_replicates)
        if run.of_replicates:
            found = self.store.share_out(task, calls, run.progress, run.n_jobs)
        else:
            found = self.store.run(task, calls, run.progress if n_blocks > 1 else False)

        sizes = np.bincount(self.groups.domain, self.persons)
        totals = np.zeros((len(jobs), len(rows), len(sizes)))
        failures = {}
        for (_, (_, batch)), own in zip(calls, found, strict=True):
            shares = np.where(are_means[:, None], own.sizes / sizes[own.domains], 1.0)
            for j, values in enumerate(own.values, batch.start):
                if isinstance(values, str):
                    failures[j] = values
                else:
                    totals[j][:, own.domains] += shares * values
        return Outcomes(totals, failures)
