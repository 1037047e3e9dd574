"""Small samples of rates and counts, for each of the four models."""

import numpy as np
import pandas as pd
from scipy.special import expit

import statsmodels_sae.formula.api as saf

MODELS = {"rfh": saf.rfh, "rsfh": saf.rsfh, "rtfh": saf.rtfh, "rstfh": saf.rstfh}
N_AREAS = 24
#: The areas lie on a ring.
RING = {i: [(i + 1) % N_AREAS, (i - 1) % N_AREAS] for i in range(N_AREAS)}
FAMILIES = {
    "binomial": ("rate", {"family": "binomial", "sample_size": "n"}),
    "poisson": ("cases", {"family": "poisson", "exposure": "n"}),
    "logit": ("rate", {"transform": "logit", "sample_size": "n"}),
}


def sample(name, size=1.0):
    """Return rows with about three cases times `size`; one is unsampled, and one outlying."""
    rng = np.random.default_rng(0)
    periods = 4 if "t" in name else 1
    area, year = np.divmod(np.arange(N_AREAS * periods), periods)
    x = rng.normal(size=len(area))
    logit = -3 + 0.4 * x + 0.7 * np.sin(area / 2) + 0.5 * rng.normal(size=N_AREAS)[area]
    logit += 0.6 * rng.normal(size=len(area)) * (periods > 1)
    logit[7] += 2.5
    n = np.round(size * rng.uniform(15, 80, len(area)))
    cases = rng.binomial(n.astype(int), expit(logit)).astype(float)
    cases[5] = np.nan
    columns = {"id": area, "year": 2020 + year, "x": x, "n": n, "cases": cases, "rate": cases / n}
    return pd.DataFrame(columns)


def model(name, family="binomial", data=None, terms="x", **keywords):
    response, own = FAMILIES[family]
    own = own | {"area": "id"} | keywords
    if "t" in name:
        own["time"] = "year"
    if "s" in name:
        own["neighbors"] = RING
    return MODELS[name](f"{response} ~ {terms}", sample(name) if data is None else data, **own)
