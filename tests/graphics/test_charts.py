"""The plots of estimates over areas and over time, and the checks of a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from statsmodels_sae import diagnostics, graphics
from tests.cases import close
from tests.graphics.looking import legend_of, pixels, texts
from tests.zoo import ZOO, fitted

FIGURES = ["estimate", "rmspe", "cv", "lower", "upper", "direct", "direct_se"]
OF_TABLES = [
    graphics.plot_estimates,
    graphics.plot_cv,
    graphics.plot_bland_altman,
    graphics.plot_over_time,
]


@cache
def panel():
    return fitted("rtfh").get_prediction()


def line(ax, label):
    [found] = [own for own in ax.lines if own.get_label() == label]
    return found


@pytest.mark.parametrize("plot", OF_TABLES)
def test_a_suppressed_figure_leaves_no_trace(plot):
    table = panel().summary_frame().loc[:8]
    other = table.copy()
    other.loc[(3, 2016), FIGURES] = -np.arange(1.0, 8)
    hidden = [pixels(plot(own, suppressed=[(3, 2016)])) for own in (table, other)]
    assert np.array_equal(*hidden)
    assert not np.array_equal(hidden[0], pixels(plot(table)))


@pytest.mark.parametrize("plot", OF_TABLES)
def test_a_table_without_figures_says_so(plot):
    table = panel().summary_frame()
    table[FIGURES] = np.nan
    [text] = texts(plot(table).axes[0].texts)
    assert text.startswith(("There is no", "No area"))


def test_estimates_are_named_in_their_order_and_gaps_are_left_out():
    table = panel().summary_frame()
    table.loc[(2, 2016), FIGURES] = np.nan
    names = {area: f"Town {area}" for area in range(1, 31)}
    ax = graphics.plot_estimates(table, period=2016, names=names, label="Rent (€)").axes[0]
    expected = table.xs(2016, level=1)["estimate"].dropna().sort_values()
    close(line(ax, "Model").get_ydata(), expected)
    assert texts(ax.get_xticklabels()) == [f"Town {area}" for area in expected.index]
    assert ax.get_title() == "Rent (€), 2016, with intervals"


def test_long_names_that_differ_at_the_end_stay_apart():
    names = {area: f"The very long name of the municipality {area}" for area in range(1, 31)}
    ax = graphics.plot_cv(panel(), period=2016, names=names).axes[0]
    assert len(set(texts(ax.get_xticklabels()))) == 30


@pytest.mark.parametrize(
    "plot", ["estimates", "cv", "over_time", "density", "influence", "convergence"]
)
def test_no_legend_covers_the_data_or_the_title(plot):
    figure = getattr(fitted("rtfh"), f"plot_{plot}")(title="Mine")
    figure.draw_without_rendering()
    [ax] = figure.axes
    legend = ax.get_legend().get_window_extent()
    assert ax.get_title() == "Mine"
    assert ax.get_window_extent().y1 <= legend.y0 + 1e-6
    assert legend.y1 <= ax.title.get_window_extent().y0


def test_lines_over_time_follow_each_area():
    table = panel().summary_frame(0.1)
    wide = table["estimate"].unstack()
    ax = graphics.plot_over_time(panel(), areas=[7], alpha=0.1).axes[0]
    assert ax.get_title() == "y over time, with 90% intervals"
    assert legend_of(ax) == ["7", "Median of the areas"]
    assert texts(ax.get_xticklabels()) == [str(year) for year in wide.columns]
    close(line(ax, "7").get_ydata(), wide.loc[7])
    close(line(ax, "Median of the areas").get_ydata(), wide.median())
    others, band = ax.collections
    close([segment[:, 1] for segment in others.get_segments()], wide.drop(7))
    close(
        np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(table.loc[7, ["lower", "upper"]])
    )

    named = {int(text.get_text()): text.xy[1] for text in ax.texts}
    last = wide.iloc[:, -1].drop(7)
    assert {last.idxmin(), last.idxmax()} <= set(named) < set(last.index)
    close(list(named.values()), last[list(named)])


def test_many_lines_get_a_band_and_gaps_in_time_keep_their_length():
    index = pd.MultiIndex.from_product([range(101), [2020, 2010, 2011]])
    ax = graphics.plot_over_time(pd.Series(np.repeat(np.arange(101.0), 3), index)).axes[0]
    assert ax.get_xticks().tolist() == [2010, 2011, 2020]
    close(np.unique(ax.collections[1].get_paths()[0].vertices[:, 1]), [10, 90])
    assert not ax.texts
    ax = graphics.plot_over_time(pd.Series(np.arange(303.0), index), areas=[7]).axes[0]
    assert len(ax.collections) == 1  # no band lies over the area that is set apart


def test_the_whole_country_is_one_line():
    country = panel().aggregate("year")
    ax = graphics.plot_over_time(country).axes[0]
    close(line(ax, "all").get_ydata(), panel().estimate.groupby("year").mean())
    with pytest.raises(ValueError, match="no periods"):
        fitted("rfh").plot_over_time()


def test_the_density_is_scipys_and_outliers_are_counted():
    data = ZOO["rbhf"].data()
    data.loc[data.index[:2], "y"] += 1_000
    results = ZOO["rbhf"].fit(data)
    z = results.resid.to_numpy() / np.sqrt(results.variance_params["unit_var"])
    low, high = np.quantile(z, [0.25, 0.75])
    normal = stats.norm((low + high) / 2, (high - low) / 1.3489795)
    bandwidth = 0.9 * normal.std() * len(z) ** -0.2

    ax = results.plot_density().axes[0]
    x, density = line(ax, "Residuals").get_data()
    # Binning moves a value by up to 4% of the bandwidth.
    close(density, stats.gaussian_kde(z, bandwidth / z.std(ddof=1))(x), rtol=0, atol=2e-3)
    close(line(ax, "Normal with the same quartiles").get_ydata(), normal.pdf(x), 1e-5)
    below = (z < normal.mean() - 4.5 * normal.std()).sum()
    above = (z > normal.mean() + 4.5 * normal.std()).sum()
    assert above >= 2
    assert ax.get_xlabel().endswith(f"({below} lie farther left, and {above} farther right)")


def test_a_binary_response_has_no_density_of_residuals():
    with pytest.raises(ValueError, match="kind='effects'"):
        fitted("logit_bhf").plot_density()
    assert "Effects" in legend_of(fitted("logit_bhf").plot_density("effects").axes[0])


def test_the_most_influential_area_comes_first_by_name():
    data = ZOO["rfh"].data()
    data.loc[data["id"] == 17, ["x1", "y"]] += [10, -100]
    results = ZOO["rfh"].build(data).fit("ml")
    names = {area: f"Town {area}" for area in data["id"]}
    ax = results.plot_influence(top=5, names=names).axes[0]
    assert texts(ax.get_yticklabels())[0] == "Town 17"
    assert ax.yaxis_inverted()
    close([bar.get_width() for bar in ax.patches], diagnostics.cooks_distance(results).nlargest(5))


def test_the_profiles_interval_is_that_of_the_likelihood_ratio():
    data = ZOO["rbhf"].data()
    results = ZOO["rbhf"].fit(data.assign(y=np.exp(data["y"] / data["y"].std() / 2)))
    ax = results.plot_profile(alpha=0.1).axes[0]
    assert line(ax, "This fit: 1").get_xdata()[0] == 1
    [band] = ax.patches
    ends = band.get_window_extent().transformed(ax.transData.inverted()).intervalx
    x, drop = ax.lines[0].get_data()
    lower, best, upper = diagnostics.transform_profile(results, values=[*ends, x[drop.argmax()]])
    close([2 * (best - lower), 2 * (best - upper)], stats.chi2.ppf(0.9, 1), 0.01)


def test_weights_that_are_all_one_are_explained():
    for results in (fitted("logit_bhf"), ZOO["rfh"].build().fit("reml")):
        assert "full weight" in results.plot_weights().axes[0].texts[0].get_text()


def test_the_least_weight_is_named():
    results = fitted("rfh")
    names = {area: f"Town {area}" for area in range(1, 61)}
    first = results.plot_weights(names=names).axes[0].texts[0]
    assert first.get_text() == f"Town {ZOO['rfh'].data()['id'][results.weights.idxmin()]}"
