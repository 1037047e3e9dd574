"""Plots show the figures that they claim to."""

import inspect

import numpy as np
import pytest

from statsmodels_sae import graphics
from tests.cases import close
from tests.zoo import ZOO, fitted, names

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.mark.parametrize("name", names())
def test_every_plot_of_every_model(name):
    results, target = fitted(name), ZOO[name].target()
    options = {} if ZOO[name].area_level else {"mspe": "bootstrap", "reps": 2, "rng": 0}
    table = results.get_prediction(*target, **options).summary_frame()
    figure, axes = plt.subplots(1, 7)
    assert results.plot_estimates(*target, ax=axes[0], **options) is figure
    close(axes[0].lines[1].get_ydata(), np.sort(table["estimate"]))
    assert results.plot_bland_altman(*target, ax=axes[1], **options) is figure
    close(axes[1].lines[0].get_ydata(), table["direct"] - table["estimate"])
    assert results.plot_cv(*target, ax=axes[2], **options) is figure
    close(np.sort(axes[2].lines[1].get_ydata()), np.sort(100 * table["cv"]))
    assert results.plot_weights(ax=axes[3]) is figure
    close(axes[3].lines[0].get_ydata(), results.weights)
    assert results.plot_convergence(ax=axes[4]) is figure
    assert len(axes[4].lines[0].get_ydata()) == results.fit_history["iteration"] + 1
    assert results.plot_qq(ax=axes[5]) is results.plot_qq("effects", ax=axes[6]) is figure
    assert len(axes[5].lines[1].get_ydata()) == results.nobs


@pytest.mark.parametrize("name", graphics.__all__)
def test_a_method_hands_on_every_keyword_of_its_function(name, monkeypatch):
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    method = getattr(fitted("rfh"), name)
    assert defaults(method) == defaults(getattr(graphics, name))
    given = {keyword: object() for keyword in defaults(method)}
    monkeypatch.setattr(graphics, name, lambda *args, **keywords: keywords)
    required = [None] if "map" in name or name == "plot_term" else []
    assert method(*required, **given) == given


def test_labels_are_not_read_as_mathematics():
    data = ZOO["rfh"].data().head(12)
    figure = (
        ZOO["rfh"].fit(data.assign(id=data["id"].map(r"$\nonsense{}$".format))).plot_estimates()
    )
    figure.canvas.draw()
    assert len(figure.axes[0].get_xticklabels()) == 12


def test_a_map_is_matched_by_label():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    labels = np.arange(30, 0, -1)
    squares = geopandas.GeoDataFrame(
        {"id": labels.astype(str)}, geometry=[shapely.box(i, 0, i + 1, 1) for i in labels]
    )
    figure = fitted("rtfh").plot_map(squares, period=2016)
    close(
        figure.axes[0].collections[0].get_array(),
        fitted("rtfh").predict().xs(2016, level=1)[labels],
    )
    with pytest.raises(ValueError, match="not in the geometry"):
        graphics.plot_map(fitted("rfh"), squares)
