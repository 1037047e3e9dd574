"""How some estimates were made, in words for a report."""

from __future__ import annotations

from dataclasses import dataclass, replace

from statsmodels_sae.prediction.quantities import Quantity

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
