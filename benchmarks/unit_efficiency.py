"""The mean squared error of the unit-level estimators' area means, relative to ML's."""

import statsmodels_sae.formula.api as saf
from benchmarks import nested
from benchmarks.common import Study
from statsmodels_sae import simulation as sim

FITS = {
    "ml": {"method": "ml"},
    "huber": {},
    "schoch": {"method": "schoch"},
    "huber, closed form": {"effects": "closed_form"},
}


def estimate(frame):
    model, (areas, population) = (
        saf.rbhf("y ~ x", frame, area="area"),
        nested.described(frame, sizes=False),
    )
    fits = {name: model.fit(**options) for name, options in FITS.items()}
    out = {name: fit.predict(population).to_numpy() for name, fit in fits.items()}
    out["huber, bias-corrected"] = (
        fits["huber"].predict(population, bias_correction=True).to_numpy()
    )
    # The population is infinite, and its mean includes that of the outliers.
    truth = 1 + areas["x"] + frame["u"] + frame["shift"]
    return areas.assign(truth=truth, **out)


if __name__ == "__main__":
    study, rows = Study(__doc__, 200), []
    for scenario, (share, mean) in {
        "clean": (0.0, 0),
        "5% from N(0, 25)": (0.05, 0),
        "5% from N(8, 25)": (0.05, 8),
    }.items():
        for units in (5, 20, 100):
            outliers = sim.contaminate("e", mean=mean, var=25, share=share)
            setup = nested.population(100, units).generate(
                outliers, lambda d, shift=share * mean: d.assign(shift=shift)
            )
            table = study.run(setup.compute_sample(estimate), f"{scenario} {units}").measures(
                [*FITS, "huber, bias-corrected"]
            )
            mse = (table["rmse"] ** 2).groupby("method", sort=False).mean()
            rows.append(
                {"Errors": scenario, "Units an area": units}
                | {k: f"{v / mse['ml']:.2f}" for k, v in mse.drop("ml").items()}
            )
    study.table("unit_efficiency", rows)
