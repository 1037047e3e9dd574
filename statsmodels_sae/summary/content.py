"""What goes into a summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import check_number
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.protocols import Results
from statsmodels_sae.summary.formats import Block, Content, Note, Table, number

#: A label, and a count or a setting.
Fact = tuple[str, object]
#: The heading of the one table that names areas.
LEAST_WEIGHTS = "Most down-weighted areas"
#: Those of a learner's tables.
HELD_OUT = "Held-out R-squared"
LEARNED_TERMS = "Terms of the learner"


class Likelihood(NamedTuple):
    """The figures of a fit that has a likelihood."""

    llf: float
    aic: float
    bic: float
    restricted: bool


@dataclass(frozen=True)
class Remarks:
    """What a model has to say beyond the figures that all results have.

    Attributes
    ----------
    least_weights : Series
        The smallest robustness weights below one, by area.
    balances : list of Balance
        The checks of the default estimates' totals.
    tables : sequence of DataFrame
        Further figures, each table under the name of its index.
    """

    title: str
    facts: list[Fact]
    likelihood: Likelihood | None
    least_weights: pd.Series
    notes: list[Note]
    balances: list[Balance]
    tables: Sequence[pd.DataFrame] = ()


def _balance_facts(balances: list[Balance]) -> list[Fact]:
    """Return whether the estimates add up, with the worst gap in the sample's standard errors."""
    if not balances:
        return []
    worst = max(balances, key=lambda balance: (not balance.adds_up, abs(balance.gap_in_se)))
    return [("Adds Up:", f"{'yes' if worst.adds_up else 'NO'}, {abs(worst.gap_in_se):.1f} SE off")]


def _fixed(value: float) -> str:
    return f"{value:.3f}"


def _short(value: float) -> str:
    return number(value, 3)


def _equation(value: float) -> str:
    return f"{value:.1e}"


def _facts(results: Results, remarks: Remarks, yname: str | None) -> Block:
    """Return the facts at the top, in two columns."""
    facts: list[Fact] = [
        ("Dep. Variable:", yname or results.rows.response),
        ("Model:", type(results.model).__name__),
        ("Method:", results.method),
        ("Cov. Type:", results.cov_type),
        ("Converged:", "yes" if results.converged else "NO"),
        ("Iterations:", results.fit_history["iteration"]),
        ("No. Observations:", results.nobs),
        *remarks.facts,
        *_balance_facts(remarks.balances),
        ("Rows Left Out:", results.rows.n_dropped),
    ]
    if (likelihood := remarks.likelihood) is not None:
        label = "Restricted Log-Lik.:" if likelihood.restricted else "Log-Likelihood:"
        facts.append((label, _fixed(likelihood.llf)))
        facts.append(("AIC:", _fixed(likelihood.aic)))
        facts.append(("BIC:", _fixed(likelihood.bic)))
    texts = [(label, str(value)) for label, value in facts]
    half = (len(texts) + 1) // 2
    pairs = zip_longest(texts[:half], texts[half:], fillvalue=("", ""))
    return Block(None, [[*left, *right] for left, right in pairs])


def _coefficients(results: Results, xname: list[str] | None, alpha: float) -> Table:
    columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    tests = [results.params, results.bse, results.tvalues, results.pvalues]
    figures = np.column_stack([*tests, results.conf_int(alpha)])
    frame = pd.DataFrame(figures, xname or results.rows.names, columns)
    return Table(frame, [number, _short, _fixed, _fixed, _short, _short])


def _variances(results: Results) -> Table:
    columns = {"estimate": results.variance_params, "std err": results.variance_params_bse}
    return Table(pd.DataFrame(columns).rename_axis("Variance parameters"), [number, _short])


def _equations(results: Results) -> Table:
    frame = results.estimating_equations.rename_axis("Estimating equations")
    frame["at_boundary"] = np.where(frame["at_boundary"], "yes", "no")
    return Table(frame, [_equation, _equation, str])


def _least_weights(weights: pd.Series) -> Table:
    labels = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in weights.index]
    index = pd.Index(labels, name=LEAST_WEIGHTS)
    return Table(pd.DataFrame({weights.name: weights.to_numpy()}, index), [_fixed])


def summarise(
    results: Results,
    remarks: Remarks,
    *,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Content:
    """Collect the content of a summary."""
    tables = [_coefficients(results, xname, check_number("alpha", alpha, 0, 1))]
    if len(results.variance_params):
        tables.append(_variances(results))
    tables += [Table(frame, [_fixed] * frame.shape[1]) for frame in remarks.tables]
    tables.append(_equations(results))
    if len(remarks.least_weights):
        tables.append(_least_weights(remarks.least_weights))
    heading = title or f"{remarks.title} Results"
    notes = [*results.rows.notes, *(note.text for note in remarks.notes)]
    notes += [balance.note() for balance in remarks.balances if not balance.adds_up]
    return Content(heading, _facts(results, remarks, yname), tables, notes, remarks.notes)
