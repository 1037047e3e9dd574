"""The plots of the page: which there are, and that they withhold what its tables do."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from statsmodels_sae import report
from tests.cases import close
from tests.graphics.looking import hatched, legend_of, squares, texts
from tests.report.reading import Page, page_of
from tests.zoo import ZOO, fitted

IDS = np.arange(1, 61)
REGIONS = pd.Series(np.where(IDS <= 20, "south", "north"), pd.Index(IDS, name="id"), name="region")


@pytest.fixture
def plots_of(monkeypatch):
    """Return a function that writes a report, and gives its figures by their descriptions."""
    pytest.importorskip("matplotlib")
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda own, *_, **__: figures.append(own)
    )

    def write(results, **options):
        figures.clear()
        report.write_html(results, file := io.BytesIO(), **options)
        return dict(zip(Page(file.getvalue()).pictures, figures, strict=True))

    return write


def numbers_in(figures):
    """Return every coordinate and coloured value of some figures."""
    found = []
    for ax in (ax for figure in figures for ax in figure.axes):
        found += [np.asarray(line.get_xydata()).ravel() for line in ax.lines]
        for collection in ax.collections:
            found += [path.vertices.ravel() for path in collection.get_paths()]
            if collection.get_array() is not None:
                found.append(np.ravel(collection.get_array()))
    return np.concatenate(found)


def appear(values, numbers):
    return np.isclose(np.ravel(values)[:, None], numbers, rtol=1e-9, atol=0).any(axis=1)


@cache
def thin_survey():
    """Return a fit to a survey whose first area has one unit."""
    data = ZOO["rbhf"].data()
    sample = data[(data["id"] > 1) | ~data["id"].duplicated()]
    results = ZOO["rbhf"].fit(sample)
    return sample, results, results.get_prediction(*ZOO["rbhf"].target())


def test_plots_have_the_tables_name_unit_and_scale(plots_of):
    results = fitted("logit_bhf")
    rates = results.get_prediction(*ZOO["logit_bhf"].target())
    names = {area: f"T{area}" for area in IDS}
    options = {"label": "Poverty", "unit": "people", "per": 1_000, "names": names}
    plots = plots_of(results, prediction=rates, geometry=squares(IDS), **options)
    assert list(plots) == [
        "Poverty (per 1,000 people), by id",
        "Poverty (per 1,000 people), with 95% intervals",
        "Coefficients of variation: Poverty (per 1,000 people)",
        "Normal Q-Q plot of the effects",
        "Influence by area",
    ]
    of_map, of_estimates, *_, of_influence = (figure.axes[0] for figure in plots.values())
    close(of_map.collections[0].get_array(), 1_000 * rates.estimate)
    worst = np.flatnonzero(np.sqrt(rates.mspe) / rates.estimate > 1 / 3)
    assert hatched(of_map, "////") == worst.tolist()
    assert legend_of(of_map) == ["Flagged 'suppress'", "No estimate"]
    towns = {f"T{area}" for area in rates.estimate.index}
    assert set(texts(of_map.texts)) == set(texts(of_estimates.get_xticklabels())) == towns
    assert set(texts(of_influence.get_yticklabels())) == towns


def test_no_plot_has_a_withheld_figure(plots_of):
    results = fitted("rtfh")
    table = results.get_prediction().summary_frame()
    limit = table["cv"].median()
    options = {"thresholds": [limit / 2, limit], "withhold": True, "min_sample": 1}
    plots = plots_of(results, geometry=squares(IDS), **options)
    numbers = numbers_in(plots.values())
    figures = table[["estimate", "lower", "upper", "direct"]].assign(cv=100 * table["cv"])
    withheld = table["cv"] > limit
    latest = table.index.get_level_values("year") == table.index.levels[1].max()
    assert not appear(figures[withheld], numbers).any()
    assert appear(figures[~withheld & latest], numbers).all()
    assert appear(figures.loc[~withheld, "estimate"], numbers).all()

    sheet = plots["Y, in each period"]
    assert hatched(sheet.axes[-2], "xxxx") == np.flatnonzero(withheld[latest]).tolist()
    assert texts(sheet.legends[0].get_texts()) == ["Withheld", "No estimate"]
    single = next(iter(plots.values()))
    close(*(figure.axes[0].collections[0].norm.boundaries for figure in (single, sheet)))


def test_no_plot_has_a_single_units_value_unasked(plots_of):
    sample, results, prediction = thin_survey()
    scores = results.resid / np.sqrt(results.variance_params["unit_var"])
    secrets = [sample["y"].iloc[0], *scores, *results.weights[results.weights < 1]]
    guarded = plots_of(results, prediction=prediction)
    assert "Density of the residuals" in guarded
    assert not appear(secrets, numbers_in(guarded.values())).any()
    everything = plots_of(results, prediction=prediction, min_sample=1)
    assert appear(secrets, numbers_in(everything.values())).all()


def test_area_names_the_geometrys_column_and_other_levels_get_maps(plots_of):
    results = fitted("rfh")
    areas = results.get_prediction()
    regions = areas.aggregate(REGIONS.iloc[::-1])
    geometry = squares(IDS[::-1], "code", region=REGIONS.to_numpy()[::-1])
    levels = [areas, regions, areas.aggregate(REGIONS.rename("half")), areas.aggregate()]
    plots = plots_of(results, prediction=levels, geometry=geometry, area="code")
    assert [name for name in plots if ", by " in name] == ["Y, by id", "Y, by region"]
    close(plots["Y, by id"].axes[0].collections[0].get_array(), areas.estimate.iloc[::-1])
    by_region = areas.estimate.groupby(REGIONS).mean()
    close(plots["Y, by region"].axes[0].collections[0].get_array(), by_region[["north", "south"]])


def test_a_geometry_that_does_not_match_is_reported(plots_of):
    results = fitted("rfh")
    with pytest.raises(ValueError, match="no column 'kode'"):
        plots_of(results, geometry=squares(IDS), area="kode")
    with pytest.raises(ValueError, match="needs `geometry=`"):
        plots_of(results, area="id")
    regions = results.get_prediction().aggregate(REGIONS)
    with pytest.warns(sae.DataWarning, match="no map by region"):
        plots_of(results, prediction=regions, geometry=squares(IDS, region="north"))


def test_changes_get_no_plot_of_cvs_and_a_classical_fit_none_of_weights(plots_of):
    results = ZOO["rtfh"].build().fit("reml")
    year = ZOO["rtfh"].data()["year"].max()
    assert list(plots_of(results, prediction=results.get_prediction().change(), min_sample=1)) == [
        "Y: change over time",
        f"Y: change, {year}, with 95% intervals",
        "Density of the residuals",
        "Normal Q-Q plot of the residuals",
        "Normal Q-Q plot of the effects",
        "Influence by area: the largest 20 of 30",
    ]


def test_rows_that_repeat_get_neither_lines_nor_a_map(plots_of):
    results = fitted("rtfh")
    data = ZOO["rtfh"].data()
    twice = results.get_prediction(pd.concat([data, data.assign(x1=0)], ignore_index=True))
    with pytest.warns(sae.DataWarning, match="areas repeat"):
        plots = plots_of(results, prediction=twice, geometry=squares(IDS))
    assert [name for name in plots if name.startswith("Y")] == ["Y, 2020, with 95% intervals"]


def test_a_transform_gets_its_profile(plots_of):
    data = ZOO["rbhf"].data()
    results = ZOO["rbhf"].fit(data.assign(y=np.exp(data["y"] / 10)), transform="log")
    prediction = results.get_prediction(*ZOO["rbhf"].target(), mspe="bootstrap", reps=2)
    assert "Profile likelihood of the transform's power" in plots_of(results, prediction=prediction)


def test_a_page_with_maps_is_the_same_on_every_run_and_opens_no_window():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    before = pyplot.get_fignums()
    results = fitted("median_logit")
    prediction = results.get_prediction(*ZOO["median_logit"].target(), mspe="bootstrap", reps=2)
    options = {"prediction": prediction, "geometry": squares(IDS), "label": "$ or $"}
    first, second = (page_of(results, **options) for _ in range(2))
    assert first.content == second.content
    assert first.pictures[0] == "$ or $ (%), by id"
    assert pyplot.get_fignums() == before


def test_the_fits_plots_do_not_name_an_area_whose_sample_is_too_small(plots_of):
    data = ZOO["rfh"].data()
    data.loc[data["id"].isin([41, 42]), "y"] += 40
    sizes = pd.Series(np.where(IDS == 41, 2, 10), IDS)
    names = {i: f"Vale {i}" for i in IDS}
    plots = plots_of(ZOO["rfh"].fit(data), sample_size=sizes, names=names)
    for title in ("Robustness weights (1 withheld)", "Influence by area: the largest 20 of 60"):
        ax = plots[title].axes[0]
        written = {text.get_text() for text in [*ax.texts, *ax.get_yticklabels()]}
        assert "Vale 42" in written and "Vale 41" not in written
