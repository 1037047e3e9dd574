"""A map whose factor would fill up is refused before it is ordered, and no other."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from statsmodels_sae.covariance.area.sar import Map
from statsmodels_sae.covariance.sparse import symbolic
from statsmodels_sae.covariance.sparse.symbolic import fills_up


def linked(starts, ends):
    n = max(starts.max(), ends.max()) + 1
    return sparse.csr_array((np.ones(len(starts)), (starts, ends)), (n, n))


def random_links(n, each):
    starts = np.repeat(np.arange(n), each)
    return linked(starts, (starts + np.random.default_rng(0).integers(1, n, len(starts))) % n)


def superlu_fill(pattern):
    """Count the entries below the diagonal of a real factorisation."""
    n = pattern.shape[0]
    matrix = sparse.csc_matrix(2 * n * sparse.identity(n) - pattern)
    factor = splu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return factor.L.nnz - n


CHILDREN = np.arange(1, 800)
MAPS = {
    "random": random_links(800, 6),
    "few random": random_links(800, 2),
    "chain with shortcuts": linked(CHILDREN, CHILDREN - 1) + random_links(800, 1),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_map_within_the_limit_is_planned(name, monkeypatch):
    pattern = Map(MAPS[name]).pattern
    monkeypatch.setattr(symbolic, "MAX_FILL", superlu_fill(pattern))
    assert len(symbolic.Plan(pattern).order) == 800


def test_a_tree_passes_although_its_band_is_wide():
    children = np.arange(1, 40_000)
    upward = linked(children, (children - 1) // 3)
    pattern = sparse.csr_array(upward + upward.T + sparse.identity(40_000))
    assert not fills_up(pattern, symbolic.MAX_FILL / 100)


def test_the_trial_is_close_for_random_links():
    pattern = Map(MAPS["random"]).pattern
    assert fills_up(pattern, 0.7 * superlu_fill(pattern))


def test_random_links_never_reach_the_ordering(monkeypatch):
    monkeypatch.setattr(symbolic, "_minimum_degree", None)
    with pytest.raises(ValueError, match="too densely connected"):
        Map(random_links(20_000, 6))
