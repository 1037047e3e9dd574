"""A report's diagnostics of the model's form: its covariates, its misfit and its learner."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from statsmodels_sae.diagnostics.agreement import compare_population
from statsmodels_sae.exceptions import unsaid_notes
from statsmodels_sae.protocols import Results
from statsmodels_sae.report.release import Release
from statsmodels_sae.report.tables import WHOLE_PERCENT, Column, Rounding, Table, capitalised

#: A learner's table lists so many of its terms.
_MOST_TERMS = 10
_TWO_DECIMALS = Rounding(2)
_THREE_DECIMALS = Rounding(3)
#: A covariate's means show about two digits of this share of its standard deviation.
_SHOWN_SHARE = 0.1


def _population_of(releases: Sequence[Release]) -> Any:
    columns = (own.part.prediction.relations.columns for own in releases)
    return next((own.population for own in columns if own is not None), None)


def survey_beside_census(results: Results, releases: Sequence[Release]) -> Table | None:
    """Compare the covariates' means, if the estimates are of a population that is at hand."""
    if (population := _population_of(releases)) is None:
        return None
    with unsaid_notes():  # the prediction has said them
        found = compare_population(results, population)
    if found.empty:
        return None
    roundings = [
        Rounding.following(np.array([_SHOWN_SHARE * sd]), np.zeros(0)) for sd in found["sample_sd"]
    ]

    def means(heading: str, name: str) -> Column:
        return Column(heading, list(map(Rounding.text, roundings, found[name])))

    columns = [
        Column("Covariate", found.index.tolist()),
        means("Survey", "sample_mean"),
        means("Census", "expected_mean"),
        Column.of_figures("Difference, in standard deviations", found["difference"], _TWO_DECIMALS),
        Column.of_figures("p-value", found["pvalue"], _THREE_DECIMALS),
    ]
    return Table(
        "Does the survey look like the census?",
        columns,
        "The covariates' means. The census' areas are weighted as in the sample. A large "
        "difference with a small p-value means that the two measure different things, or different "
        "years.",
    )


def misfit(releases: Sequence[Release]) -> Table | None:
    """Give the share of the errors that is misfit, for the tables whose errors count it."""
    shares = {own.part.heading: own.part.prediction.misfit_share for own in releases}
    shares = {heading: own for heading, own in shares.items() if own.notna().any()}
    if not shares:
        return None
    columns = [
        Column("Table", list(shares)),
        Column.of_figures("On average", [own.mean() for own in shares.values()], WHOLE_PERCENT),
        Column.of_figures("At most", [own.max() for own in shares.values()], WHOLE_PERCENT),
    ]
    return Table(
        "How much of the error is misfit?",
        columns,
        "The share of an MSPE that was added because the direct estimates depart from the model. "
        "It is zero if the sample shows nothing against the model.",
    )


def telling_terms(results: Any) -> Any:
    """Return the importance of a learner's terms that have any, from the largest on."""
    importance = results.term_importance
    return importance[importance.round(_THREE_DECIMALS.decimals) > 0]


def learned(results: Any) -> list[Table]:
    """Say what a learner has found, if the model has one."""
    if results.rows.learner is None:
        return []
    explained = results.held_out_r_squared.dropna(axis=1, how="all")
    columns = [Column("Model", ["The learner", "A linear model of the same terms"])]
    columns += [
        Column.of_figures(capitalised(name), own, WHOLE_PERCENT) for name, own in explained.items()
    ]
    terms = telling_terms(results).head(_MOST_TERMS)
    return [
        Table(
            "What did the learner find?",
            columns,
            "The share of the variance that is predicted in areas that were held out. The learner "
            "helps as far as it beats the linear model.",
        ),
        Table(
            "Which terms does the learner use?",
            [
                Column("Term", terms.index.tolist()),
                Column.of_figures("Importance", terms, _THREE_DECIMALS),
            ],
            "The held-out share that is lost if a term is shuffled." if len(terms) else "None.",
        ),
    ]
