"""Every form of a map."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests import dense
from tests.cases import close
from tests.zoo import ZOO, fitted

mapped = pytest.mark.parametrize("name", ["rsfh", "rstfh"])


def as_dict(name):
    return ZOO[name].neighbors().groupby("area")["neighbor"].agg(list).iloc[::-1].to_dict()


def as_square(name):
    return ZOO[name].neighbors().pivot(index="area", columns="neighbor", values="weight").fillna(0)


FORMS = {
    "dict": as_dict,
    "dict of dicts": lambda name: {
        i: dict.fromkeys(links, 7.0) for i, links in as_dict(name).items()
    },
    "edges without weights": lambda name: (
        ZOO[name].neighbors().iloc[::-1, :2].set_axis(["from", "to"], axis=1)
    ),
    "edges as text": lambda name: ZOO[name].neighbors().astype(str),
    "square": lambda name: as_square(name).iloc[::-1].rename(columns=str) > 0,
    "W": lambda name: pytest.importorskip("libpysal").weights.W(as_dict(name)),
    "Graph": lambda name: pytest.importorskip("libpysal").graph.Graph.from_dicts(as_dict(name)),
}


@mapped
@pytest.mark.parametrize("form", FORMS)
def test_labelled_forms(name, form):
    close(ZOO[name].fit(neighbors=FORMS[form](name)).variance_params, fitted(name).variance_params)


@mapped
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.coo_array])
def test_a_matrix_follows_first_appearance_before_any_subset(name, convert):
    data = ZOO[name].data().sample(frac=1, random_state=0)
    order, chosen = data["id"].unique(), data["id"] % 9 > 0
    matrix = convert(3 * as_square(name).loc[order, order].to_numpy())
    close(
        ZOO[name].fit(data, neighbors=matrix, subset=chosen).variance_params,
        ZOO[name].fit(data[chosen]).variance_params,
    )
    close(matrix.sum(), 3 * len(order))
    with pytest.raises(ValueError, match="first appearance"):
        ZOO[name].build(data[chosen], neighbors=matrix)


@mapped
def test_islands_one_way_links_and_extra_areas(name):
    neighbors = {
        i: [j for j in links if (i + 2 * j) % 5 and j > 2 and (i > 15) == (j > 15)] * (i > 2)
        for i, links in as_dict(name).items()
    }
    data = ZOO[name].data().query("id % 7 > 0")
    results, labels = ZOO[name].fit(data, neighbors=neighbors), sorted(neighbors)
    time = data["year"].to_numpy() if "year" in data else None
    weights = dense.row_standardised(neighbors, labels)
    oracle = dense.area_level(
        data["id"].to_numpy() - 1, data["var"].to_numpy(), len(labels), time, weights
    )[0]
    values, sd = oracle.equations(
        results.model.exog, results.model.endog, results.params, results.variance_params.to_numpy()
    )
    close(values / sd, 0 * sd, atol=1e-7)


def test_a_libpysal_graph_keeps_its_islands():
    neighbors = {i: [j for j in links if j != 1] * (i != 1) for i, links in as_dict("rsfh").items()}
    graph = pytest.importorskip("libpysal").graph.Graph.from_dicts(neighbors)
    close(ZOO["rsfh"].fit(neighbors=graph).params, ZOO["rsfh"].fit(neighbors=neighbors).params)


@mapped
def test_bad_maps(name):
    neighbors, data, edges = as_dict(name), ZOO[name].data(), ZOO[name].neighbors()
    faults = {
        "self-neighbors for 4": neighbors | {4: [4, 5]},
        "negative weights for 1": edges.assign(weight=edges["weight"].mask(edges.index == 0, -1)),
        "two weights": pd.concat([edges, edges.head(1).assign(weight=9)]),
        "not identified": {i: [] for i in neighbors},
    }
    for message, faulty in faults.items():
        with pytest.raises(ValueError, match=message):
            ZOO[name].build(neighbors=faulty)
    named = {f"County {i}": [f"County {j}" for j in links] for i, links in neighbors.items()}
    with pytest.raises(
        ValueError, match=r"'county 4' are not in neighbors.*'County 4' for 'county 4'"
    ):
        ZOO[name].build(
            data.assign(id=data["id"].map("County {}".format).replace("County 4", "county 4")),
            neighbors=named,
        )
