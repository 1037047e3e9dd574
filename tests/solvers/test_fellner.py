"""Fellner's equation."""

import numpy as np
import pytest

from statsmodels_sae.covariance.area.base import Sites
from statsmodels_sae.covariance.area.diagonal import DiagonalStructure
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.unit.nested import NestedStructure
from statsmodels_sae.solvers.effects.fellner import fellner_effects, one_step_effects
from statsmodels_sae.solvers.influence import Huber
from tests.cases import close
from tests.covariance.test_structures import BUILDERS


@pytest.mark.parametrize("k", [0.8, 1.345, 3.0])
@pytest.mark.parametrize("kind", BUILDERS)
def test_the_dense_equation_is_solved(kind, k):
    rng = np.random.default_rng(1)
    structure, model, _, theta = BUILDERS[kind](rng)
    cov = structure.at(np.array(theta))
    resid = cov.realize(rng.normal(size=structure.n_effects + structure.nobs))[1]
    resid += rng.choice([0, 30, -1e4], len(resid), p=[0.9, 0.07, 0.03])
    effects = fellner_effects(cov, resid, Huber(k))
    close(model.fellner(resid, np.array(theta), effects, k), 0 * effects, atol=1e-8)


@pytest.mark.parametrize(
    ("structure", "theta", "resid"),
    [
        (DiagonalStructure(Sites(np.full(3, 2.0), np.arange(3), 3)), [2.0], [9.0, -30.0, 1.0]),
        (NestedStructure(Groups(np.array([0, 1, 1, 1]), 2)), [2.0, 2.0], [9.0, 20.0, 25.0, -30.0]),
    ],
)
def test_a_flat_equation_gives_what_reweighting_reaches(structure, theta, resid):
    cov, resid, huber = structure.at(np.array(theta)), np.array(resid), Huber(1.345)
    effects, z = one_step_effects(cov, resid, huber), np.eye(structure.n_effects)[structure.area]
    for _ in range(20_000):
        errors = np.minimum(1, 1.345 * np.sqrt(2) / np.abs(resid - z @ effects))
        effects = (
            z.T
            @ (errors * resid)
            / (z.T @ errors + np.minimum(1, 1.345 * np.sqrt(2) / np.abs(effects)))
        )
    close(fellner_effects(cov, resid, huber), effects)
