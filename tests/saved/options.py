"""A fit for each option that changes what a saved file holds, and the figures it must give back."""

import numpy as np
from statsmodels.robust.norms import TukeyBiweight

import statsmodels_sae as sae
from tests.zoo import ZOO

WEIGHTED = {"survey_weights": "w"}
CLUSTERED = {"cluster": "period"}

#: By the name of its file: the specimen, the model's keywords, and those of `fit`.
OPTIONS = {
    "adaptive_areas": ("rfh", {}, {"method": "adaptive"}),
    "adaptive_areas_errors": ("rfh", {}, {"method": "adaptive", "outliers": "errors"}),
    "adaptive_panel": ("rstfh", {}, {"method": "adaptive"}),
    "poisson": ("rstfh", {"family": "poisson", "sampling_var": None}, {"method": "adaptive"}),
    "rotating": ("rtfh", {"sampling_corr": 0.4}, {}),
    "adaptive_units": ("rbhf", {}, {"method": "adaptive"}),
    "adaptive_design": ("rbhf", WEIGHTED | CLUSTERED, {"method": "adaptive"}),
    "adaptive_log": ("rbhf", {"transform": "log"}, {"method": "adaptive", "outliers": "errors"}),
    "design": ("rbhf", WEIGHTED | CLUSTERED, {}),
    "boxcox": ("rbhf", {"transform": "boxcox", "fixed_areas": [2]}, {"M": TukeyBiweight(5.0)}),
    "dpd": ("rbhf", {}, {"method": "dpd"}),
    "schoch": ("rbhf", CLUSTERED, {"method": "schoch"}),
    "groups": ("rfh", {"variance_groups": "k", "transform": "log"}, {"method": "reml"}),
    "correlated": ("slopes_bhf", {"correlated": True, "precision_weights": "w"}, {}),
    "weighted_logit": ("logit_bhf", WEIGHTED, {}),
    "by_period": ("logit_bhf", {"time": "period", "time_variance": "by_period"}, {}),
}
#: This many figures of each kind are kept.
N_KEPT = 20


def fit_with(option):
    name, of_model, of_fit = OPTIONS[option]
    specimen = ZOO[name]
    data = specimen.data()
    if "cluster" in of_model:
        data["y"] += np.sin(data["id"] * data["period"])  # an effect for each cluster
    if "family" in of_model:
        data["y"] = np.floor(np.exp((data["y"] - 100) / 10))  # small counts
    if "transform" in of_model:
        data["y"] += 10  # the scales need positive values
    return specimen.build(data, **of_model).fit(**of_fit)


def _target(option):
    name, of_model, _ = OPTIONS[option]
    specimen = ZOO[name]
    if specimen.area_level:
        return ()
    census = specimen.data()
    counts = np.full(len(census), 5)
    cluster = of_model.get("cluster")
    return (sae.Population.from_units(census, area="id", counts=counts, cluster=cluster),)


def figures_with(option, results):
    """Return a fit's figures. Without the data, a model may refuse to give estimates."""
    members = ("params", "bse", "variance_params", "variance_params_bse", "random_effects")
    found = {member: getattr(results, member) for member in members}
    try:
        found["estimates"] = results.predict(*_target(option))
    except ValueError as error:
        assert "remove_data" in str(error)
    return {key: np.asarray(values, float)[:N_KEPT].tolist() for key, values in found.items()}
