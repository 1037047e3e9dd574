"""Maps: their titles, classes, hatching and names."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from statsmodels_sae import graphics
from tests.cases import close
from tests.graphics.looking import hatched, legend_of, looks, pixels, squares, texts
from tests.zoo import ZOO, fitted

IDS = np.arange(1, 31)
UNRELIABLE = "////"
SUPPRESSED = "xxxx"


def by_id(values):
    return pd.Series(values, pd.Index(IDS[: len(values)], name="id"), dtype=float)


def limits_of(ax):
    return ax.collections[0].norm.boundaries


def drawn(values, **options):
    return graphics.plot_map(values, squares(IDS), **{"names": False} | options).axes[0]


@cache
def rates():
    return fitted("logit_bhf").get_prediction(*ZOO["logit_bhf"].target())


def test_a_map_is_titled_by_its_indicator_and_shows_shares_in_percent():
    ax, key = drawn(rates()).figure.axes
    assert ax.get_title() == "Rate of poor"
    written = texts(key.get_xticklabels())
    assert all(text.endswith("%") for text in written)
    close([float(text[:-1]) for text in written], 100 * limits_of(ax))
    assert drawn(rates(), column="cv").get_title() == "Rate of poor: coefficient of variation"
    assert drawn(rates(), label="Poverty", column="lower").get_title() == "Poverty"
    assert drawn(rates(), label="Poverty", title="Map 1").get_title() == "Map 1"


def test_outliers_do_not_flatten_the_classes():
    colours = looks(drawn(by_id([*range(28), 1e6, 1e9])), 30)
    assert all(len(own) == 1 for own in colours)
    sizes = [colours.count(own) for own in set(colours)]
    assert len(sizes) == 6 and set(sizes) <= {4, 5, 6}  # rounding a limit may move one area
    brightness = [sum(min(own)) for own in colours]
    assert brightness == sorted(brightness, reverse=True)


def test_a_mass_of_zeros_leaves_classes_for_the_rest():
    assert len(set(looks(drawn(by_id([0] * 25 + [1, 2, 3, 4, 5])), 30))) == 6


@pytest.mark.parametrize("values", [[0.0] * 3, [0.35] * 3, [0.35, 0.4, 0.41], [1e-12, 3e-12, -1]])
def test_the_classes_hold_every_figure(values):
    ax = drawn(by_id(values))
    limits = limits_of(ax)
    assert limits[0] <= min(values) and max(values) <= limits[-1]
    assert (np.diff(limits) > 0).all()
    assert len(set(looks(ax, 3))) == len(set(values))


def test_given_limits_are_kept_and_extended():
    assert limits_of(drawn(by_id(range(30)), classes=[0, 10, 20])).tolist() == [0, 10, 20, 29]


def test_changes_are_blue_below_zero_and_red_above():
    change = fitted("rtfh").get_prediction().change()
    ax = drawn(change, period=2016)
    close(limits_of(ax), -limits_of(ax)[::-1])
    is_red = [red > blue for [(red, _, blue)] in looks(ax, 30)]
    assert is_red == (change.estimate.xs(2016, level=1) > 0).tolist()


def test_suppressed_unreliable_and_missing_areas_all_look_different():
    values = by_id([np.nan, *range(1, 29)])
    ax = drawn(values, suppressed=[3, 4], unreliable=[4, 5, 29])
    assert hatched(ax, SUPPRESSED) == [2, 3]
    assert hatched(ax, UNRELIABLE) == [4, 28]
    assert legend_of(ax) == ["Unreliable", "Suppressed", "No estimate"]
    colours = looks(ax, 30)
    assert colours[0] == colours[29] and colours[0] not in colours[1:29]
    assert colours[1] < colours[4] and colours[27] < colours[28]  # its colour, and hatching
    assert all(red == green == blue for red, green, blue in colours[2])
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert legend_of(drawn(by_id(range(30)))) == []


def test_a_prediction_has_its_worst_flag_hatched():
    prediction = rates()
    worst = np.flatnonzero(np.sqrt(prediction.mspe) / prediction.estimate > 1 / 3).tolist()
    assert 0 < len(worst) < 20
    assert hatched(drawn(prediction), UNRELIABLE) == worst
    assert hatched(drawn(prediction, unreliable=False), UNRELIABLE) == []
    flags = sae.diagnostics.release_flags(prediction)
    marks = flags == "suppress"
    for given in (True, flags, marks.iloc[::-1], marks.to_dict(), marks.to_numpy(), IDS[worst]):
        assert hatched(drawn(prediction, suppressed=given), SUPPRESSED) == worst


def test_a_map_with_nothing_to_show_is_all_hatched():
    assert hatched(drawn(by_id(range(30)), suppressed=IDS), SUPPRESSED) == list(range(30))


def test_names_are_written_where_they_fit():
    towns = ["Ely", "Old Ash", "W" * 30, None, *"abcdefghijklmnopqrstuvwxyz"]
    geometry = squares(IDS, town=towns)
    for names in ("town", geometry.set_index("id")["town"].iloc[::-1]):
        ax = graphics.plot_map(by_id(range(4)), geometry, names=names).axes[0]
        written = {" ".join(text.get_text().split()): text.get_position() for text in ax.texts}
        assert written == {"Ely": (0.5, 0.5), "Old Ash": (1.5, 0.5), "4": (3.5, 0.5)}


def test_shapes_with_one_label_are_joined_and_holes_stay_open():
    ring = [0, 1, 2, 10, 12, 20, 21, 22]
    geometry = squares(np.where(np.isin(np.arange(30), ring), "ring", "rest"), "region")
    values = pd.Series([1.0, 2.0], pd.Index(["rest", "ring"], name="region"))
    geometry = geometry.sort_values("region")  # so that the ring is drawn last
    ax = graphics.plot_map(values, geometry, names=False).axes[0]
    colours = looks(ax, 30)
    assert [i for i, own in enumerate(colours) if own == colours[0]] == ring
    assert len(ax.collections[0].get_paths()) == 2


def test_points_and_missing_shapes_can_be_mapped():
    geometry = squares(IDS)
    geometry["geometry"] = [None, *geometry.centroid[1:]]
    ax = graphics.plot_map(by_id(range(30)), geometry).axes[0]
    paths = ax.collections[0].get_paths()
    assert len(paths[0].vertices) == 0 and paths[1].contains_point((1.5, 0.5))


def test_the_maps_of_a_panel_share_their_classes():
    index = pd.MultiIndex.from_product([IDS, ["10", "9"]], names=["id", "wave"])
    values = pd.Series(np.column_stack([IDS + 30.0, IDS]).ravel(), index, name="Rent")
    figure = graphics.plot_period_maps(values, squares(IDS), suppressed=[(1, "10")])
    first, second, _ = figure.axes
    assert [first.get_title(), second.get_title()] == ["wave 9", "wave 10"]
    assert texts(figure.texts) == ["Rent"]
    close(first.collections[0].get_array(), IDS)
    assert not set(looks(first, 30)[:-1]) & set(looks(second, 30))
    assert (hatched(first, SUPPRESSED), hatched(second, SUPPRESSED)) == ([], [0])
    assert texts(figure.legends[0].get_texts()) == ["Suppressed"]


def test_periods_go_in_the_models_order():
    data = ZOO["rtfh"].data()
    codes, years = pd.factorize(data["year"], sort=True)
    waves = [f"wave {letter}" for letter in "zyxwvutsrq"[: len(years)]]
    results = ZOO["rtfh"].fit(data.assign(year=pd.Categorical.from_codes(codes, waves, True)))
    assert drawn(results).get_title() == f"y, {waves[-1]}"
    maps = results.plot_period_maps(squares(IDS)).axes[:-1]
    assert [ax.get_title() for ax in maps] == waves


def test_a_suppressed_figure_leaves_no_trace_on_a_map():
    def picture(secret):
        return pixels(drawn(by_id([secret, *range(29)]), suppressed=[1]).figure)

    assert np.array_equal(picture(-50), picture(500))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 1}, "at least 2"),
        ({"classes": [3, 1]}, "ascending"),
        ({"suppressed": [99]}, "not in the estimates"),
        ({"suppressed": by_id([0, 1] * 15)}, "True or False"),
        ({"suppressed": True}, "needs the CVs"),
        ({"names": ["a"] * 30}, "Series or a dict"),
        ({"title": 3}, "must be text"),
        ({"supressed": True}, "Unknown keyword"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(by_id(range(30)), **options)


def test_an_area_may_repeat_only_with_the_same_figure():
    values = by_id(range(30))
    close(drawn(pd.concat([values, values[:2]])).collections[0].get_array(), values)
    with pytest.raises(ValueError, match="different ones"):
        drawn(pd.concat([values, values[:2] + 1]))


def test_bad_periods_are_refused():
    geometry = squares(IDS)
    with pytest.raises(ValueError, match="no periods"):
        graphics.plot_period_maps(by_id(range(30)), geometry)
    with pytest.raises(ValueError, match="Unknown period 1999"):
        fitted("rtfh").plot_period_maps(geometry, periods=[1999])
    with pytest.raises(ValueError, match="one for each period"):
        fitted("rtfh").plot_period_maps(geometry, ax=drawn(by_id(range(30))))


def test_an_area_without_a_shape_gets_a_remedy_that_works():
    geometry = squares(IDS, name="code")
    with pytest.raises(ValueError, match="add a row for each, whose shape may be None"):
        graphics.plot_map(by_id(IDS), geometry.iloc[2:], area="code")
    geometry.loc[:1, "geometry"] = None
    ax = graphics.plot_map(by_id(IDS), geometry, area="code").axes[0]
    assert sum(len(path.vertices) > 0 for path in ax.collections[0].get_paths()) == len(IDS) - 2
