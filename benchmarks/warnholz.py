"""The area-level scenarios that Warnholz's chapters 4 and 6 share."""

import numpy as np

import statsmodels_sae.formula.api as saf
from statsmodels_sae import simulation as sim

MODELS = ("FH", "SFH", "TFH", "STFH")
OUTLYING = (5, 15, 25, 35)


def build(name, frame, formula="y ~ x"):
    """Return the named model, with the areas on a line for its map."""
    keywords = {"sampling_var": "var", "area": "area"}
    keywords |= {"neighbors": sim.chain_neighbors(frame["area"].max())} if "S" in name else {}
    keywords |= {"time": "time"} if "T" in name else {}
    model = {"FH": saf.rfh, "SFH": saf.rsfh, "TFH": saf.rtfh, "STFH": saf.rstfh}[name]
    return model(formula, frame, **keywords)


def effects(name, var, rho=0.5, areas=40, periods=10):
    """Return a setup that draws the named model's total effect ``u``."""
    setup = sim.Setup(sim.base_frame(areas, periods=periods if "T" in name else 1))
    setup = setup.generate(
        sim.sar_effects("u", sim.chain_neighbors(areas), rho=rho * ("S" in name), var=var)
    )
    if "T" not in name:
        return setup
    return setup.generate(
        sim.ar1_effects("v", rho=rho, var=var), lambda d: d.assign(u=d["u"] + d.pop("v"))
    )


def published_effects(name, outliers):
    """Return the setup behind table 6.1, as his simulation scripts have it and not his text.

    The variance is 8, or 4 between areas and 4 over time; with a map he draws the series twice.
    An outlier is added to its area's effect, anew in each period, in place of the series.
    """
    over_time = "T" in name
    setup = sim.Setup(sim.base_frame(40, periods=10 if over_time else 1))
    rho = 0.5 if "S" in name else 0.0
    setup = setup.generate(
        sim.sar_effects("u", sim.chain_neighbors(40), rho=rho, var=4 if over_time else 8)
    )
    if over_time:
        setup = setup.generate(sim.ar1_effects("v", rho=0.5, var=8 if "S" in name else 4))

    def add_up(frame, rng):
        series = frame.get("v", 0.0)
        is_outlying = outliers & frame["area"].isin(OUTLYING)
        return frame.assign(u=frame["u"] + np.where(is_outlying, shocks(frame, rng), series))

    return setup.generate(add_up)


def shocks(frame, rng):
    """Draw chapter 6's outlier for every row."""
    return rng.normal(9, 5, len(frame))


def observe(frame, rng):
    """Add the regression and the sampling errors of chapter 6."""
    area, areas = frame["area"], frame["area"].max()
    x, var = area / (2 * areas) + 1, 4 * (area - 1) / (areas - 1) + 2
    truth = 100 + 5 * x + frame["u"]
    return frame.assign(x=x, var=var, truth=truth, y=truth + rng.normal(0, np.sqrt(var)))


def area_outliers(areas=OUTLYING, mean=9, var=25):
    return sim.contaminate("u", mean=mean, var=var, areas=areas, level="area")


def current(frame):
    return frame[frame["time"] == frame["time"].max()]


def split(table, outlying=OUTLYING):
    """Return the rows of a table by area for the regular areas, and for the outlying ones."""
    flag = table.index.isin(outlying)
    return table[~flag], table[flag]
