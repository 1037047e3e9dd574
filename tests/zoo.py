"""Every model on a small data set, behind one interface, for the tests that concern them all."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

import statsmodels_sae as sae
from tests.cases import read


@dataclass(frozen=True)
class Specimen:
    model: type
    source: str
    keywords: dict = field(default_factory=dict)
    response: str = "y"
    map_source: str | None = None

    @property
    def area_level(self):
        return "sampling_var" in self.keywords

    @property
    def binary(self):
        return self.response == "poor"

    def data(self):
        return _data(self.source).copy()

    def neighbors(self):
        return read(self.map_source)

    def build(self, data=None, terms="x1 + x2", response=None, **keywords):
        own = (
            {"area": "id"}
            | self.keywords
            | ({"neighbors": self.neighbors()} if self.map_source else {})
        )
        formula = f"{response or self.response} ~ {terms}"
        return self.model.from_formula(
            formula, self.data() if data is None else data, **own | keywords
        )

    def fit(self, data=None, terms="x1 + x2", **keywords):
        return self.build(data, terms, **keywords).fit()

    def target(self, data=None, area="id"):
        """Return the arguments that `predict` takes first."""
        if self.area_level:
            return ()
        census = self.data() if data is None else data
        return (sae.Population.from_units(census, area=area, counts=np.full(len(census), 5)),)


@cache
def _data(source):
    data = read(source)
    data = data[data["id"] <= 20] if source == "survey" else data
    return data.assign(
        g=np.array(["a", "b", "c"])[np.arange(len(data)) % 3], k=np.arange(len(data)) % 2
    )


_DIRECT, _PANEL = {"sampling_var": "var"}, {"sampling_var": "var", "time": "year"}
ZOO = {
    "rfh": Specimen(sae.RobustFayHerriot, "areas", _DIRECT),
    "rsfh": Specimen(sae.RobustSpatialFH, "areas", _DIRECT, map_source="areas_neighbors"),
    "rtfh": Specimen(sae.RobustTemporalFH, "panel", _PANEL),
    "rstfh": Specimen(sae.RobustSTFH, "panel", _PANEL, map_source="panel_neighbors"),
    "rbhf": Specimen(sae.RobustBHF, "survey"),
    "slopes_bhf": Specimen(sae.RandomSlopesBHF, "survey", {"re_formula": "~ x1"}),
    "mquantile": Specimen(sae.MQuantile, "survey"),
    "logit_bhf": Specimen(sae.LogitBHF, "survey", response="poor"),
    "median_logit": Specimen(sae.MedianLogit, "survey", response="poor"),
}


@cache
def fitted(name):
    return ZOO[name].fit()


def names(wanted=lambda specimen: True):
    return [name for name, specimen in ZOO.items() if wanted(specimen)]
