"""The figures that a saved result must give back.

``python -m tests.saved.figures`` writes the fixtures of a new format. It never replaces those of
an existing one: they stand for files that users hold.
"""

import json
from pathlib import Path

import numpy as np

from statsmodels_sae.storage.migrations import FORMAT
from tests.saved.options import OPTIONS, figures_with, fit_with
from tests.zoo import ZOO

TERMS = "x1 + np.log1p(x2) + C(g) + center(k)"


def figures(name, results):
    target = ZOO[name].target() or (ZOO[name].data().iloc[::7],)
    members = (
        "params",
        "bse",
        "variance_params",
        "variance_params_bse",
        "random_effects",
        "weights",
    )
    found = {member: getattr(results, member)[:20] for member in members}
    found |= {"estimates": results.predict(*target), "terms": results.wald_test_terms().statistic}
    return {key: np.asarray(values, float).tolist() for key, values in found.items()}


def _write_figures(folder, by_name):
    lines = [f'"{name}": {json.dumps(found)}' for name, found in by_name.items()]
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_models(folder):
    folder.mkdir()
    by_name = {}
    for name, specimen in ZOO.items():
        results = specimen.fit(terms=TERMS)
        results.save(folder / f"{name}.sae")
        by_name[name] = figures(name, results)
    _write_figures(folder, by_name)


def write_options(folder):
    folder.mkdir()
    by_name = {}
    for option in OPTIONS:
        results = fit_with(option)
        results.save(folder / f"{option}.sae")
        by_name[option] = figures_with(option, results)
        results.remove_data()
        results.save(folder / f"{option}_without_data.sae")
        by_name[f"{option}_without_data"] = figures_with(option, results)
    _write_figures(folder, by_name)


if __name__ == "__main__":
    write_models(Path(__file__).parent / f"format_{FORMAT}")
    write_options(Path(__file__).parent / f"format_{FORMAT}_options")
