"""Generators, maps and sampling designs."""

import numpy as np
import pytest

from statsmodels_sae import simulation as sim
from tests import dense
from tests.cases import close


def draws(step, frame, column, count):
    rng = np.random.default_rng(0)
    return np.array(
        [step(frame, rng)[column].reindex(frame.index, fill_value=0) for _ in range(count)]
    )


def test_maps():
    assert sim.chain_neighbors(3) == {1: [2], 2: [1, 3], 3: [2]}
    assert sim.rook_neighbors(2, 3)[2] == [1, 3, 5] and sim.rook_neighbors(2, 3)[4] == [1, 5]
    assert sim.queen_neighbors(3, 3)[5] == [1, 2, 3, 4, 6, 7, 8, 9] and sim.queen_neighbors(2, 3)[
        3
    ] == [2, 5, 6]


def test_sar_and_ar1_effects_have_their_covariances():
    one = sim.rook_neighbors(2, 3)
    copies = {
        6 * c + i: [6 * c + j for j in links] for c in range(8_000) for i, links in one.items()
    }
    effects = sim.sar_effects("u", copies, rho=0.6, var=2)(
        sim.base_frame(48_000), np.random.default_rng(0)
    )["u"]
    close(
        np.cov(effects.to_numpy().reshape(-1, 6).T),
        2 * dense.sar(dense.row_standardised(one, list(one)), 0.6),
        atol=0.2,
    )
    frame, times = sim.base_frame(20_000, periods=4).query("time != 3"), np.array([1, 2, 4])
    series = (
        sim.ar1_effects("v", rho=-0.7, var=2)(frame, np.random.default_rng(0))["v"]
        .to_numpy()
        .reshape(-1, 3)
    )
    close(np.cov(series.T), 2 * (-0.7) ** np.abs(times[:, None] - times) / 0.51, atol=0.15)


def test_effects_and_contamination():
    setup = sim.Setup(sim.base_frame(2_000, units=10)).generate(
        sim.area_effects("u", mean=3, var=4), sim.unit_effects("e", var="unit")
    )
    frame = setup.draw(0)
    assert (frame.groupby("area")["u"].nunique() == 1).all()
    close(
        [frame["u"].mean(), frame["u"].var(), frame.query("unit == 9")["e"].var()], [3, 4, 9], 0.1
    )
    frame = setup.generate(
        sim.contaminate("e", mean=99, var=0, share=0.1, exact=True),
        sim.contaminate("u", mean=50, areas=[4, 9], level="area"),
    ).draw(0)
    assert (frame["e"] == 99).sum() == frame["e_outlier"].sum() == 2_000
    assert frame[frame["u"] > 40].groupby("area")["u"].nunique().to_dict() == {4: 1, 9: 1}


@pytest.mark.parametrize(
    ("step", "chance"),
    [
        (sim.sample_number(6), lambda d: 6 / 24),
        (
            sim.sample_number({1: 1, 2: 4, 3: 3}, by="area"),
            lambda d: d["area"].map({1: 1 / 4, 2: 4 / 8, 3: 3 / 12}),
        ),
        (sim.sample_fraction(0.5, by="area"), lambda d: 0.5),
        (sim.sample_clusters(1, cluster="pair", by="area"), lambda d: 1 / (2 * d["area"])),
        (
            sim.sample_unequal(3, size="unit", by="area"),
            lambda d: (3 * d["unit"] / d["area"].map({1: 10, 2: 36, 3: 78})).where(
                d["area"] > 1, (d["unit"] / 3).clip(upper=1)
            ),
        ),
    ],
)
def test_weights_are_the_inverse_inclusion_probabilities(step, chance):
    frame = sim.base_frame(3, units=[4, 8, 12]).eval("pair = (unit - 1) // 2")
    weights, chance = draws(step, frame, "weight", 600), np.broadcast_to(chance(frame), 24)
    close(weights.max(axis=0), 1 / chance)
    assert (
        np.abs((weights > 0).mean(axis=0) - chance)
        <= 4 * np.sqrt(chance * (1 - chance) / 600) + 1e-9
    ).all()
    close((weights > 0).sum(axis=1), np.full(600, chance.sum()))


def test_two_stages_multiply_and_an_impossible_size_is_refused():
    setup = sim.Setup(sim.base_frame(10, units=20)).sample(sim.sample_clusters(2, cluster="area"))
    assert list(setup.sample(sim.sample_number(5, by="area")).draw(0)["weight"]) == [20.0] * 10
    with pytest.raises(ValueError, match="sample size"):
        setup.sample(sim.sample_number(21, by="area")).draw(0)
