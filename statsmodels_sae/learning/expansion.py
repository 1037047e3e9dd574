"""Design columns as the blocks of a ridge regression: lines, ramps and a smooth surface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import TINY, Array

#: A column's ramps lie between its quantiles at so many equal steps.
_RAMPS = 8
#: Only so many columns get ramps, the most relevant ones.
_MOST_CURVED = 20
#: The surface is spanned by so many sampled rows.
_CENTRES = 200
#: On the surface, no value counts as further out than this many standard deviations.
_REACH = 3.0
#: A column of two values has at least this share of their distance for its scale. Otherwise a
#: rare level would be the least penalised.
_LEAST_DUMMY_SCALE = 0.3
#: Directions of the surface with a smaller share of the largest variance are left out.
_NEGLIGIBLE = 1e-6
#: A spread below this share of a column's size is rounding error.
_ROUNDING = 1e-12


def _kernel(points: Array, centres: Array) -> Array:
    """Return the squared-exponential kernel, of length one."""
    values = points @ centres.T
    values -= (points**2).sum(axis=1)[:, None] / 2
    values -= (centres**2).sum(axis=1) / 2
    return np.exp(values, out=values)


def _n_distinct(x: Array) -> Array:
    return np.array([len(np.unique(column)) for column in x.T])


@dataclass(frozen=True, eq=False)
class Lines:
    """A constant and the standardised columns; one that does not vary has the factor zero."""

    mean: Array
    factor: Array

    @classmethod
    def of(cls, x: Array) -> Lines:
        """Find the columns' means and scales."""
        sd = x.std(axis=0)
        span = np.ptp(x, axis=0)
        scale = np.where(_n_distinct(x) == 2, np.maximum(sd, _LEAST_DUMMY_SCALE * span), sd)
        varies = span > _ROUNDING * np.abs(x).max(axis=0)
        return cls(x.mean(axis=0), np.divide(1, scale, out=np.zeros(len(sd)), where=varies))

    def standardised(self, x: Array) -> Array:
        """Return the columns on their own scales."""
        return (x - self.mean) * self.factor

    def blocks(self, x: Array) -> list[Array]:
        """Return the constant, and then the blocks of columns that each have one penalty."""
        return [np.ones((len(x), 1)), self.standardised(x)]


@dataclass(frozen=True, eq=False)
class Curves:
    """`Lines`, a broken line in each column, and a Gaussian process in all of them together.

    Beyond the sample's range, a column counts as at its end.

    Attributes
    ----------
    lowest, highest : ndarray
        That range.
    ramp_column, ramp_start, ramp_width : ndarray
        Where each ramp rises from zero to one, in a standardised column.
    stretch : ndarray
        What the standardised columns are multiplied by in the kernel.
    centres, root : ndarray
        Nystroem's approximation: the kernel at `centres`, times `root`, has independent columns.
    """

    lines: Lines
    lowest: Array
    highest: Array
    ramp_column: Array
    ramp_start: Array
    ramp_width: Array
    stretch: Array
    centres: Array
    root: Array

    @classmethod
    def of(cls, x: Array, lines: Lines, relevance: Array) -> Curves:
        """Lay out the blocks, given the sizes of the standardised columns' slopes."""
        z = lines.standardised(x)
        by_relevance = np.argsort(-relevance, kind="stable")
        curved = by_relevance[_n_distinct(z)[by_relevance] > 2][:_MOST_CURVED]
        knots = [np.unique(np.quantile(z[:, j], np.linspace(0, 1, _RAMPS + 1))) for j in curved]

        # The stretched columns have a total variance of one.
        stretch = np.sqrt(relevance / max(relevance @ z.var(axis=0), TINY))
        chosen = np.random.default_rng(0).permutation(len(z))[:_CENTRES]
        centres = z[chosen].clip(-_REACH, _REACH) * stretch
        values, vectors = np.linalg.eigh(_kernel(centres, centres))
        kept = values > _NEGLIGIBLE * values.max()
        return cls(
            lines=lines,
            lowest=x.min(axis=0),
            highest=x.max(axis=0),
            ramp_column=np.repeat(curved, [len(own) - 1 for own in knots]),
            ramp_start=np.concatenate([[], *(own[:-1] for own in knots)]),
            ramp_width=np.concatenate([[], *map(np.diff, knots)]),
            stretch=stretch,
            centres=centres,
            root=vectors[:, kept] / np.sqrt(values[kept]),
        )

    def blocks(self, x: Array) -> list[Array]:
        """Return the blocks, as `Lines.blocks` does."""
        constant, z = self.lines.blocks(x.clip(self.lowest, self.highest))
        ramps = ((z[:, self.ramp_column] - self.ramp_start) / self.ramp_width).clip(0, 1)
        surface = _kernel(z.clip(-_REACH, _REACH) * self.stretch, self.centres) @ self.root
        return [constant, z, ramps, surface]
