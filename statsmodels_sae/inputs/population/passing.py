"""The one pass over a population's rows: in this process, or on the workers of a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from statsmodels_sae.inputs.population.cells import Cells
from statsmodels_sae.inputs.population.parts import NO_ROWS, Part, Source
from statsmodels_sae.inputs.population.reading import PartReader, PartSummary
from statsmodels_sae.inputs.population.stored import DaskFrame
from statsmodels_sae.inputs.population.tallying import Tallies
from statsmodels_sae.parallel.progress import progress_bar
from statsmodels_sae.parallel.replicates import dask_client
from statsmodels_sae.parallel.store import Store

#: So many bytes of cells stay in memory, unless the census is in memory itself.
ROOM = 128_000_000


class Parts(NamedTuple):
    """The sums of all parts, and their cells if those were kept."""

    tallies: Tallies
    store: Store[Cells] | None


def _read_portion(
    parts_of: Callable[[Any], Iterator[Part]], reader: PartReader, keep: bool, portion: Any
) -> list[tuple[PartSummary, Any]]:
    return [(summary, cells if keep else None) for summary, cells in map(reader, parts_of(portion))]


def read_parts(
    source: Source, reader: PartReader, most_kept: float, progress: bool | None
) -> Parts:
    """Read all parts. Their cells are kept if there are no more than `most_kept` rows."""
    stored = source.stored
    cluster = None if stored is None else dask_client(by_default=isinstance(stored, DaskFrame))
    n_rows = 0
    store: Store[Cells] | None = None

    def here() -> Iterator[PartSummary]:
        for summary, cells in map(reader, source.parts(*reader.columns())):
            yield summary
            if store is not None:
                store.append(cells)

    if cluster is not None:
        from statsmodels_sae.parallel.cluster_store import ClusterStore

        on_cluster: ClusterStore[Cells] = ClusterStore(*cluster)
        store = on_cluster
        task = partial(_read_portion, source.parts_of, reader, most_kept > 0)
        summaries = on_cluster.read(task, source.portions(*reader.columns()))
    else:
        store = Store(float("inf") if source.is_in_memory else ROOM) if most_kept else None
        summaries = here()

    tallies = None
    with progress_bar(False if source.is_in_memory else progress, None, "row") as bar:
        for summary in summaries:
            tallies = tallies or Tallies(summary)
            tallies.add(summary)
            count = int(summary.pieces.sums["rows"].sum())
            n_rows += count
            if n_rows > most_kept:
                store = None
            if bar is not None:
                bar.update(count)
    if tallies is None:
        raise ValueError(NO_ROWS)
    return Parts(tallies, store)
