"""Saved fits with a learner or a variance formula, which format 3 brought.

``python -m tests.saved.learners`` writes those of a new format, and never replaces any.
"""

import importlib
import json
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_sae.formula.api as saf
from statsmodels_sae.storage.migrations import FORMAT
from tests.learning.samples import TERMS, census, sample_of, units


class Parabola:
    """A regressor that opens without scikit-learn."""

    def get_params(self, deep=True):
        return {}

    def set_params(self):
        return self

    def fit(self, x, y):
        self.coefficients = np.polyfit(x["x1"], y, 2).tolist()

    def predict(self, x):
        return np.polyval(self.coefficients, x["x1"])


MODELS = {
    "auto": {"learner": "auto", "variance_formula": "~ x2"},
    "own": {"learner": Parabola(), "transform": "log"},
}


def figures_of(results):
    """Return the estimates for the census that `main` saves beside the fits."""
    frame = pd.read_csv(Path(__file__).with_name("format_3_learners") / "census.csv")
    return results.predict(units(frame)).tolist()


def main():
    folder = Path(__file__).with_name(f"format_{FORMAT}_learners")
    folder.mkdir()
    frame = census(n_areas=20, size=20)
    frame["y"] += 20 * (frame["x2"] > 0) * (frame["x3"] > 0)  # a step, so that the trees count
    frame = frame.round(3)
    frame.to_csv(folder / "census.csv", index=False)
    sample = sample_of(frame, 12).query("area < 18")
    found = {}
    for name, keywords in MODELS.items():
        results = saf.rbhf(f"y ~ {TERMS}", sample, area="area", **keywords).fit("adaptive")
        results.save(folder / f"{name}.sae")
        found[name] = figures_of(results)
    (folder / "figures.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    # A file names the regressor's module, which must therefore not be __main__.
    importlib.import_module("tests.saved.learners").main()
