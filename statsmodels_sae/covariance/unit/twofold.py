"""The nested-error covariance of a survey as it is drawn: in clusters, and with unequal weights.

Unit ``j`` of cluster ``k`` in area ``i`` is ``x' beta + u_i + v_ik + e_ikj``, the two-fold model.
Without clusters there is no ``v``, and each area counts as its own single cluster.

Survey weights ``w`` enter the mixed model equations, which minimise::

    sum w p e^2 / unit_var + sum c_k v^2 / cluster_var + sum c_i u^2 / area_var

Here ``p`` is the precision weight. The *cluster weight* ``c_k`` and the *area weight* ``c_i`` are
those at which each weighted mean is shrunk by its true variance. With ``bar`` for a cluster's
weighted mean::

    c_k = sum w^2 p / sum w p
    t_k = 1 / var(bar e + v) = 1 / (cluster_var + unit_var c_k / sum w p)
    c_i = sum c_k^2 t_k / sum c_k t_k

Without clusters these are You and Rao's equations. `solve` and `effects` are those of the
*working covariance* that they imply, ``unit_var / (w p) + cluster_var / c_k + area_var / c_i``.
`derivatives` are that matrix's over ``c_i``, so that an area counts in the variances' equations
by its sample and not by its population. The traces are the expectations of those quadratic forms
under ``V`` itself. With equal weights, all of this is the usual algebra of ``V``.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array, weighted_squares
from statsmodels_sae._util.parameters import variance
from statsmodels_sae.covariance.base import START_PARTS, WeightedSolver, median_variance
from statsmodels_sae.covariance.groups import Groups, Span
from statsmodels_sae.covariance.unit.base import (
    CoefficientForms,
    InterceptCovariance,
    InterceptStructure,
    StartVariances,
)

#: The position of `cluster_var`, in a model that has it.
CLUSTER_VAR = 1


class TwoFoldStructure(InterceptStructure):
    """Intercepts for areas and for the clusters within them, with or without survey weights.

    Parameters
    ----------
    groups : Groups
    weights : ndarray, optional
        The precision weights.
    random : ndarray of bool, optional
        False for the areas that have no random effect.
    clusters : Groups, optional
    survey_weights : ndarray, optional
    rescale : bool
        Whether to give those a mean of one. A block keeps the scale of its whole sample.

    Attributes
    ----------
    nests_by_area : Groups
        The nests by area; without clusters a nest is an area.
    unit_weights : ndarray
        ``w p``.
    nest_totals, nest_weights : ndarray
        ``sum w p`` and ``c_k``.
    nest_precision, nest_counts : ndarray
        `unit_var` over the variance of a nest's mean error, and its effective number of units.
    """

    def __init__(
        self,
        groups: Groups,
        weights: Array | None = None,
        random: Array | None = None,
        clusters: Groups | None = None,
        survey_weights: Array | None = None,
        rescale: bool = True,
    ) -> None:
        names = ["area_var"] if clusters is None else ["area_var", "cluster_var"]
        super().__init__([variance(name) for name in names], groups, weights, random)
        self.clusters = clusters
        self.nests = nests = groups if clusters is None else clusters
        self.nests_by_area = Groups(groups.codes[nests.starts], groups.size)
        if clusters is not None:
            self.n_effects += clusters.size
            self.effect_area = np.append(self.effect_area, self.nests_by_area.codes)

        w = np.ones(self.nobs)
        if survey_weights is not None:
            w = survey_weights / survey_weights.mean() if rescale else survey_weights
            self.survey_weights = w
        self.unit_weights = w * self.weights
        self.nest_totals = nests.sum(self.unit_weights)
        self.nest_weights = nests.sum(w * self.unit_weights) / self.nest_totals
        self.nest_precision = self.nest_totals / self.nest_weights
        self.nest_counts = nests.sum(w) / self.nest_weights
        self.nest_sum = nests.weighted_sum(np.ones(self.nobs))
        self._nest_mean = nests.weighted_sum(self.unit_weights / nests.expand(self.nest_totals))

        by_area = self.nests_by_area.sum
        totals = by_area(self.nest_totals)
        scale = by_area(self.nest_weights * self.nest_totals) / totals
        self.mean_weights = self.unit_weights / groups.expand(scale)
        self.weight_sums = totals / scale
        self.effective_counts = by_area(self.nest_weights * self.nest_counts) / scale

    def at(self, theta: Array) -> TwoFoldCovariance:
        return TwoFoldCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        if self.clusters is None:
            return super().start(resid)
        # The spread about the clusters' medians is the units'. Areas and clusters share the rest.
        by_area = self.start_variances(resid)
        centred = resid - self.clusters.expand(self.clusters.median(resid))
        squares = (centred**2 * self.weights)[centred != 0]
        within = median_variance(squares) if len(squares) else by_area.within
        of_clusters = max(by_area.within - within, within / START_PARTS) / self.typical_weight
        return np.array([by_area.between, of_clusters, within])

    def start_from(self, variances: StartVariances) -> Array:
        if self.clusters is None:
            return np.array(variances)
        return np.array([variances.between / 2, variances.between / 2, variances.within])

    def subset(self, areas: Array) -> TwoFoldStructure:
        units = self.groups.expand(areas)
        clusters = self.clusters
        return TwoFoldStructure(
            self.groups.subset(areas),
            self.weights[units] if self.weighted else None,
            None if self.all_random else self.random[areas],
            None if clusters is None else clusters.subset(self.nests_by_area.expand(areas)),
            None if self.survey_weights is None else self.survey_weights[units],
        )

    def block(self, span: Span) -> TwoFoldStructure:
        return TwoFoldStructure(
            self.groups.of_rows(span.units),
            self.weights[span.units] if self.weighted else None,
            None if self.all_random else self.random[span.areas],
            None if self.clusters is None else self.clusters.of_rows(span.units),
            None if self.survey_weights is None else self.survey_weights[span.units],
            rescale=False,
        )

    def gather(self, x: Array) -> Array:
        by_nest = self.nest_sum(x)
        return self.joined(self.nests_by_area.sum(by_nest), by_nest)

    def nest_mean(self, x: Array) -> Array:
        return self._nest_mean(x)

    def within_squares(self, x: Array) -> tuple[Array, Array]:
        squares = self.nests.sum(self.unit_weights * self.within(x) ** 2) / self.nest_weights
        return self.nests_by_area.sum(squares), self.nests_by_area.sum(self.nest_counts - 1)


class TwoFoldCovariance(InterceptCovariance):
    """A `TwoFoldStructure` at given variances.

    By nest, it keeps ``t_k``, the frequency ``f_k = c_k / c_i``, and the share of the nest's mean
    in its area's, which is in proportion to ``f_k t_k``.
    """

    structure: TwoFoldStructure

    def __init__(self, structure: TwoFoldStructure, theta: Array) -> None:
        super().__init__(structure, theta)
        self._nests = structure.nests
        self._areas = areas = structure.nests_by_area
        if structure.clusters is not None:
            self.cluster_var = theta[CLUSTER_VAR]
            self.diagonal = self.diagonal + self.cluster_var

        c = structure.nest_weights
        self._t = t = 1 / (self.cluster_var + self.unit_var / structure.nest_precision)
        self._c_area = areas.sum(c**2 * t) / areas.sum(c * t)
        self._f = c / areas.expand(self._c_area)
        self._area_precision = areas.sum(self._f * t)
        self._share = self._f * t / areas.expand(self._area_precision)
        self._nest_gamma = self.cluster_var * t

        self.mean_precision = self.unit_var * self._area_precision
        self.one_minus_gamma = 1 / (1 + self.area_var * self._area_precision)
        self.effective_nobs = float(self._f @ structure.nest_counts)
        if structure.clusters is not None:
            self.cluster_gamma = self._nest_gamma
        if structure.survey_weights is not None:
            self.area_weights = self._c_area

    def _less(self, x: Array, by_nest: Array) -> Array:
        """Subtract from each unit its nest's value, with a single new array."""
        by_unit = self._nests.expand(by_nest)
        return np.subtract(x, by_unit, out=by_unit)

    def _by_parameter(self, of_area: Array, of_cluster: Array, of_unit: Array) -> Array:
        if self.structure.clusters is None:
            return np.array([of_area, of_unit])
        return np.array([of_area, of_cluster, of_unit])

    def area_mean(self, x: Array) -> Array:
        return self._areas.sum(self._share * self.structure.nest_mean(x))

    def within_areas(self, centred: Array) -> Array:
        errors = self._less(centred, self._nest_gamma * self.structure.nest_mean(centred))
        return errors * (self.structure.unit_weights / self.groups.expand(self._c_area))

    def leverage(self) -> Array:
        through_area = self._share * self._areas.expand(1 - self.one_minus_gamma)
        of_nest = self._nest_gamma + (1 - self._nest_gamma) * through_area
        return self.structure.unit_weights * self._nests.expand(
            of_nest / self.structure.nest_totals
        )

    def predicted(self, nest_mean: Array) -> Array:
        area_effect = (1 - self.one_minus_gamma) * self._areas.sum(self._share * nest_mean)
        area_effect = self._areas.expand(area_effect)
        return area_effect + self._nest_gamma * (nest_mean - area_effect)

    def solve(self, x: Array) -> Array:
        solved = self._less(x, self.predicted(self.structure.nest_mean(x)))
        solved *= self.structure.unit_weights * (1 / self.unit_var)
        return solved

    # The decorrelating map treats the clusters first, and then the areas. It takes no survey
    # weights.

    def whiten(self, x: Array) -> Array:
        nest_mean = self.structure.nest_mean(x)
        nest_root = np.sqrt(1 - self._nest_gamma)
        of_area = (1 - np.sqrt(self.one_minus_gamma)) * self._areas.sum(self._share * nest_mean)
        white = self._less(x, (1 - nest_root) * nest_mean + nest_root * self._areas.expand(of_area))
        white *= self.error_var**-0.5
        return white

    def whiten_transposed(self, z: Array) -> Array:
        structure = self.structure
        scaled = z * self.error_var**-0.5
        sums = self._nests.sum(scaled)
        nest_root = np.sqrt(1 - self._nest_gamma)
        of_area = (1 - np.sqrt(self.one_minus_gamma)) * self._areas.sum(nest_root * sums)
        centring = (1 - nest_root) * sums + self._share * self._areas.expand(of_area)
        return scaled - structure.unit_weights * self._nests.expand(
            centring / structure.nest_totals
        )

    def whitened_quadratics(self, z: Array) -> Array:
        sums = self._nests.sum(self.whiten_transposed(z))
        of_area = self.structure.random * self._areas.sum(sums) ** 2
        return np.array([of_area, self._areas.sum(sums**2)])

    def derivatives(self, x: Array) -> Array:
        structure = self.structure
        sums = self._nests.sum(x)
        c_area = self._areas.expand(self._c_area)
        return self._by_parameter(
            self.groups.expand(structure.random * self._areas.sum(sums) / self._c_area**2),
            self._nests.expand(sums / (structure.nest_weights * c_area)),
            x / (structure.unit_weights * self._nests.expand(c_area)),
        )

    def _forms(self, a_sums: Array, b_sums: Array, of_units: Array) -> Array:
        """Return ``a derivatives(b)'``, given the nests' sums and the form of `unit_var`."""
        structure = self.structure
        area_form = structure.random / self._c_area**2
        nest_form = 1 / (structure.nest_weights * self._areas.expand(self._c_area))
        return self._by_parameter(
            (self._areas.sum(a_sums) * area_form) @ self._areas.sum(b_sums).T,
            (a_sums * nest_form) @ b_sums.T,
            of_units,
        )

    def _unit_form(self) -> Array:
        """Return the diagonal of the last matrix of `derivatives`."""
        return self.groups.expand(1 / self._c_area) / self.structure.unit_weights

    def quadratic(self, a: Array) -> Array:
        if a.ndim > 1:
            return np.sum([self.quadratic(row) for row in a], axis=0)
        sums = self.structure.nest_sum(a)
        return self._forms(sums, sums, (a * self._unit_form()) @ a)

    def coefficient_forms(self, left: Array) -> CoefficientForms:
        structure = self.structure
        w = structure.survey_weights
        unit_form = self._unit_form()
        sums = structure.nest_sum(left)
        own = self._forms(sums, sums, weighted_squares(left, unit_form))
        if w is None:
            return CoefficientForms(own)

        # L V is L R plus a term by nest, so B = L V W^-1 is w L plus w p times another such term.
        of_effects = self._areas.expand(self.area_var * self._areas.sum(sums))
        of_effects += self.cluster_var * sums
        scaled = left / structure.weights if structure.weighted else left
        mean_error = self.unit_var * structure.nest_mean(scaled)
        by_nest = (of_effects - self.predicted(mean_error + of_effects)) / self.unit_var
        b_sums = structure.nest_totals * (mean_error / self.unit_var + by_nest)
        with_b = weighted_squares(left, w * unit_form)
        with_b += (sums / self._areas.expand(self._c_area)) @ by_nest.T

        of_errors = weighted_squares(left, np.broadcast_to(self.error_var, len(w)))
        spread = of_errors + of_effects @ sums.T
        return CoefficientForms(own, self._forms(sums, b_sums, with_b), spread)

    def lost_to_coefficients(self, h: Array) -> Array:
        """Return ``tr(A (W^-1 V W^-1 - P V P))`` for each matrix ``A`` of `derivatives`.

        With the working covariance ``W`` and ``P = W^-1 - H' H``, that is the form of ``H`` with
        ``2 B - S H``, where ``B = H V W^-1`` and ``S = H V H'``.
        """
        return self.coefficient_forms(h).lost(np.eye(len(h)))

    def coefficient_cov(self, x: Array, precision: Array) -> Array:
        if self.structure.survey_weights is None:
            return super().coefficient_cov(x, precision)
        to_beta = np.linalg.solve(precision, self.solve(x))
        return self.product(to_beta) @ to_beta.T

    @property
    def _unknown_area_var(self) -> Array:
        """By nest, the variance of its area's effect about the best linear predictor."""
        return self._areas.expand(self.area_var * self.one_minus_gamma)

    def area_traces(self) -> Array:
        structure = self.structure
        t = self._t
        f = self._f
        # The variance of b_k = t_k (the nest's mean less the area's predicted effect).
        b_var = t + t**2 * self._unknown_area_var * (1 - 2 * f)
        within = (structure.nest_counts - 1) / self.unit_var
        return self._by_parameter(
            structure.random * self._area_precision * self.one_minus_gamma,
            self._areas.sum(f * b_var),
            self._areas.sum(f * (within + b_var / structure.nest_precision)),
        )

    def area_information(self) -> Array:
        """Return the covariance of each area's scores.

        The scores of `cluster_var` and `unit_var` are sums of ``f_k g_k b_k^2 / 2``, where ``g_k``
        is the derivative of ``1 / t_k``. With ``r`` for `_unknown_area_var` and ``h = 1/2 - f``,
        ``cov(b_k, b_l)`` is ``t_k [k = l] + r t_k t_l (h_k + h_l)``.
        """
        structure = self.structure
        total = self._areas.sum
        t = self._t
        f = self._f
        h = 1 / 2 - f
        r = self.area_var * self.one_minus_gamma
        fg = np.array([f, f / structure.nest_precision])

        same_nest = total(fg[:, None] * fg * t**2 * (1 + 4 * t * h * self._unknown_area_var))
        s0, s1, s2 = (total(fg * t**2 * h**power) for power in range(3))
        all_pairs = r**2 * (s2[:, None] * s0 + 2 * s1[:, None] * s1 + s0[:, None] * s2)
        with_area = structure.random * self.one_minus_gamma**2 * total(fg * (f * t) ** 2)

        doubled = np.empty((3, 3, structure.n_areas))
        doubled[0, 0] = structure.random * (self._area_precision * self.one_minus_gamma) ** 2
        doubled[0, 1:] = doubled[1:, 0] = with_area
        doubled[1:, 1:] = same_nest + all_pairs
        doubled[2, 2] += total(f**2 * (structure.nest_counts - 1)) / self.unit_var**2
        present = self._by_parameter(*np.arange(3))
        return doubled[np.ix_(present, present)] / 2

    def effect_logdets(self) -> Array:
        return -np.log(self.one_minus_gamma) - self._areas.sum(np.log1p(-self._nest_gamma))

    def logdet(self) -> float:
        """Return ``log |V|``; under survey weights, its counterpart in the pseudo-likelihood."""
        structure = self.structure
        if structure.survey_weights is None:
            return super().logdet()
        of_units = np.sum(structure.survey_weights * np.log(self.error_var))
        of_nests = structure.nest_weights @ np.log1p(-self._nest_gamma)
        return float(of_units - of_nests - self._c_area @ np.log(self.one_minus_gamma))

    def effect_var(self) -> Array:
        return self.structure.joined(self.area_var, np.full(self._nests.size, self.cluster_var))

    def working_effect_var(self) -> Array:
        """Return the effects' variances in the working covariance."""
        of_clusters = self.cluster_var / self.structure.nest_weights
        return self.structure.joined(self.area_var / self._c_area, of_clusters)

    def effects(self, a: Array) -> Array:
        return self.working_effect_var() * self.structure.gather(a)

    def spread(self, effects: Array) -> Array:
        if self.structure.clusters is None:
            return self.groups.expand(effects)
        by_area, by_cluster = np.split(effects, [self.groups.size], axis=-1)
        return self._nests.expand(self._areas.expand(by_area) + by_cluster)

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        structure = self.structure
        w = 1.0 if structure.survey_weights is None else structure.survey_weights
        g = self.working_effect_var()
        if structure.clusters is None:
            pivot = g * self.groups.sum(w * precision) + slopes
            return lambda f, h: (g * self.groups.sum(w * f) + h) / pivot

        # Each cluster's effect is eliminated, which leaves one equation for each area.
        n_areas = self.groups.size
        area_g, cluster_g = np.split(g, [n_areas])
        area_slope, cluster_slope = np.split(slopes, [n_areas])
        e = structure.nest_sum(w * precision)
        cluster_pivot = cluster_g * e + cluster_slope
        area_pivot = area_g * self._areas.sum(e * cluster_slope / cluster_pivot) + area_slope

        def solve(f: Array, h: Array) -> Array:
            area_h, cluster_h = np.split(h, [n_areas], axis=-1)
            sums = structure.nest_sum(w * f)
            left_over = (cluster_slope * sums - e * cluster_h) / cluster_pivot
            u = (area_g * self._areas.sum(left_over) + area_h) / area_pivot
            v = (cluster_g * (sums - e * self._areas.expand(u)) + cluster_h) / cluster_pivot
            return structure.joined(u, v)

        return solve
