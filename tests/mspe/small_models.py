"""Small area-level models with gaps and outliers, beside their dense versions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense

NAMES = ["rfh", "rsfh", "rtfh", "rstfh"]


@dataclass(frozen=True)
class SmallModel:
    """`oracle` is the model of the sampled rows, and `z` maps its effects to all rows."""

    name: str
    data: pd.DataFrame
    keywords: dict
    oracle: dense.Dense
    z: np.ndarray

    def build(self, formula="y ~ x", data=None, **keywords):
        data = self.data if data is None else data
        return getattr(saf, self.name)(formula, data, **self.keywords, **keywords)


def small_model(name):
    """Return a model in which every eleventh row and the fourth area are unsampled."""
    keywords = {"sampling_var": "var", "area": "area"}
    time = weights = None
    if name in ("rtfh", "rstfh"):
        data, neighbors = sae.datasets.simulate_panel(20, 4)
        time = data["year"].to_numpy()
        keywords["time"] = "year"
    else:
        data, neighbors = sae.datasets.simulate_areas(48)
    if name in ("rsfh", "rstfh"):
        weights = dense.row_standardised(neighbors, list(neighbors))
        keywords["neighbors"] = neighbors
    data.loc[(data["area"] == 4) | (data.index % 11 == 7), ["y", "var"]] = np.nan
    area = data["area"].to_numpy() - 1
    oracle, z = dense.area_level(area, data["var"].to_numpy(), len(neighbors), time, weights)
    return SmallModel(name, data, keywords, oracle, z)
