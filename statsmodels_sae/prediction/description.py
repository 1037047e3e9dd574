"""What some estimates are of, how they were made, and how they relate to each other."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.population.regions import PopulationColumns
from statsmodels_sae.predictors.indicators.definitions import Indicator

#: By the exponent of a Foster-Greer-Thorbecke measure: its name, and its definition.
_POVERTY_MEASURES = {
    0: ("Poverty rate", "The share of the population whose {response} is below the poverty line."),
    1: (
        "Poverty gap",
        "The mean shortfall of {response} below the poverty line, as a share of that line. "
        "Those above the line count as zero.",
    ),
    2: (
        "Poverty severity",
        "The mean squared shortfall of {response} below the poverty line, as a share of that "
        "line. Those above the line count as zero.",
    ),
}
_INEQUALITY_MEASURES = {
    "gini": (
        "Gini coefficient",
        "The inequality of {response}, from 0 if all have the same to 1 if one has everything.",
    ),
    "quintile_share": (
        "Quintile share ratio",
        "The total {response} of the highest fifth of the population, over that of the lowest.",
    ),
    "theil": (
        "Theil index",
        "The inequality of positive {response}: 0 if all have the same, and larger the more of it "
        "goes to a few.",
    ),
    "mean_log_deviation": (
        "Mean log deviation",
        "The inequality of positive {response}: 0 if all have the same, and larger the farther "
        "some fall behind.",
    ),
}
_MEDIAN = 0.5


_KINDS = {
    "reblup": "Each estimate combines the regression with what the area's own sample shows.",
    "ebp": "Each estimate is the expected value, given the regression and the area's own sample.",
    "plugin": "Each estimate adds up the fitted probabilities of the area's population.",
    "synthetic": "The estimates come from the regression alone, and not from an area's own sample.",
}
_CLOSED_FORMS = {
    "analytic": "By formula, taking the model to be true and free of outliers (the analytic MSPE).",
    "posterior": (
        "By formula, from what the data leave open about each true value (the posterior MSPE). "
        "It allows for outliers."
    ),
    "pseudolinear": "By formula, with the robustness weights held fixed (the pseudolinear MSPE).",
    "mixture": "By formula, allowing for one group of outlying areas (the mixture MSPE).",
    "bootstrap": "By a bootstrap that refits the model.",
    "given": "Supplied by the analyst.",
}
_GENERATORS = {
    "fit": "the fitted model",
    "classical": "the maximum likelihood fit",
    "residuals": "the fit's own residuals",
}
#: Coefficients that agree to this share of the largest are of one fit, whatever its tolerance.
_SAME_FIT = 1e-6
#: Estimates whose typical sizes differ by this share are others, and no rerun of a simulation.
_OTHER_ESTIMATES = 0.1
#: The options in a fingerprint that say how a thing is estimated, and not which.
_WAY_OF_ESTIMATING = re.compile(r"(^|, )(kind|bias_correction|distribution|census_eb)=[^,]*")


@dataclass(frozen=True)
class Quantity:
    """What some estimates measure.

    Attributes
    ----------
    name : str
        A heading, such as "Poverty rate".
    definition : str
    line : float or str, optional
        The poverty line, or where it comes from.
    has_unit : bool
        Whether it is in the response's unit, as a mean is and a Gini coefficient is not.
    is_share : bool
        Whether it is a share, and so is best read in percent.
    may_be_one_value : bool
        Whether its direct estimate may be one unit's own value, however large the sample.
    is_plain : bool
        Whether the definition needs no knowledge of the analyst's columns and functions.
    """

    name: str
    definition: str
    line: float | str | None = None
    has_unit: bool = True
    is_share: bool = False
    may_be_one_value: bool = False
    is_plain: bool = True


def _line_of(indicator: Indicator) -> float | str:
    source = indicator.line_source
    if source is None:
        return float(indicator.line)
    if isinstance(source, str):
        return f"Each unit's own, from the column {source!r}"
    name = getattr(source, "__name__", "")
    return "A function of the whole population" + (f", {name}" if name.isidentifier() else "")


def of_indicator(indicator: Indicator, response: str) -> Quantity:
    """Describe an indicator of a continuous response."""
    if callable(indicator.name):
        function = getattr(indicator.name, "__name__", "")
        name = function if function.isidentifier() else "Indicator"
        definition = f"A function of the population's {response}, given by the analyst."
        return Quantity(
            f"{name} of {response}",
            definition,
            has_unit=False,
            may_be_one_value=True,
            is_plain=False,
        )
    if indicator.name == "number_of_poor":
        definition = f"How many of the population have their {response} below the poverty line."
        return Quantity("Number of poor", definition, _line_of(indicator), has_unit=False)
    if indicator.power is not None:
        name, definition = _POVERTY_MEASURES[indicator.power]
        definition = definition.format(response=response)
        return Quantity(name, definition, _line_of(indicator), has_unit=False, is_share=True)
    if indicator.name in _INEQUALITY_MEASURES:
        name, definition = _INEQUALITY_MEASURES[indicator.name]
        return Quantity(name, definition.format(response=response), has_unit=False)
    if indicator.is_total:
        return Quantity(f"Total {response}", f"The sum of {response} over the population.")
    if indicator.is_linear:
        return Quantity(f"Mean {response}", f"The average of {response} in the population.")

    level = f"{100 * indicator.q:.6g}%"
    name = f"Median {response}" if indicator.q == _MEDIAN else f"{level} quantile of {response}"
    definition = f"The {response} that {level} of the population do not exceed."
    return Quantity(name, definition, may_be_one_value=True)


def of_binary(response: str, is_total: bool) -> Quantity:
    """Describe the rate or the number of a binary response's successes."""
    if is_total:
        definition = f"The population's total of what the column {response!r} counts."
        return Quantity(f"Number of {response}", definition, is_plain=False)
    definition = f"The population's rate of what the column {response!r} counts."
    return Quantity(f"Rate of {response}", definition, is_share=True, is_plain=False)


