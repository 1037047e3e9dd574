"""Ambiguous input is refused, in every model, with a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae as sae
from tests.cases import close
from tests.zoo import ZOO, fitted, names

every_model = pytest.mark.parametrize("name", names())
area_level = pytest.mark.parametrize("name", names(lambda s: s.area_level))
unit_level = pytest.mark.parametrize("name", names(lambda s: not s.area_level))
panels = pytest.mark.parametrize("name", ["rtfh", "rstfh"])


def spoiled(name, column, value, row=5):
    data = ZOO[name].data()
    data[column] = data[column].astype(object if isinstance(value, str) else float)
    data.loc[row, column] = value
    return data


@every_model
@pytest.mark.parametrize("text", ["1,5", "n/a", "12%", "1_0"])
def test_text_in_the_response_or_the_variance(name, text):
    for column in [ZOO[name].response] + ["var"] * ZOO[name].area_level:
        with pytest.raises(ValueError, match=f"'{column}'.*'{text}'"):
            ZOO[name].build(spoiled(name, column, text))


@every_model
@pytest.mark.parametrize("spell", [str, lambda x: str(x).replace(".", ","), lambda x: f"{x:.0%}"])
def test_a_covariate_whose_text_looks_numeric(name, spell):
    data = ZOO[name].data()
    with pytest.raises(ValueError, match=r"'x1'.*C\(x1\)"):
        ZOO[name].build(data.assign(x1=data["x1"].map(spell)))
    assert len(ZOO[name].build(data.assign(k=data["k"].map(spell)), "C(k)").exog_names) == 2


@every_model
def test_infinite_values_and_missing_labels(name):
    area = ZOO[name].data()["id"][5]
    for column in (ZOO[name].response, "x1"):
        with pytest.raises(ValueError, match=f"'{column}' is infinite.* {area}"):
            ZOO[name].build(spoiled(name, column, np.inf))
    with pytest.raises(ValueError, match=r"np.log\(x1\)' is infinite or undefined"):
        ZOO[name].build(terms="np.log(x1)")
    for blank in (np.nan, " "):
        with pytest.raises(ValueError, match="'id' is missing in rows 5"):
            ZOO[name].build(spoiled(name, "id", blank))
    with pytest.raises(ValueError, match="'a', 'a '"):
        ZOO[name].build(spoiled(name, "g", "a "), "g")


@area_level
def test_bad_variances_and_duplicates(name):
    for value in (-1.0, np.inf):
        with pytest.raises(ValueError, match="'var' is negative or infinite"):
            ZOO[name].build(spoiled(name, "var", value))
    with pytest.raises(ValueError, match="exactly one"):
        ZOO[name].build(sampling_se="var")
    data = ZOO[name].data()
    with pytest.raises(ValueError, match=r"duplicate rows for \(?1"):
        ZOO[name].build(pd.concat([data, data.head(1)]))


@every_model
def test_collinear_columns_and_too_little_data(name):
    data = ZOO[name].data()
    with pytest.raises(ValueError, match="'both' is collinear with 'x1', 'x2'"):
        ZOO[name].build(data.eval("both = x1 - 2 * x2"), "x1 + x2 + both")
    with pytest.raises(ValueError, match=r"[Tt]oo few|never varies"):
        ZOO[name].build(data.head(3))


@pytest.mark.parametrize("name", ["rbhf", "slopes_bhf", "mquantile", "logit_bhf"])
def test_areas_that_identify_no_effect(name):
    with pytest.raises(ValueError, match="20 areas has one unit"):
        ZOO[name].build(ZOO[name].data().drop_duplicates("id"), "x1")
    with pytest.raises(ValueError, match=r"Too few areas|Separation"):
        ZOO[name].build(terms="C(id)")
    with pytest.raises(ValueError, match="Too few areas"):
        ZOO[name].build(ZOO[name].data().assign(id=1))


def test_a_response_without_variation_within_areas():
    with pytest.raises(ValueError, match="does not vary within areas"):
        ZOO["rbhf"].build(ZOO["rbhf"].data().eval("y = id * id + 2 * x1"))


@panels
def test_bad_time(name):
    data = ZOO[name].data()
    faults = {
        "Too few periods": data[data["year"] < 2017],
        "no evident order": data.assign(year=data["year"].map("wave {}".format)),
        "jumps from 2020 to 20019": spoiled(name, "year", 20019),
        "year and a quarter or month": data.assign(
            year=data["year"].map(
                dict(
                    zip(
                        range(2015, 2021),
                        [201910, 201911, 201912, 202001, 202002, 202003],
                        strict=True,
                    )
                )
            )
        ),
    }
    for message, frame in faults.items():
        with pytest.raises(ValueError, match=message):
            ZOO[name].build(frame)


@pytest.mark.parametrize("name", names(lambda s: s.model not in (sae.MQuantile, sae.MedianLogit)))
def test_a_variance_of_zero_is_flagged_and_explained(name):
    data = ZOO[name].data()
    if ZOO[name].area_level:
        data["y"] = data["x1"] + np.random.default_rng(0).normal(0, 0.3 * np.sqrt(data["var"]))
    else:
        data = pd.concat([data.head(30).assign(id=i) for i in range(1, 21)])
    with pytest.warns(sae.BoundaryWarning) as caught:
        results = ZOO[name].fit(data)
    first = results.variance_params.index[0]
    assert results.converged and results.variance_params[first] == 0
    assert results.estimating_equations.loc[first, "at_boundary"] and np.isnan(
        results.variance_params_bse[first]
    )
    assert "estimated at zero" in str(caught[0].message) and "estimated at zero" in str(
        results.summary()
    )
    assert caught[0].filename.endswith("zoo.py")
    options = {"reps": 3, "rng": 0} if name in ("slopes_bhf", "logit_bhf") else {}
    assert np.isfinite(results.mspe(*ZOO[name].target(data), **options)).all()


def test_a_correlation_at_its_bound_is_flagged():
    data = ZOO["rtfh"].data()
    data["y"] = data["id"] % 7 + (-1.0) ** data["year"] * (data["id"] % 5 - 2) * 20
    with pytest.warns(sae.BoundaryWarning, match="time_rho is at its bound"):
        results = ZOO["rtfh"].fit(data)
    assert results.converged and results.variance_params["time_rho"] == -0.999


@every_model
def test_no_convergence_is_said(name):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = ZOO[name].build().fit(maxiter=1)
    assert not results.converged and "did not converge" in str(results.summary())


@every_model
def test_unknown_keywords_methods_and_columns_list_the_valid_ones(name):
    results, target = fitted(name), ZOO[name].target()
    inapplicable = "pseudolinear" if name == "logit_bhf" else "analytic"
    calls = {
        "'aera'.*'area'": lambda: ZOO[name].build(aera="id"),
        "'areas'.*'area'": lambda: ZOO[name].model([1.0], [1.0], areas=[1]),
        "'x3'.*'x1'": lambda: ZOO[name].build(terms="x3"),
        "'county'.*'id'": lambda: ZOO[name].build(area="county"),
        "'hubert'.*Valid": lambda: results.model.fit("hubert"),
        "'max_iter'.*'maxiter'": lambda: results.model.fit(max_iter=3),
        "'type'.*'kind'": lambda: results.predict(*target, type="synthetic"),
        "'jackknife'.*'bootstrap'": lambda: results.mspe(*target, method="jackknife"),
        "'B'.*'reps'": lambda: results.get_prediction(*target, B=3),
        "MSPE does not apply": lambda: results.mspe(*target, method=inapplicable),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


@unit_level
def test_populations_that_do_not_fit_the_sample(name):
    data, results = ZOO[name].data(), ZOO[name].fit(terms="x1 + g")
    faults = {
        "Areas 3 are not in the population": data[data["id"] != 3],
        "smaller than the sample in 1": data.iloc[1:],
        "Levels 'd' are not in": spoiled(name, "g", "d"),
        "'x1' is missing in the population": spoiled(name, "x1", np.nan),
        "one-to-one": data.assign(id=data["id"].astype(str).mask(data.index == 0, "01")),
    }
    for message, census in faults.items():
        with pytest.raises(ValueError, match=message):
            results.predict(sae.Population.from_units(census, area="id"))
    with pytest.raises(ValueError, match=r"Population\.from_"):
        results.predict(data)


@pytest.mark.parametrize("name", ["rbhf", "slopes_bhf", "mquantile"])
def test_population_means_need_the_design_columns(name):
    data = ZOO[name].data()
    results = ZOO[name].fit(terms="x1 + np.log(w) + C(k)")
    columns = {"np.log(w)": np.log(data["w"]), "C(k)[T.1]": data["k"]}
    means = (
        data.assign(**columns)
        .groupby("id")
        .mean(numeric_only=True)
        .assign(size=5 * data.groupby("id").size())
    )
    for column in columns:
        with pytest.raises(ValueError, match="have no column"):
            results.predict(sae.Population.from_means(means.drop(columns=column), area="id"))
    close(
        results.predict(sae.Population.from_means(means.iloc[::-1], area="id", size="size"))[::-1],
        results.predict(*ZOO[name].target()),
    )


@unit_level
def test_population_areas_without_a_sample_are_synthetic(name):
    data, target = ZOO[name].data(), ZOO[name].target()
    results = ZOO[name].fit(data[data["id"] != 6])
    table = results.get_prediction(*target, mspe="bootstrap", reps=2, rng=0).summary_frame()
    assert list(table.index[~table["in_sample"]]) == [6] and np.isnan(table.loc[6, "direct"])
    close(table.loc[6, "estimate"], results.predict(*target, kind="synthetic")[6])


@pytest.mark.parametrize("name", ["rfh", "rstfh", "rbhf"])
def test_files_as_spreadsheets_and_other_locales_save_them(name):
    data = ZOO[name].data()

    def reread(text, **options):
        return pd.read_csv(io.BytesIO(text.encode()), **options)

    plain, local = data.to_csv(index=False), data.to_csv(index=False, sep=";", decimal=",")
    for frame in (
        reread("\ufeff" + plain.replace("\n", "\r\n")),
        reread(plain + ",,,,\n" * 3),
        reread(local, sep=";", decimal=","),
    ):
        close(ZOO[name].fit(frame).params, fitted(name).params)
    faults = {
        "decimal=": reread(local, sep=";"),
        "sep=": reread(data.to_csv(index=False, sep=";")),
        "skiprows=": reread("Survey results" + "," * (data.shape[1] - 1) + "\n" + plain),
        "total of the others": pd.concat(
            [data, data.sum(numeric_only=True).to_frame().T.assign(id="Total")]
        ),
        "' y' for 'y'": reread(plain.replace(",", ", ")),
    }
    for message, frame in faults.items():
        with pytest.raises(ValueError, match=message):
            ZOO[name].build(frame)
