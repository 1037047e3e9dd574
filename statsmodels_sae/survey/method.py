"""The options of `direct_estimates` that choose its formulas, and which of them go together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae.predictors.indicators.definitions import ENTROPIES

_POVERTY = ("poverty_rate", "poverty_gap", "poverty_severity", "number_of_poor")
_STATISTICS = ("mean", "total", "ratio", "quantile", "gini", *ENTROPIES, "share", *_POVERTY)
#: The statistics of the estimators that do not give them all.
_ONLY = {
    "median": ("mean", "total"),
    "ht": ("mean", "total", "ratio", "share", *_POVERTY),
    "greg": ("mean", "total", "share", *_POVERTY),
}
#: The keywords that complete a statistic's definition, and whose they are.
_NEEDED_BY = {"denominator": ("ratio",), "q": ("quantile",), "poverty_line": _POVERTY}


@dataclass(frozen=True)
class Method:
    """The options of `direct_estimates` that choose its formulas."""

    estimator: str
    statistic: str
    variance: str
    lonely: str
    q: float = np.nan
    #: Whether no part of a design is given, so that sampling is random within areas.
    is_simple: bool = False

    @property
    def is_total(self) -> bool:
        """Whether the statistic adds the units up."""
        return self.statistic in ("total", "number_of_poor")

    def check(self, design_given: list[str]) -> None:
        """Refuse unknown options, and those that do not suit the design's given keywords."""
        check_choice("estimator", self.estimator, ("simple", "hajek", "ht", "median", "greg"))
        check_choice("statistic", self.statistic, _STATISTICS)
        check_choice("variance", self.variance, ("linearization", "poisson"))
        check_choice("lonely", self.lonely, ("raise", "certainty", "adjust", "average"))
        if self.statistic not in _ONLY.get(self.estimator, _STATISTICS):
            raise ValueError(
                f"estimator={self.estimator!r} gives no {self.statistic}. Leave `estimator` out."
            )
        if self.estimator in ("simple", "median") and design_given:
            raise ValueError(
                f"estimator={self.estimator!r} assumes random sampling within areas; it takes no "
                f"{design_given[0]}."
            )
        if self.variance == "poisson" and design_given != ["weights"]:
            raise ValueError("variance='poisson' takes weights, and no strata, cluster or fpc.")

    def check_definition(self, given: dict[str, Any]) -> None:
        """Refuse a keyword that the statistic has no use for, and the lack of one that it needs."""
        for keyword, statistics in _NEEDED_BY.items():
            if self.statistic in statistics and given[keyword] is None:
                raise ValueError(f"statistic={self.statistic!r} needs `{keyword}=`.")
            if self.statistic not in statistics and given[keyword] is not None:
                owners = " or ".join(map(repr, statistics))
                raise ValueError(f"{keyword} goes with statistic={owners}.")

    def check_regression(self, regression: Any, population: Any) -> None:
        """Refuse a regression estimator without its parts, and those parts without it."""
        is_greg = self.estimator == "greg"
        if (regression is not None, population is not None) != (is_greg, is_greg):
            raise ValueError("estimator='greg', `regression=` and `population=` go together.")

    def check_replication(self, design_given: list[str]) -> None:
        """Refuse what does not go with replicate weights."""
        if "weights" not in design_given:
            raise ValueError("replicate_weights needs the full sample's `weights=` too.")
        if "fpc" in design_given or self.variance == "poisson" or self.lonely != "raise":
            raise ValueError(
                "replicate_weights and replicate_scale settle the variance. Leave out `fpc`, "
                "`variance` and `lonely`."
            )
