"""The area-level models against R's saeRobust and sae, and against dense solutions."""

import warnings

import numpy as np
import pytest

import statsmodels_sae as sae
from tests.cases import cases, close, read


def fit(case):
    data = read(case["data"])
    keywords = {"area": data.columns[0]}
    keywords |= (
        {"sampling_se": "SD"} if case["data"] == "milk" else {"sampling_var": case["sampling_var"]}
    )
    keywords |= {"time": data.columns[1]} if "T" in case["model"] else {}
    if "neighbors" in case:
        edges, labels = read(case["neighbors"]), np.unique(data.iloc[:, 0])
        keywords["neighbors"] = edges.assign(
            area=labels[edges["area"] - 1], neighbor=labels[edges["neighbor"] - 1]
        )
    model = getattr(sae, case["model"]).from_formula(case["formula"], data, **keywords)
    return model.fit(case["method"], **{key: case[key] for key in ["k"] if key in case})


@pytest.mark.parametrize("case", cases(lambda name: "fh_" in name))
def test_case(case):
    results = fit(case)
    assert results.converged
    close(results.params, case["params"])
    close(
        results.variance_params[list(case["variance_params"])],
        list(case["variance_params"].values()),
    )
    close(results.predict(), case["estimate"])
    others = {
        "bse": lambda: results.bse,
        "estimate_bias_corrected": lambda: results.predict(bias_correction=True),
        "mspe_analytic": lambda: results.mspe("analytic"),
        "mspe_pseudolinear": lambda: results.mspe("pseudolinear"),
        "mspe_pseudolinear_bias_corrected": lambda: results.mspe(
            "pseudolinear", bias_correction=True
        ),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The pseudolinear MSPE of")
        for key in others.keys() & case.keys():
            close(others[key](), case[key])
