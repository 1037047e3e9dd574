"""The variances and covariances of an area-level model's errors, without an n by n matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.base import AreaCovariance, AreaStructure
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.terms import Factors, Mapped, Term, row_sums, selection
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.mspe.base import Errors
from statsmodels_sae.parallel.progress import may_show, progress_bar
from statsmodels_sae.predictors.area.base import SiteTargets

#: The probes of a small variance that show how many more it needs.
_FIRST_PROBES = 6
#: A planar map takes about this many colours, for each innovation of an area.
_USUAL_COLOURS = 100
#: The floats in a block of those probes, whose results then stay in the cache.
_SMALL_BLOCK = 150_000
#: Independent sets of random signs; their spread gives the standard error.
_REPEATS = 3


#: Beyond this multiple of the normal model's, a posterior variance is that of a shock, or of doubt
#: about a variance near zero, and is its target's own.
_MOST_SCALING = 2.0


def _is_exact(structure: Structure, exact_rows: int) -> bool:
    return not structure.coupled.any() or max(structure.nobs, structure.n_areas) <= exact_rows


def probed_variance(
    structure: Structure,
    squares: Callable[[Array], Array],
    exact_rows: int,
    progress: bool | None = False,
) -> Errors:
    """Return a variance by site, given the sum of squares over a block of innovation vectors.

    Where areas are coupled and there are more than `exact_rows` rows, several areas far apart
    are probed at a time, with random signs. The result then has a standard error.
    """
    exact = _is_exact(structure, exact_rows)
    generators = [None] if exact else [np.random.default_rng(0)] * _REPEATS
    n_probes = None
    if may_show(progress):
        n_probes = len(generators) * len(np.unique(structure.colours(exact)))
    runs = []
    with progress_bar(progress, n_probes, "probe") as bar:
        for rng in generators:
            total = np.zeros(1)
            for innovations in structure.probes(rng):
                total = total + squares(innovations)
                if bar is not None:
                    bar.update(len(innovations))
            runs.append(total)
    if exact:
        return Errors(runs[0])
    return Errors(np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(_REPEATS))


def small_variance(
    structure: Structure,
    squares: Callable[[Array], Array],
    exact_rows: int,
    allowed_error: Array,
    progress: bool | None = False,
) -> Array:
    """Return the variance of `probed_variance`, where it is a small part of a total.

    Random signs on all the innovations at once estimate it with a relative standard error of at
    most ``sqrt(2 / probes)``. Just enough are drawn to keep the root mean square of the errors,
    each over its site's `allowed_error`, below one; unless the colours would take fewer.
    """
    if _is_exact(structure, exact_rows):
        return probed_variance(structure, squares, exact_rows, progress).mspe
    size = structure.n_effects + structure.nobs
    per_block = max(_SMALL_BLOCK // size, 2)
    rng = np.random.default_rng(0)

    def total(count: int, shown: bool | None) -> Array:
        sums = np.zeros(len(allowed_error))
        with progress_bar(shown, count, "probe") as bar:
            for done in range(0, count, per_block):
                signs = rng.choice([-1.0, 1.0], (min(per_block, count - done), size))
                sums += squares(signs)
                if bar is not None:
                    bar.update(len(signs))
        return sums

    first = total(_FIRST_PROBES, shown=False)
    ratios = np.where(first > 0, np.inf, 0.0)  # where no error is allowed
    np.divide(first / _FIRST_PROBES, allowed_error, out=ratios, where=allowed_error > 0)
    wanted = 2 * np.mean(ratios**2)
    if not wanted <= _REPEATS * _USUAL_COLOURS * size / structure.n_areas:
        return probed_variance(structure, squares, exact_rows, progress).mspe
    count = max(math.ceil(wanted), _FIRST_PROBES)
    return (first + total(count - _FIRST_PROBES, progress)) / count


@dataclass(frozen=True, eq=False)
class Probed(Term):
    """The covariance of errors by site that are linear functions of the innovations.

    Attributes
    ----------
    errors : callable
        From a block of innovation vectors to rows of errors, whose products add up.
    exact_rows : int
        As in `probed_variance`.
    """

    structure: AreaStructure
    errors: Callable[[Array], Array]
    exact_rows: int

    @property
    def _block(self) -> Array:
        """A code for each site. Probes reach several blocks at once, but those are independent."""
        area = self.structure.sites.area
        return np.zeros_like(area) if self.structure.coupled.any() else area

    def _averaged(self, sums: Callable[[Array], Array]) -> Array:
        def of_probes(innovations: Array) -> Array:
            return sums(self.errors(innovations))

        return probed_variance(self.structure, of_probes, self.exact_rows).mspe

    def variances(self, combinations: sparse.csr_array) -> Array:
        entries = combinations.tocoo()
        n_blocks = self.structure.n_areas
        keys = entries.row.astype(np.int64) * n_blocks + self._block[entries.col]
        keys, piece = np.unique(keys, return_inverse=True)
        shape = (len(keys), combinations.shape[1])
        pieces = sparse.csr_array((entries.data, (piece, entries.col)), shape)
        by_piece = self._averaged(lambda errors: row_sums((pieces @ errors.T) ** 2))
        return np.bincount(keys // n_blocks, by_piece, combinations.shape[0])

    def product(self, vectors: Array) -> Array:
        if self.structure.coupled.any():
            return self._averaged(lambda errors: vectors @ errors.T @ errors)
        areas = Groups(self._block, self.structure.n_areas)
        return self._averaged(
            lambda errors: np.sum(
                [e * areas.expand(areas.sum(vectors * e)) for e in errors], axis=0
            )
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        size = self.structure.n_effects + self.structure.nobs
        rows = self.errors(rng.standard_normal((count, size)))
        parts = rows.reshape(-1, count, rows.shape[-1])
        return (rng.choice([-1.0, 1.0], (len(parts), count, 1)) * parts).sum(axis=0)


def _blup_errors(cov: AreaCovariance, innovations: Array) -> Array:
    effects, resid = cov.realize(innovations)
    return cov.site_effects(cov.effects(cov.solve(resid)) - effects)


def prediction_errors(cov: AreaCovariance) -> Term:
    """Return the covariance of the sites' effects about their best linear predictor."""
    known = cov.prediction_errors()
    if known is not None:
        return known
    return Probed(cov.structure, partial(_blup_errors, cov), exact_rows=cov.structure.nobs)


