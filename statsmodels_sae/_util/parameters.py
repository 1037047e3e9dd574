"""A model's parameter as a record, so that no code has to read meaning into a name."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum

#: Correlations are kept this far inside (-1, 1), where the precision is still well conditioned.
RHO_LIMIT = 0.999


class Kind(Enum):
    """What a parameter measures."""

    COEFFICIENT = "coefficient"
    VARIANCE = "variance"
    CORRELATION = "correlation"
    COVARIANCE = "covariance"


_RANGES = {
    Kind.COEFFICIENT: (-math.inf, math.inf),
    Kind.VARIANCE: (0.0, math.inf),
    Kind.CORRELATION: (-1.0, 1.0),
    Kind.COVARIANCE: (-math.inf, math.inf),
}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Attributes
    ----------
    name : str
        A label for tables. It may contain a user's text, and need not be unique.
    kind : Kind
    lower, upper : float
        The bounds that the solver keeps to, in the solver's own terms.
    owner : int, optional
        For a correlation or a covariance: the position, among the variance parameters, of the
        variance without which it has no meaning.
    positive : bool
        Whether a variance may approach zero but not reach it.
    coupled : bool
        Whether it belongs to effects that are correlated between areas.
    """

    name: str
    kind: Kind
    lower: float = -math.inf
    upper: float = math.inf
    owner: int | None = None
    positive: bool = False
    coupled: bool = False

    @property
    def reported_range(self) -> tuple[float, float]:
        """The values that the parameter can take, as users see it."""
        return _RANGES[self.kind]


def coefficient(name: str) -> Parameter:
    """Return a regression coefficient."""
    return Parameter(name, Kind.COEFFICIENT)


def variance(name: str, *, positive: bool = False, coupled: bool = False) -> Parameter:
    """Return a variance."""
    return Parameter(name, Kind.VARIANCE, lower=0.0, positive=positive, coupled=coupled)


def correlation(
    name: str, owner: int, *, lower: float = -RHO_LIMIT, coupled: bool = False
) -> Parameter:
    """Return a correlation of the effects whose variance is at the position `owner`."""
    return Parameter(name, Kind.CORRELATION, lower, RHO_LIMIT, owner, coupled=coupled)
