"""A map that is given as the areas' shapes."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.ordinary import reloaded

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

#: Five by five squares, and one far away.
CORNERS = {f"c{x}{y}": (x, y) for x in range(5) for y in range(5)} | {"isle": (9, 9)}
QUEEN = {
    a: [b for b, q in CORNERS.items() if np.abs(np.subtract(p, q)).max() == 1]
    for a, p in CORNERS.items()
}
SHAPES = geopandas.GeoDataFrame(
    {"county": list(CORNERS)},
    geometry=[shapely.box(x, y, x + 1, y + 1) for x, y in CORNERS.values()],
)
DATA = pd.DataFrame({"county": list(CORNERS), "var": 0.5})
DATA["y"] = np.sum(list(CORNERS.values()), axis=1) / 3 + np.random.default_rng(0).normal(size=26)


def fit(neighbors):
    return saf.rsfh("y ~ 1", DATA, sampling_var="var", area="county", neighbors=neighbors).fit()


def test_shapes_that_touch_are_neighbours():
    shuffled = SHAPES.sample(frac=1, random_state=0)
    in_two_rows = pd.concat([SHAPES, SHAPES[:3]])
    by_index = shuffled.set_index("county")
    for shapes in (shuffled, in_two_rows, by_index, by_index.geometry):
        close(fit(shapes).predict(), fit(QUEEN).predict(), 1e-8)


def test_the_summary_names_the_islands():
    results = fit(SHAPES)
    results.remove_data()
    assert "'isle' are islands" in reloaded(results).summary().as_text()
    assert "island" not in fit(QUEEN | {"isle": ["c44"]}).summary().as_text()


def test_refusals():
    with pytest.raises(ValueError, match="no polygon"):
        fit(SHAPES.set_geometry(SHAPES.centroid))
    with pytest.raises(ValueError, match="not in neighbors"):
        fit(SHAPES.rename(columns={"county": "name"}))
