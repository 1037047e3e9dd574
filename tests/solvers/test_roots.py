"""The root finder's fallback, and the constants of the equations."""

import numpy as np
import pytest
from statsmodels.robust.norms import HuberT

from statsmodels_sae.solvers.influence import Huber, Norm
from statsmodels_sae.solvers.roots import broyden
from tests import dense
from tests.cases import close
from tests.zoo import ZOO, fitted


@pytest.mark.parametrize("name", ["rfh", "rsfh", "rstfh", "rbhf", "logit_bhf"])
def test_brackets_alone_find_the_same_root(name, monkeypatch):
    expected = fitted(name).variance_params
    monkeypatch.setattr(broyden.Broyden, "step", lambda self, here, differences: self.sweep(here))
    close(ZOO[name].fit().variance_params, expected)


@pytest.mark.parametrize("k", [0.5, 1.345, 3.0])
def test_moments_of_hubers_function(k):
    close(Huber(k).moments.square, dense.consistency(k), 1e-12)
    close(Norm(HuberT(k)).moments, Huber(k).moments, 1e-10)
    assert Huber(np.inf).moments.square == 1
