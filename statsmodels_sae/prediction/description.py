"""What some estimates measure and how they were made, in words for a reader of a report."""

from __future__ import annotations

from dataclasses import dataclass, replace

from statsmodels_sae.indicators import Indicator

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
}
_MEDIAN = 0.5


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
    """

    name: str
    definition: str
    line: float | str | None = None
    has_unit: bool = True
    is_share: bool = False
    may_be_one_value: bool = False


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
        return Quantity(f"{name} of {response}", definition, has_unit=False, may_be_one_value=True)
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
        return Quantity(f"Number of {response}", definition)
    definition = f"The population's rate of what the column {response!r} counts."
    return Quantity(f"Rate of {response}", definition, is_share=True)


def of_direct_estimates(response: str, is_share: bool) -> Quantity:
    """Describe what an area-level model estimates, of which it knows only the column's name."""
    definition = f"Each area's true value, of which the column {response!r} has a survey estimate."
    return Quantity(response, definition, is_share=is_share)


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


@dataclass(frozen=True)
class About:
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
    pooled : bool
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
    pooled: bool = False

    @property
    def is_difference(self) -> bool:
        """Whether they are changes or contrasts."""
        return self.difference is not None

    @property
    def title(self) -> str:
        """A heading for them."""
        name = self.quantity.name
        return f"{name}: {self.difference}" if self.is_difference else name

    def then(self, step: str) -> About:
        """Return the description after one more step."""
        return replace(self, steps=(*self.steps, step))

    def as_difference(self, word: str, step: str) -> About:
        """Return the description of differences; `word` is "change" or "contrast"."""
        return replace(self.then(step), difference=word)


def about_estimates(
    quantity: Quantity,
    kind: str,
    correction: float | None = None,
    *,
    empirical: bool = False,
    draws: int | None = None,
    census_eb: bool = False,
    counted_by: str | None = None,
    pooled: bool = False,
) -> About:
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
    return About(quantity, tuple(method), correction is not None, counted_by, pooled=pooled)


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
