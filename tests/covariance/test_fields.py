"""A kind of area effect that the package does not have, plugged into the layered structure."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import linalg

from statsmodels_sae._util.parameters import correlation
from statsmodels_sae.covariance.area.base import Sites
from statsmodels_sae.covariance.area.field import AreaEffects, Field
from statsmodels_sae.covariance.area.layered import LayeredStructure
from statsmodels_sae.covariance.sparse.multifrontal import SelectedInverse
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.linear.fit import fit_linear
from statsmodels_sae.solvers.options import Options
from tests import dense
from tests.cases import close
from tests.covariance.test_structures import assert_equals_dense


class DenseFactor:
    def __init__(self, matrix):
        self.inverse = inv(matrix)

    def solve(self, x):
        return x @ self.inverse

    def logdet(self):
        return -np.log(np.linalg.det(self.inverse))

    def selected_inverse(self):
        return SelectedInverse(self.inverse.diagonal(), self.inverse)


class ChainField(Field):
    """Areas in a row, each regressed on the two before it."""

    def __init__(self, size, first, second):
        shifts = [np.eye(size, k=-1), np.eye(size, k=-2)]
        self.b = np.eye(size) - first * shifts[0] - second * shifts[1]
        self.q = self.b.T @ self.b
        self.dq = [-shift.T @ self.b - self.b.T @ shift for shift in shifts]

    def multiply(self, x):
        return x @ self.q

    def derivatives(self, x):
        return [x @ dq for dq in self.dq]

    def root(self, x):
        return x @ self.b

    def factor(self, shift):
        return DenseFactor(self.q + shift * np.eye(len(self.q)))

    def derivative_rows(self, entries):
        return [(entries * dq).sum(axis=1) for dq in self.dq]


def chain_model(rng, n_areas, panel):
    """Return the structure, its dense version, ``Z`` of all sites, and some parameters."""
    area, time = np.divmod(np.arange(3 * n_areas), 3) if panel else (np.arange(n_areas), None)
    var = np.where(rng.random(len(area)) < 0.1, np.inf, rng.uniform(0.2, 1, len(area)))
    parameters = (correlation("first", owner=0), correlation("second", owner=0))
    effects = AreaEffects(partial(ChainField, n_areas), parameters)
    structure = LayeredStructure(Sites(var, area, n_areas, time), effects)
    independent, all_z = dense.area_level(area, var, n_areas, time)

    def parts(theta):
        b = np.eye(n_areas) - theta[1] * np.eye(n_areas, k=-1) - theta[2] * np.eye(n_areas, k=-2)
        g, r = independent.parts(theta)
        return linalg.block_diag(theta[0] * inv(b.T @ b), g[n_areas:, n_areas:]), r

    theta = [2.0, 0.5, -0.3, 1.3, 0.4] if panel else [2.0, 0.5, -0.3]
    return structure, dense.Dense(independent.z, parts), all_z, np.array(theta)


@pytest.mark.parametrize("area_var", [0.0, 2.0])
@pytest.mark.parametrize("panel", [False, True])
def test_a_new_field_equals_its_dense_version(panel, area_var):
    rng = np.random.default_rng(0)
    structure, model, all_z, theta = chain_model(rng, 14, panel)
    theta[0] = area_var
    assert_equals_dense(pickle.loads(pickle.dumps(structure)), model, all_z, theta, rng)


def test_a_new_fields_parameters_stand_between_the_two_variances():
    structure, *_ = chain_model(np.random.default_rng(0), 14, panel=True)
    names = [parameter.name for parameter in structure.parameters]
    assert names == ["area_var", "first", "second", "time_var", "time_rho"]
    assert structure.owner.tolist() == [-1, 0, 0, -1, 3]
    assert structure.coupled.tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("panel", [False, True])
def test_a_robust_fit_with_a_new_field_solves_the_dense_equations(panel):
    rng = np.random.default_rng(0)
    structure, model, _, theta = chain_model(rng, 50, panel)
    x = np.column_stack([np.ones(structure.nobs), rng.normal(size=structure.nobs)])
    innovations = rng.normal(size=structure.n_effects + structure.nobs)
    y = x @ [10, 2] + structure.at(theta).realize(innovations).resid
    y[:2] += 15
    fit = fit_linear(structure, Basis(x), y, Options("huber", (DEFAULT_K,) * 3))
    assert fit.converged
    assert (fit.theta[structure.is_variance] > 0).all()
    values, sd = model.equations(x, y, fit.params, fit.theta)
    free = np.append([True, True], ~fit.at_boundary)
    assert np.abs(values / sd)[free].max() < 1e-7
    close(model.fellner(y - x @ fit.params, fit.theta, fit.effects), 0 * fit.effects, atol=1e-8)