def of_direct_estimates(response: str, is_share: bool) -> Quantity:
    """Describe what an area-level model estimates, of which it knows only the column's name."""
    definition = f"Each area's true value, of which the column {response!r} has a survey estimate."
    return Quantity(response, definition, is_share=is_share, is_plain=False)


def of_exposed_rates(response: str, exposure: str | None) -> Quantity:
    """Describe the rates behind Poisson counts, given the name of any exposure."""
    if exposure is None:
        definition = f"The expected value of the count {response!r} in each area."
        return Quantity(response, definition, is_plain=False)
    definition = f"Each area's expected count of {response!r}, for one unit of {exposure!r}."
    return Quantity(f"Rate of {response}", definition, is_plain=False)


def of_counts(response: str) -> Quantity:
    """Describe the rates of an area-level model, times some exposures."""
    definition = f"Each area's true rate behind the column {response!r}, times its size."
    return Quantity(f"Expected count from {response}", definition, is_plain=False)


@dataclass(frozen=True)
class Description:
    """What some estimates are of, and how they were made.

    Attributes
    ----------
    method : tuple of str
        Sentences on the way from the fit to the estimates.
    corrected : bool
        Whether they have a bias correction.
    counted_by : str, optional
        The census' weights, such as the persons in a household.
    errors : str
        A sentence on how their errors were made.
    steps : tuple of str
        What was done to them afterwards, a sentence each.
    benchmarked : bool
    difference : {"change", "contrast"}, optional
        If they are differences, which have no use for a CV.
    aggregated : bool
        Whether they are for other domains than the model's areas.
    """

    quantity: Quantity
    method: tuple[str, ...] = ()
    corrected: bool = False
    counted_by: str | None = None
    errors: str = ""
    steps: tuple[str, ...] = ()
    benchmarked: bool = False
    difference: str | None = None
    aggregated: bool = False

    @property
    def is_difference(self) -> bool:
        """Whether they are changes or contrasts."""
        return self.difference is not None

    @property
    def title(self) -> str:
        """A heading for them."""
        name = self.quantity.name
        return f"{name}: {self.difference}" if self.is_difference else name

    def then(self, step: str) -> Description:
        """Return the description after one more step."""
        return replace(self, steps=(*self.steps, step))

    def as_difference(self, word: str, step: str) -> Description:
        """Return the description of differences; `word` is "change" or "contrast"."""
        return replace(self.then(step), difference=word)


