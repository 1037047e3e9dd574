"""Search for the terms of a regression whose covariance is known, from its cross products alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from statsmodels_sae._util.arrays import Array

#: A set of terms, by their positions.
Terms = frozenset[int]

#: What the other columns leave of one is rounding error below this share of its square.
_COLLINEAR = 1e-9
#: The lasso's path has so many penalties, down to this share of the largest.
_PATH_LENGTH = 60
_LEAST_PENALTY = 1e-3
#: Its sweeps end when no term's fit moves by this share of the penalty, or after so many.
_TOLERANCE = 1e-4
_MOST_SWEEPS = 500


@dataclass(frozen=True, eq=False)
class Candidates:
    """The terms to choose from.

    Attributes
    ----------
    products : ndarray
        ``[X y]' V^-1 [X y]``, less what the terms that stay in any case explain.
    lengths : ndarray
        The roots of its diagonal for X, before that.
    columns : list of ndarray
        By term.
    needs : list of frozenset
        By term, those that it contains, and that must therefore be in the model with it.
    cost : float
        What the criterion charges for a column.
    most_columns : int
    """

    products: Array
    lengths: Array
    columns: list[Array]
    needs: list[Terms]
    cost: float
    most_columns: int

    def orthonormal(self, columns: Array) -> Array:
        """Return the combinations of some columns that are orthonormal, and no rounding error."""
        scale = self.lengths[columns]
        values, vectors = np.linalg.eigh(
            self.products[np.ix_(columns, columns)] / scale / scale[:, None]
        )
        kept = values > _COLLINEAR
        return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]

    def criterion(self, terms: Terms) -> float:
        """Return the residual sum of squares plus the cost; infinite for no valid model."""
        columns = np.concatenate([np.zeros(0, np.intp), *(self.columns[j] for j in sorted(terms))])
        basis = self.orthonormal(columns)
        if basis.shape[1] < len(columns) or len(columns) > self.most_columns:
            return np.inf
        explained = np.sum((self.products[-1, columns] @ basis) ** 2)
        return float(self.products[-1, -1] - explained + self.cost * len(columns))

    def adding(self, terms: Terms, term: int) -> Terms:
        """Return some terms with one more, and with those that it needs."""
        return terms | {term} | self.needs[term]

    def dropping(self, terms: Terms, term: int) -> Terms:
        """Return some terms without one, and without those that need it."""
        return frozenset(j for j in terms if j != term and term not in self.needs[j])


def by_steps(candidates: Candidates) -> Terms:
    """Start from no term, and add or drop the one that gains most, until none gains."""
    terms: Terms = frozenset()
    while True:
        neighbours = [
            candidates.dropping(terms, j) if j in terms else candidates.adding(terms, j)
            for j in range(len(candidates.columns))
        ]
        best = min([terms, *neighbours], key=candidates.criterion)
        if best == terms:
            return terms
        terms = best


def lasso_path(candidates: Candidates) -> Iterator[list[int]]:
    """Yield the terms of Yuan and Lin's group lasso at falling penalties, the strongest first.

    Each term is made orthonormal, so that its coding does not matter, and is penalised by the root
    of its number of columns.
    """
    bases = [candidates.orthonormal(own) for own in candidates.columns]
    to_columns = np.zeros((len(candidates.lengths), sum(basis.shape[1] for basis in bases)))
    ends = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    blocks = [slice(*own) for own in pairwise(ends)]
    for columns, block, basis in zip(candidates.columns, blocks, bases, strict=True):
        to_columns[columns, block] = basis
    gram = to_columns.T @ candidates.products[:-1, :-1] @ to_columns
    gradient = candidates.products[-1, :-1] @ to_columns
    weights = np.sqrt(np.maximum(np.diff(ends), 1))
    coefficients = np.zeros(len(gram))

    def sizes(values: Array) -> Array:
        return np.array([np.linalg.norm(values[block]) for block in blocks]) / weights

    for penalty in sizes(gradient).max() * np.geomspace(1, _LEAST_PENALTY, _PATH_LENGTH):
        for _ in range(_MOST_SWEEPS):
            before = coefficients.copy()
            for block, weight in zip(blocks, weights, strict=True):
                alone = gradient[block] + coefficients[block]
                length = np.linalg.norm(alone)
                kept = 1 - penalty * weight / length if length > penalty * weight else 0.0
                change = kept * alone - coefficients[block]
                coefficients[block] += change
                gradient -= change @ gram[block]
            if sizes(coefficients - before).max() <= _TOLERANCE * penalty:
                break
        size = sizes(coefficients)
        yield np.argsort(-size, kind="stable")[: np.count_nonzero(size)].tolist()


def by_lasso(candidates: Candidates) -> Terms:
    """Return the terms on the lasso's path whose refit, without a penalty, scores best."""
    best: Terms = frozenset()
    least = candidates.criterion(best)
    tried = set()
    for active in lasso_path(candidates):
        if frozenset(active) in tried:
            continue
        tried.add(frozenset(active))
        terms = _independent(candidates, active)
        if (value := candidates.criterion(terms)) < least:
            best, least = terms, value
        if sum(len(candidates.columns[j]) for j in active) > candidates.most_columns:
            break
    return best


def _independent(candidates: Candidates, active: list[int]) -> Terms:
    """Return some terms with those that they need, but for any that the stronger ones determine."""
    terms = frozenset(active).union(*(candidates.needs[j] for j in active))
    if np.isfinite(candidates.criterion(terms)):
        return terms
    terms = frozenset()
    for term in active:
        if np.isfinite(candidates.criterion(more := candidates.adding(terms, term))):
            terms = more
    return terms
