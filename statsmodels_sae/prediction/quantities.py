"""What the estimates measure, in words for a reader who has not seen the program."""

from __future__ import annotations

from dataclasses import dataclass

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
