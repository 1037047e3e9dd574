"""What objects show of themselves in a terminal and in a notebook."""

import io

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import ROOT, close
from tests.report.reading import Page
from tests.zoo import ZOO, fitted, names


def page(shown):
    return Page(shown._repr_html_().encode())


def both(shown):
    """Return the text for a terminal and that for a notebook, with single spaces."""
    return [" ".join(text.split()) for text in (repr(shown), page(shown).text)]


def numbers(cells):
    return [float(cell.replace(",", "").removesuffix("%")) for cell in cells]


def without_data(results):
    results.save(file := io.BytesIO(), remove_data=True)
    return sae.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", names())
def test_models_and_results_with_and_without_their_data(name):
    results = fitted(name)
    for own in (results, without_data(results)):
        for text in (*both(own), *both(own.model)):
            assert ZOO[name].model.__name__ in text
            assert f"{ZOO[name].response} ~ x1 + x2" in text
            assert f"{len(ZOO[name].data()):,} observations" in text
            assert ("(removed)" in text) == (own is not results)
        table = page(own).table()
        expected = pd.Series({**results.params, **results.variance_params})
        assert table["parameter"].tolist() == expected.index.tolist()
        close(numbers(table["estimate"]), expected, 5e-4)


def test_results_of_the_first_format_show():
    results = sae.load(ROOT / "tests/saved/format_1_options/boxcox_without_data.sae")
    assert all("Transform: boxcox" in text for text in both(results))


def test_a_model_of_arrays_and_a_failed_fit_show():
    data = ZOO["rfh"].data()
    exog = np.column_stack([np.ones(60), data["x1"]])
    model = sae.RobustFayHerriot(data["y"].to_numpy(), exog, sampling_var=data["var"].to_numpy())
    with pytest.warns(Warning, match="converge"):
        results = model.fit(maxiter=0)
    assert all("Converged: NO" in text and "60 areas" in text for text in both(results))
    assert repr(object.__new__(sae.RobustBHF)) == "<RobustBHF model>"


def test_showing_computes_no_errors(monkeypatch):
    results = ZOO["rsfh"].fit()
    for costly in ("coefficient_cov", "variance_cov"):
        monkeypatch.delattr(f"statsmodels_sae.solvers.linear.inference.{costly}")
    assert all("area_var" in text for text in both(results))
    with pytest.raises(AttributeError, match="variance_cov"):
        print(results.variance_params_bse)


def test_a_long_prediction_shows_its_ends_and_no_direct_estimate():
    data, _ = sae.datasets.simulate_areas(3_000)
    prediction = saf.rfh("y ~ x", data, sampling_var="var", area="area").fit().get_prediction()
    assert len(repr(prediction).splitlines()) < 25
    assert all("3,000 by area" in text for text in both(prediction))
    table = page(prediction).table().set_index("area")
    ends = [1, 2, 3, 4, 5, 2996, 2997, 2998, 2999, 3000]
    assert table.index.tolist() == [*map(str, ends[:5]), "...", *map(str, ends[5:])]
    assert table.columns.tolist() == ["estimate", "rmspe", "cv"]
    table = table.drop("...")
    expected = prediction.summary_frame().loc[ends]
    close(numbers(table["estimate"]), expected["estimate"], 0, 0.005)
    close(numbers(table["rmspe"]), expected["rmspe"], 0, 0.0005)
    close(numbers(table["cv"]), 100 * expected["cv"], 0, 0.05)
    assert " ".join(["3000", *table.iloc[-1]]) in both(prediction)[0]


def test_a_change_has_no_cv():
    change = fitted("rtfh").get_prediction().change()
    assert page(change).table().columns.tolist() == ["id", "year", "estimate", "rmspe"]
    assert all("y: change" in text and "CV" not in text for text in both(change))


def test_several_indicators_get_a_row_each():
    [population] = ZOO["rbhf"].target()
    several = fitted("rbhf").get_prediction(population, indicator=["mean", "total"])
    table = page(several).table()
    assert table["indicator"].tolist() == ["Mean y", "Total y"]
    close(numbers(table["median"]), [own.estimate.median() for own in several.values()], 5e-4)


def test_labels_are_no_markup_and_no_commands():
    data = ZOO["rfh"].data().rename(columns={"id": "<i>"})
    data["<i>"] = ["<script>", "\x1b[2J", "x" * 1_000, *map(str, range(57))]
    results = ZOO["rfh"].fit(data, area="<i>")
    for shown in (results.model, results, results.get_prediction()):
        assert not {"i", "script"} & set(page(shown).tags)
        assert "<i>" in page(shown).text
        assert "\x1b" not in repr(shown) and len(repr(shown)) < 1_500


def test_a_population_shows_counts_and_no_values():
    frame = pd.DataFrame({"town": list("aabc"), "income": 987_654, "n": [1_000, 200, 30, 4]})
    chunks = [frame[:1], frame[1:]]
    for text in both(sae.Population.from_units(chunks, area="town", counts="n")):
        assert "Areas: 3 Units: 1,234 Rows: 4 Columns: 'town', 'income', 'n'" in text
        assert "987" not in text
    for text in both(sae.Population.from_means(frame[1:], area=["x", "y", "z"])):
        assert "Areas: 3 Columns" in text


def test_a_census_that_is_read_on_demand_is_not_read_to_be_shown():
    def chunks():
        raise AssertionError("the census was read")

    assert all("in chunks" in text for text in both(sae.Population.from_units(chunks, area="id")))
