"""The figures that a saved result must give back.

``python -m tests.saved.figures`` writes the fixtures of a new format. It never replaces those of
an existing one: they stand for files that users hold.
"""

import json
from pathlib import Path

import numpy as np

from statsmodels_sae.storage.migrations import FORMAT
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


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT}"
    folder.mkdir()
    fits = {name: specimen.fit(terms=TERMS) for name, specimen in ZOO.items()}
    for name, results in fits.items():
        results.save(folder / f"{name}.sae")
    lines = [f'"{name}": {json.dumps(figures(name, results))}' for name, results in fits.items()]
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