def at_targets(fit: AreaFit, targets: SiteTargets, term: Term, scale: Array | float = 1.0) -> Term:
    """Carry a term from the sites to the targets."""
    return Mapped(term, selection(targets.site, len(fit.cov.structure.sites.area), scale))


def blup_contrast(fit: AreaFit, targets: SiteTargets) -> Array:
    """Return the weight of each coefficient's error in that of each best linear predictor."""
    cov = fit.cov
    return targets.x - cov.site_effects(cov.effects(cov.solve(fit.x)))[:, targets.site]


def shared_by_posterior(fit: AreaFit, targets: SiteTargets, var: Array) -> tuple[Term, ...]:
    """Return the covariances that go with posterior variances of the targets.

    The coefficients' errors are common to all. What they leave of a variance has the correlations
    that the normal model gives the effects.
    """
    of_coefficients = Factors.of(blup_contrast(fit, targets), fit.beta_cov)
    left = np.maximum(var - (of_coefficients.loadings**2).sum(axis=1), 0.0)
    normal = fit.cov.prediction_var()[targets.site]
    ratio = np.divide(left, normal, out=np.zeros(len(var)), where=normal > 0)
    scale = np.sqrt(np.minimum(ratio, _MOST_SCALING))
    return of_coefficients, at_targets(fit, targets, prediction_errors(fit.cov), scale)
