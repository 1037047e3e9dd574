"""Warnholz 6.1: the precision of robust and classical area-level predictions."""

from benchmarks import warnholz
from benchmarks.common import Study, percent

METHODS = ["Direct"] + [
    form.format(name) for name in warnholz.MODELS for form in ("{}", "R{}", "R{}.BC")
]
GROUPS = ("regular areas", "outlying areas")


def estimate(frame):
    rows = warnholz.current(frame)
    out = {"Direct": rows["y"]}
    for name in warnholz.MODELS:
        model = warnholz.build(name, frame if "T" in name else rows)
        classical, robust = model.fit("ml"), model.fit()
        for label, results in ((name, classical), (f"R{name}", robust), (f"R{name}.BC", robust)):
            out[label] = results.predict(rows, bias_correction=label.endswith("BC")).to_numpy()
            out[f"{label}_converged"] = results.converged
    return rows[["area", "truth"]].assign(**out)


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), {method: {"Method": method} for method in METHODS}
    for spoiled in (False, True):
        for rho in (0, 0.5):
            setup = (
                warnholz.effects("STFH", 2, rho)
                .compute_population(warnholz.observe)
                .compute_aggregate(estimate)
            )
            scenario = f"({rho}, {'u' if spoiled else 0})"
            table = study.run(
                setup.generate(warnholz.area_outliers()) if spoiled else setup, scenario
            ).measures(METHODS)
            print(
                scenario,
                "converged:",
                table["converged"].min(),
                "Monte Carlo error:",
                percent(table["rel_rmse_se"].median(), 2),
            )
            for method in METHODS:
                parts = zip(GROUPS, warnholz.split(table.loc[method]), strict=True)
                for group, part in parts if spoiled else [("clean", table.loc[method])]:
                    figures = {"Relative RMSE": percent(part["rel_rmse"].median(), 2)}
                    if spoiled:
                        figures["Relative bias"] = percent(part["rel_bias"].median(), 2)
                    rows[method][f"Correlation {rho}, {group}"] = figures
    study.table("predictions", list(rows.values()))
