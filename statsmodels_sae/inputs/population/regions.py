"""Look up the region of each estimate in the population that it was made for."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from statsmodels_sae.inputs.columns import check_rows, per_row
from statsmodels_sae.inputs.labels import plain_index
from statsmodels_sae.inputs.population.parts import Part
from statsmodels_sae.inputs.population.source import Population


class PopulationColumns:
    """The columns of a population, which are read only if one is asked for.

    Parameters
    ----------
    population : Population, optional
        None in a prediction that was pickled, so that its file holds no census.
    areas_name : hashable
        What the estimates call their areas.
    """

    def __init__(self, population: Population | None, areas_name: Hashable = None) -> None:
        self.population = population
        self._areas_name = areas_name

    def __reduce__(self) -> tuple[type[PopulationColumns], tuple[None]]:
        return PopulationColumns, (None,)

    def __deepcopy__(self, memo: object) -> PopulationColumns:
        return self

    def by_estimate(self, name: str, index: pd.Index) -> pd.Series:
        """Return a column's value for each label of the first level of an index."""
        if self.population is None:
            raise ValueError(
                f"A prediction that was pickled has no population in which to find {name!r}. Pass "
                f"the values by area, as in `data.set_index(area)[{name!r}]`."
            )
        level = index.names[0]
        needed = [name] if level == self._areas_name else [name, level]
        pieces = [self._pairs(part, name, level) for part in self.population.source.parts(needed)]
        pairs = pd.concat(pieces).drop_duplicates()
        labels = plain_index(pairs["label"], level)
        check_rows(
            labels.duplicated(),
            labels,
            f"The population's {name!r} has several values",
            "For domains that cut through the estimates' own, pass it to get_prediction as `by=`.",
        )
        return pd.Series(pairs["value"].array, labels, name=name)

    def _pairs(self, part: Part, name: str, level: Hashable) -> pd.DataFrame:
        def column(called: Any) -> Any:
            return per_row(part.frame, called, "regions in the population").array

        labels = part.areas[part.area] if level == self._areas_name else column(level)
        pairs = pd.DataFrame({"label": labels, "value": column(name)})
        inhabited = pairs if part.counts is None else pairs[part.counts > 0]
        return inhabited.drop_duplicates()
