"""What a population shows of itself: counts and the names of columns, but no row."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.display import Card
from statsmodels_sae.wording import in_full, listing

_LISTED_COLUMNS = 12


@dataclass
class Tally:
    """The counts of a population's rows, as they are read."""

    n_rows: int = 0
    n_units: float = 0.0
    areas: set[Hashable] = field(default_factory=set)
    columns: list[Hashable] = field(default_factory=list)

    def add(self, frame: pd.DataFrame, areas: pd.Index, counts: Array | None) -> None:
        """Count some more rows, each of one unit unless it has a count."""
        self.n_rows += len(frame)
        self.n_units += len(frame) if counts is None else float(counts.sum())
        self.areas.update(areas.tolist())
        self.columns = frame.columns.tolist()


def population_card(is_census: bool, tally: Tally | None, given: dict[str, object]) -> Card:
    """Describe a population from its tally, if it has been read, and its keywords."""
    facts = []
    if tally is None:
        facts.append(("Rows", "read in chunks, for each prediction"))
    else:
        facts.append(("Areas", f"{len(tally.areas):,}"))
        if is_census or given["size"] is not None:
            facts.append(("Units", in_full(tally.n_units)))
        if is_census and tally.n_rows != tally.n_units:
            facts.append(("Rows", f"{tally.n_rows:,}"))
        facts.append(("Columns", listing(tally.columns, _LISTED_COLUMNS)))
    roles = [
        f"{keyword}={value!r}" if isinstance(value, str) else f"{keyword} as an array"
        for keyword, value in given.items()
        if value is not None
    ]
    if roles:
        facts.append(("Given", ", ".join(roles)))
    return Card(f"Population of {'units' if is_census else 'area means'}", facts)
