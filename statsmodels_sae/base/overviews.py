"""What models and results show of themselves, with or without their data."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Excerpt, Fact, Overview, figures
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.protocols import Results


def _data_facts(rows: AreaRows | UnitRows) -> list[Fact]:
    facts = [("Response", rows.response) if rows.formula is None else ("Formula", rows.formula)]
    if rows.formula is None:
        facts.append(("Covariates", listing(rows.names)))
    data = f"{rows.nobs:,} observations"
    if len(rows.data_areas()) > 1:
        data += f", {len(rows.data_areas()):,} areas"
    if rows.n_dropped:
        data += f", {rows.n_dropped:,} left out"
    if rows.endog is None:
        data += " (removed)"
    facts.append(("Data", data))
    if rows.sources:
        named = (f"{keyword}={column!r}" for keyword, column in rows.sources.items())
        facts.append(("Columns", ", ".join(named)))
    if (transform := rows.transform_name()) is not None:
        facts.append(("Transform", transform))
    if isinstance(rows, AreaRows) and rows.family is not None:
        facts.append(("Family", rows.family))
    return facts


def model_overview(name: str, rows: AreaRows | UnitRows | None) -> Overview:
    """Describe a model of the named class; it has no rows while it is being built."""
    if rows is None:
        return Overview(f"{name} model")
    hint = "" if rows.endog is None else "fit() estimates it."
    return Overview(f"{name} model", _data_facts(rows), hint=hint)


def results_overview(results: Results) -> Overview:
    """Describe a fit and its parameters, but not their errors, which may be costly."""
    variances = results.variance_params
    names = [*results.rows.names, *variances.index]
    values = np.append(results.params, variances)

    def columns_at(rows: Array) -> list[tuple[str, list[str]]]:
        # The parameters' units differ, so each has decimals of its own.
        return [
            ("parameter", [str(names[i]) for i in rows]),
            ("estimate", [figures(values[[i]])[0] for i in rows]),
        ]

    return Overview(
        f"{type(results.model).__name__} results, fitted by {results.method!r}",
        [*_data_facts(results.rows), ("Converged", "yes" if results.converged else "NO")],
        Excerpt.of(len(names), columns_at, n_labels=1),
        "summary() has the standard errors and any warnings.",
    )