def describe_estimates(
    quantity: Quantity,
    kind: str,
    correction: float | None = None,
    *,
    empirical: bool = False,
    draws: int | None = None,
    census_eb: bool = False,
    counted_by: str | None = None,
    aggregated: bool = False,
) -> Description:
    """Describe the estimates that the keywords of `predict` define."""
    method = [_KINDS.get(kind, f"The estimates are of the kind {kind!r}.")]
    if correction is not None:
        method.append(f"They have a bias correction, with the constant {correction:g}.")
    if empirical:
        method.append("The units' errors follow the fit's own residuals, not a normal curve.")
    if draws is not None:
        method.append(f"They are averages over {draws:,} simulated populations.")
    if census_eb:
        method.append("Every unit of the census is predicted, the sampled ones too (Census EB).")
    return Description(
        quantity, tuple(method), correction is not None, counted_by, aggregated=aggregated
    )


def errors_by(method: str) -> str:
    """Say how an estimator of the MSPE makes errors."""
    return _CLOSED_FORMS.get(method, f"By the {method!r} estimator of the MSPE.")


def errors_by_bootstrap(reps: int, n_failed: int, generate: str) -> str:
    """Say how a bootstrap was run."""
    text = (
        f"By a bootstrap with {reps:,} replicates, each drawn from {_GENERATORS[generate]} and "
        "fitted anew."
    )
    return f"{text} Of those, {n_failed:,} failed and are left out." if n_failed else text


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What some estimates are of, by which others recognise them.

    Attributes
    ----------
    params : ndarray
        The coefficients of the fit.
    options : str
        The options of `predict` that tell these estimates from others of that fit.
    seed : int
        The seed of estimates that are themselves simulated.
    """

    params: Array
    options: str
    seed: int = 0

    def stamp(self, estimates: Array) -> dict[str, object]:
        """Return the ``attrs`` by which a Series of errors is known to be of these estimates."""
        return {
            "estimates": self.options,
            "params": tuple(self.params.tolist()),
            "typical_estimate": _typical(estimates),
        }

    def check_stamp(self, attrs: Mapping[Any, Any], estimates: Array) -> None:
        """Refuse errors that are stamped for another indicator, and warn of other estimates.

        Those without a stamp are trusted.
        """
        options = attrs.get("estimates", self.options)
        other_options = (
            f"This MSPE is of other estimates ({options}) than these ({self.options}). Compute it "
            "with the same options."
        )
        if _WAY_OF_ESTIMATING.sub("", options) != _WAY_OF_ESTIMATING.sub("", self.options):
            raise ValueError(other_options)
        params = np.asarray(attrs.get("params", self.params))
        slack = _SAME_FIT * np.abs(self.params).max(initial=0.0)
        ours = _typical(estimates)
        theirs = attrs.get("typical_estimate", ours)
        if options != self.options:
            warn(other_options, DataWarning)
        elif params.shape != self.params.shape or (np.abs(params - self.params) > slack).any():
            warn(
                "This MSPE is of another fit. Compute it from these results; or, to use it without "
                "this warning, pass its `.to_numpy()`.",
                DataWarning,
            )
        elif abs(theirs - ours) > _OTHER_ESTIMATES * ours:
            warn(
                f"This MSPE is of other estimates, of about {theirs:.4g} where these are about "
                f"{ours:.4g}. Compute it for the same population or rows.",
                DataWarning,
            )


def _typical(estimates: Array) -> float:
    return float(np.abs(estimates).mean())


@dataclass(frozen=True, eq=False)
class Relations:
    """How some estimates relate to each other.

    Attributes
    ----------
    combines : {"mean", "sum"}, optional
        How those of several areas make a region's; None if they do not.
    sizes : ndarray, optional
        The population behind each.
    periods : ndarray of int, optional
        Each one's period, if the last level of the index is time.
    df : float
        The degrees of freedom of their errors: the sampled areas, less one.
    members : ndarray, optional
        For the regions of a panel, a number that is equal for those with the same areas.
    columns : PopulationColumns, optional
        Those of the population that they are of.
    """

    combines: Literal["mean", "sum"] | None = "mean"
    sizes: Array | None = None
    periods: Array | None = None
    df: float = np.inf
    members: Array | None = None
    columns: PopulationColumns | None = None

    def regions(self, groups: Any, index: pd.Index) -> Any:
        """Return a user's groups of some estimates; a column's name is looked up."""
        is_mixed = isinstance(groups, list) and sum(name in index.names for name in groups) > 0
        if is_mixed and len(groups) != len(index) and not set(groups) <= set(index.names):
            raise ValueError(
                f"A list names levels of the estimates' index, which are {listing(index.names)}. "
                "Name a column of the population by itself."
            )
        if self.columns is None or not isinstance(groups, str) or groups in index.names:
            return groups
        return self.columns.by_estimate(groups, index)
