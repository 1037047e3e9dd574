"""Parts of a design that are given alone, or that do not fit together."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import statsmodels_sae as sae
from statsmodels_sae.survey import direct_estimates
from tests.cases import close
from tests.ordinary import records

NAMES = [f"repwtp{r}" for r in range(1, 65)]
REPLICATED = {"area": "area", "weights": "weight", "replicate_scale": 4 / 64}


def factors(n_rows):
    """Return 64 successive-difference factors for each row."""
    signs = hadamard(64)[1:]
    row = np.arange(n_rows)
    return 1 + 2**-1.5 * (signs[row % 63] - signs[(row + 1) % 63])


def with_replicates(data):
    return data.join(pd.DataFrame(factors(len(data)) * data[["weight"]].to_numpy(), columns=NAMES))


@pytest.mark.parametrize("fpc", [[100, 5000], [0.5, 0.01]])
def test_sampling_fractions_give_the_weights(fpc):
    data = pd.DataFrame(
        {"area": "all", "stratum": np.repeat([1, 2], 50), "fpc": np.repeat(fpc, 50)}
    )
    data["pupils"] = np.repeat([1000.0, 200.0], 50) + np.tile([-20, 20], 50)
    design = {"area": "area", "strata": "stratum", "fpc": "fpc"}
    total = direct_estimates(data, "pupils", **design, statistic="total")
    s2 = 400 * 50 / 49
    close(total["estimate"], 100 * 1000 + 5000 * 200)
    close(total["var"], (100**2 * 0.5 + 5000**2 * 0.99) * s2 / 50)
    close(direct_estimates(data, "pupils", **design)["estimate"], total["estimate"] / 5100)


def test_one_number_as_the_population_size():
    data = records().assign(area=1)
    close(direct_estimates(data, "y", area="area", fpc=6000)["var"], data["y"].var() / 2000 * 2 / 3)


def test_a_lonely_cluster_is_centred_at_the_grand_mean():
    """R's survey 4.5 gives 1200: the totals are 100, 120; 110, 90; and 130, about 110."""
    data = pd.DataFrame({"st": [1, 1, 2, 2, 3], "w": 10, "y": [10, 12, 11, 9, 13], "area": 1})
    design = {"area": "area", "weights": "w", "strata": "st", "lonely": "adjust"}
    close(direct_estimates(data, "y", **design, statistic="total")["var"], 1200)


def test_nonrespondents_need_no_weight():
    data = records()
    data.loc[::10, "y"] = np.nan
    with pytest.warns(sae.DataWarning, match="200 records have no 'y'"):
        expected = direct_estimates(data, "y", area="area", weights="weight")
        data.loc[::10, "weight"] = np.nan
        table = direct_estimates(data, "y", area="area", weights="weight")
    pd.testing.assert_frame_equal(table, expected)


def test_a_function_as_the_poverty_line_is_applied_to_each_period():
    data = records().assign(year=np.tile([1, 2], 1000))
    data["y"] *= data["year"]
    data["line"] = 0.9 * data.groupby("year")["y"].transform("median")
    options = {"area": "area", "time": "year", "statistic": "poverty_gap"}
    pd.testing.assert_frame_equal(
        direct_estimates(data, "y", **options, poverty_line=lambda y: 0.9 * np.median(y)),
        direct_estimates(data, "y", **options, poverty_line="line"),
    )


def test_weights_that_do_not_add_up_to_the_population():
    data = records()
    data["size"] = data.groupby("area")["weight"].transform("sum")
    design = {"area": "area", "weights": "weight"}
    direct_estimates(data, "y", **design, estimator="ht", size="size")
    with pytest.warns(sae.DataWarning, match="off by that factor"):
        direct_estimates(data, "y", **design, estimator="ht", size=2 * data["size"])

    data["weight"] /= data["weight"].mean()
    direct_estimates(data, "y", **design, statistic="total", size="size")
    with pytest.warns(sae.DataWarning, match="as if they had been normalised"):
        direct_estimates(data, "y", **design, statistic="total")


@pytest.mark.parametrize("equal_weights", [False, True])
def test_a_flag_among_the_replicates(equal_weights):
    data = records(n_areas=4)
    data = with_replicates(data.assign(weight=400.0) if equal_weights else data)
    direct_estimates(data, "y", replicate_weights=NAMES, **REPLICATED)
    picked = data.assign(repwtp=1).filter(like="repwt")
    with pytest.warns(sae.DataWarning, match="'repwtp' in replicate_weights"):
        direct_estimates(data, "y", replicate_weights=picked, **REPLICATED)


def test_factors_beside_weights_that_average_one():
    data = records().assign(weight=lambda frame: frame["weight"] / frame["weight"].mean())
    with pytest.raises(ValueError, match="If they are factors"):
        direct_estimates(data, "y", replicate_weights=factors(len(data)), **REPLICATED)


def test_a_replicate_that_is_given_twice():
    data = with_replicates(records())
    for twice in (NAMES * 2, data[[*NAMES, "repwtp1"]]):
        with pytest.raises(ValueError, match="'repwtp1' twice"):
            direct_estimates(data, "y", replicate_weights=twice, **REPLICATED)


@pytest.mark.parametrize(("scale", "factor"), [(1 / 64, "0.25"), (63 / 64, "16")])
def test_the_scale_of_another_method(scale, factor):
    options = REPLICATED | {"replicate_scale": scale}
    with pytest.warns(sae.DataWarning, match=f"about {factor} times"):
        direct_estimates(with_replicates(records()), "y", replicate_weights=NAMES, **options)
