"""Maps that go by row numbers, and things that are no map."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import distance_matrix

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import graphics, report
from tests.cases import close

DATA, LINKS = sae.datasets.simulate_areas(40, outliers=0)
BY_ROW = {area - 1: [other - 1 for other in others] for area, others in LINKS.items()}
EDGES = pd.DataFrame([(i, j) for i in LINKS for j in LINKS[i]], columns=["from", "to"])
DISTANCES = distance_matrix(DATA[["east", "north"]], DATA[["east", "north"]])
FEWER = DATA[DATA["area"] < 40]


def spatial(neighbors, data=DATA, area="area"):
    return saf.rsfh("y ~ x", data, neighbors=neighbors, sampling_var="var", area=area)


def plain_fit(data):
    return saf.rfh("y ~ x", data, sampling_var="var", area="area").fit()


@pytest.fixture
def squares():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield geopandas.GeoDataFrame(geometry=[shapely.box(i, 0, i + 1, 1) for i in range(40)])
    pyplot.close("all")


@pytest.mark.parametrize("codes", [FEWER["area"], FEWER["area"].map("{:03d}".format)])
def test_codes_from_one_against_a_map_from_zero(codes):
    with pytest.warns(sae.DataWarning, match="0 to 39, like row numbers"):
        spatial(BY_ROW, FEWER.assign(area=codes))
    with pytest.raises(ValueError, match=r"like row numbers.*40 is not in neighbors"):
        spatial(BY_ROW)


def test_row_numbers_against_a_map_from_one():
    with pytest.warns(sae.DataWarning, match="unnamed index, 1 to 39"):
        spatial(EDGES, DATA.iloc[1:], area=None)


def test_morans_i_against_row_numbers():
    with pytest.warns(sae.DataWarning, match="row numbers"):
        sae.diagnostics.morans_i(plain_fit(FEWER), neighbors=BY_ROW)


def test_labels_that_count_alike_pass():
    from_zero = DATA.assign(area=DATA["area"] - 1)
    spatial(BY_ROW, from_zero.iloc[:-1])
    spatial(BY_ROW, DATA.iloc[1:], area=None)
    spatial(LINKS, DATA.iloc[1:-1])
    saf.rsfh(
        "y ~ x", from_zero, subset=DATA.index > 0, neighbors=BY_ROW, sampling_var="var", area="area"
    )


@pytest.mark.parametrize(
    "neighbors",
    [
        DATA[["area", "east", "north"]],
        EDGES.assign(to=EDGES["to"] % 2 + 0.5),
        DATA[["area"]].assign(region=["north", "south"] * 20),
        {area: (east, north) for area, east, north in DATA[["area", "east", "north"]].to_numpy()},
    ],
)
def test_nothing_links_two_areas(neighbors):
    with pytest.raises(ValueError, match="no map"):
        spatial(neighbors)


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (DATA[["area"]].assign(region=[2, 1] * 20), "table of regions"),
        (DATA[["area"]].assign(size=DATA["area"] * 7), "neither data nor neighbors"),
        (EDGES[EDGES["from"] < EDGES["to"]], "one direction"),
        (EDGES.assign(distance=2.0), "farthest areas count most"),
        (EDGES.assign(to=EDGES["to"].mask(EDGES.index == 9, 99)), "99, without data"),
        (EDGES.assign(**{"from": EDGES["from"].replace(7, 77)}), "77, without data"),
        (DISTANCES, "look like distances"),
        (np.round(100 * DISTANCES), "look like distances"),
    ],
)
def test_doubtful_maps(neighbors, message):
    with pytest.warns(sae.DataWarning, match=message):
        spatial(neighbors)


def test_weights_that_fall_with_distance_and_nearest_neighbors_pass():
    others = 1 - np.eye(40)
    rank = DISTANCES.argsort().argsort()
    for weights in (1 / (DISTANCES + np.eye(40)), np.exp(-DISTANCES), 1, rank <= 1, rank <= 4):
        spatial(others * weights)


def test_a_map_cut_down_to_the_rows_of_the_data_passes():
    spatial({area: LINKS[area] for area in range(1, 36)}, DATA.head(35))


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        ("counties.gal", "the map itself"),
        ({}, "is empty"),
        (EDGES.head(0), "no rows"),
        (pd.DataFrame([["area", "neighbor", "weight"], [1, 2, 1]]), "skiprows"),
    ],
)
def test_files_that_were_not_read(neighbors, message):
    with pytest.raises(ValueError, match=message):
        spatial(neighbors)


def test_a_geometry_that_goes_by_row_numbers(squares):
    results = plain_fit(FEWER)
    with pytest.warns(sae.DataWarning, match="geometry are 0 to 39, like row numbers"):
        results.plot_map(squares)
    figure = graphics.plot_map(results, squares.assign(code=range(1, 41)), area="code")
    close(figure.axes[0].collections[0].get_array(), results.predict())


def test_a_geometry_with_the_codes_in_another_column(squares):
    results = plain_fit(DATA.assign(area=DATA["area"] - 1))
    with pytest.warns(sae.DataWarning, match="column 'CODE' has them too"):
        results.plot_map(squares.assign(CODE=range(39, -1, -1)))
    results.plot_map(squares.assign(CODE=range(40), state=1, parts=[[]] * 40))


def test_the_page_repeats_the_warning(squares, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **keywords: None)
    with pytest.warns(sae.DataWarning, match="row numbers") as caught:
        report.write_html(plain_fit(FEWER), page := io.BytesIO(), geometry=squares)
    assert sum(each.category is sae.DataWarning for each in caught) == 1
    assert b"like row numbers" in page.getvalue()
