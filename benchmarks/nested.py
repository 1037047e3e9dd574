"""The unit-level scenario that several studies share."""

import numpy as np

import statsmodels_sae as sae
from statsmodels_sae import simulation as sim


def population(areas, units, *, area_var=1.44, unit_var=2.25):
    """Return a setup that draws ``x``, ``u`` and ``e``, and then ``y`` and the areas' means."""
    setup = sim.Setup(sim.base_frame(areas, units=units))
    setup = setup.generate(
        sim.unit_effects("x", mean=1),
        sim.area_effects("u", var=area_var),
        sim.unit_effects("e", var=unit_var),
    )
    return setup.compute_population(
        lambda d: d.assign(y=1 + d["x"] + d["u"] + d["e"]),
        sim.area_means(truth="y", mean_x="x", size="size"),
    )


def described(frame, sizes=True):
    """Return a row for each area of a frame from `population`, and its `Population`."""
    areas = frame.drop_duplicates("area")[["area", "truth", "mean_x", "size"]].rename(
        columns={"mean_x": "x"}
    )
    return areas, sae.Population.from_means(areas, area="area", size="size" if sizes else None)


def first_units(frame, n):
    """Return a sample of each area's first `n` units, which is a random one under the model."""
    return frame[frame["unit"] <= (n if np.ndim(n) == 0 else np.asarray(n)[frame["area"] - 1])]
