"""A toy covariance structure and its model, written as docs/contributing.md says.

Areas come in pairs, the first with the second and so on, and each pair shares an effect. The
algebra is dense, which a real structure's must not be.
"""

import numpy as np

import statsmodels_sae as sae
from statsmodels_sae._util.parameters import variance
from statsmodels_sae.covariance.area.base import AreaCovariance, AreaStructure, excess_variance


class PairStructure(AreaStructure):
    def __init__(self, sites):
        parameters = [variance("own_var"), variance("pair_var", coupled=True)]
        super().__init__(parameters, sites, n_effects=len(sites.area))
        pair = sites.area // 2
        self.g_derivatives = np.array([np.eye(len(pair)), pair[:, None] == pair])
        self.z = np.eye(len(pair))[self.observed]

    def start(self, resid):
        return np.full(2, excess_variance(resid, self.sampling_var) / 2)

    def at(self, theta):
        return PairCovariance(self, theta)


class PairCovariance(AreaCovariance):
    def __init__(self, structure, theta):
        self.structure = structure
        self.theta = theta
        self.error_var = structure.sampling_var
        self.z = structure.z
        self.g = np.tensordot(theta, structure.g_derivatives, 1)
        self.v = np.diag(self.error_var) + self.z @ self.g @ self.z.T
        self.v_inverse = np.linalg.inv(self.v)
        self.diagonal = self.v.diagonal()

    def solve(self, x):
        return x @ self.v_inverse

    def logdet(self):
        return np.linalg.slogdet(self.v)[1]

    def area_traces(self):
        structure = self.structure
        products = self.v_inverse @ self.z @ structure.g_derivatives @ self.z.T
        return np.array(
            [np.bincount(structure.area, m.diagonal(), structure.n_areas) for m in products]
        )

    def effect_var(self):
        return self.g.diagonal() * self.z.any(axis=0)

    def effects(self, a):
        return a @ self.z @ self.g

    def effect_derivatives(self, a):
        return np.array([a @ self.z @ derivative for derivative in self.structure.g_derivatives])

    def spread(self, effects):
        return effects @ self.z.T

    def site_effects(self, effects):
        return effects

    def correlate(self, innovations):
        values, vectors = np.linalg.eigh(self.g)
        return innovations @ (vectors * np.sqrt(values.clip(0))).T

    def weighted(self, precision, slopes):
        inverse = np.linalg.inv(self.g @ (self.z.T * precision) @ self.z + np.diag(slopes))
        return lambda f, h: (self.effects(f) + h) @ inverse.T

    def marginal_var(self):
        return self.g.diagonal()

    def prediction_var(self):
        return (self.g - self.g @ self.z.T @ self.v_inverse @ self.z @ self.g).diagonal()


class PairedFH(sae.RobustFayHerriot):
    _structure = PairStructure
