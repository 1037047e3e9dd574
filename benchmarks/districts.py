"""The README's example over many samples, and its picture.

Every pupil of 303 Californian school districts was tested, so each district's true pass rate is
known. A sample takes a few pupils from each district, without replacement.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks.common import FIGURES, Study, percent

#: Pupils in each district's sample. The README takes the first.
SAMPLE_SIZES = (10, 20, 30)
FITS = {"REML": "reml", "Huber": "huber", "Adaptive": "adaptive"}


def sampled_model(n, seed):
    """Return the data and the model of the README, for a sample of `n` pupils in each district."""
    data = sae.datasets.load_districts()
    passed = (data["pass_rate"] * data["pupils"]).round().astype(int)
    rng = np.random.default_rng(seed)
    data["direct"] = rng.hypergeometric(passed, data["pupils"] - passed, n) / n
    data["var"] = (data["direct"] * (1 - data["direct"])).mean() / (n - 1)
    formula = "direct ~ low_income + college_prep"
    return data, saf.rfh(formula, data, sampling_var="var", area="district")


def scores(n, seed):
    """Return each estimator's mean squared error in one sample, and the adaptive fit's coverage."""
    data, model = sampled_model(n, seed)
    truth = data["pass_rate"].to_numpy()
    fits = {label: model.fit(method) for label, method in FITS.items()}
    estimates = {"Direct": data["direct"], "Regression": fits["REML"].predict(kind="synthetic")}
    estimates |= {label: results.predict() for label, results in fits.items()}
    errors = {label: np.mean((own.to_numpy() - truth) ** 2) for label, own in estimates.items()}
    lower, upper = fits["Adaptive"].get_prediction().conf_int().to_numpy().T
    return errors | {"covered": np.mean((lower <= truth) & (truth <= upper))}


def table_row(n, study):
    runs = pd.DataFrame(
        Parallel(study.jobs)(delayed(scores)(n, seed) for seed in range(study.reps))
    )
    coverage = runs.pop("covered").mean()
    gains = 1 - np.sqrt(runs["Adaptive"] / runs["Direct"])
    return {
        "Pupils sampled in a district": str(n),
        **{label: percent(np.sqrt(mse)) for label, mse in runs.mean().items()},
        "Gain in one sample, least to most": f"{gains.min():.0%} to {gains.max():.0%}",
        "Coverage, %": percent(coverage),
    }


def draw_picture():
    """Plot the README's own sample against the truth."""
    n = SAMPLE_SIZES[0]
    data, model = sampled_model(n, seed=0)
    truth = 100 * data["pass_rate"].to_numpy()
    panels = {
        f"Direct estimates, from {n} pupils each": (data["direct"], "#777777"),
        "Model estimates, from the same sample": (model.fit("adaptive").predict(), "#1f6fb2"),
    }
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for ax, (title, (shares, colour)) in zip(axes, panels.items(), strict=True):
        estimate = 100 * shares.to_numpy()
        rmse = np.sqrt(np.mean((estimate - truth) ** 2))
        ax.plot([0, 100], [0, 100], color="black", linewidth=0.8)
        ax.scatter(truth, estimate, s=12, color=colour, alpha=0.6, linewidths=0)
        ax.text(100, 2, f"Error: {rmse:.1f} points", ha="right", fontweight="bold")
        ax.set_title(title, fontsize=11)
        ax.set_xlabel("True pass rate of the district, %")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Estimate, %")
    figure.savefig(FIGURES / "districts.png", dpi=100)


if __name__ == "__main__":
    study = Study(__doc__, 500)
    study.table("districts", [table_row(n, study) for n in SAMPLE_SIZES])
    if study.publish:
        draw_picture()
