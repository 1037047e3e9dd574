"""The regression estimator (GREG): a regression at the population's means, plus its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.checks.identification import check_rank
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.formula.uses import parse
from statsmodels_sae.inputs.population.census import read_population
from statsmodels_sae.inputs.table import read_covariates
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.predictors.indicators.direct import (
    DirectEstimates,
    Ratio,
    Sampling,
    scale_free,
)
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.survey.records import Records


def weighted_least_squares(exog: Array, endog: Array, w: Array) -> Array:
    """Return the coefficients that minimise the sum of `w` times the squared residuals."""
    root = np.sqrt(w)
    basis = Basis(exog * root[:, None])
    return basis.to_params @ basis.least_squares(endog * root)


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Covariates that are known for the population.

    Attributes
    ----------
    exog : ndarray
        For the records that are used.
    means, sizes : ndarray
        By domain; zero for one without such a record. `sizes` is None if they are not known.
    """

    exog: Array
    means: Array
    sizes: Array | None

    @classmethod
    def read(
        cls,
        regression: Any,
        population: Any,
        frame: pd.DataFrame,
        records: Records,
        env: patsy.EvalEnvironment,
    ) -> Auxiliary:
        """Build a formula's columns in the sample and in the population."""
        if records.labels.shape[1] > 1:
            raise ValueError("estimator='greg' takes one column for `area`, and no `time`.")
        if parse(regression).lhs_termlist:
            raise ValueError("regression has no response, as in '~ height + volume'.")
        used = frame[records.kept][records.used]
        design, exog = read_covariates(regression.lstrip(" ~"), used, env)
        check_rank(exog, design.columns, 0, "records")

        sampled, area = np.unique(records.domain[records.used], return_inverse=True)
        rows = UnitRows(
            endog=records.y[records.used],
            exog=exog,
            index=used.index,
            design=design,
            names=design.columns,
            response="y",
            formula=None,
            labelled=True,
            nobs=len(exog),
            n_dropped=0,
            notes=[],
            area=area,
            areas=records.names[sampled],
            sources={"area": str(records.names.name)},
        )
        census = read_population(population, rows, means=True)
        means = np.zeros((len(records.n), exog.shape[1]))
        means[sampled] = census.exog.dense()[census.sampled]
        if census.counts is None:
            return cls(exog, means, None)
        sizes = np.bincount(sampled, census.counts[census.sampled], len(records.n))
        check_rows(
            sizes < records.n,
            records.names,
            "The population is smaller than the sample",
            "Correct it.",
        )
        return cls(exog, means, sizes)

    def estimate(self, records: Records, sampling: Sampling) -> DirectEstimates:
        """Return each domain's mean, with the variance of its mean residual."""
        used = records.used
        params = weighted_least_squares(self.exog, records.y[used], records.weights[used])
        resid = np.zeros(len(used))
        resid[used] = records.y[used] - self.exog @ params
        of_residuals = scale_free(Ratio(records, resid), records, sampling)
        return of_residuals._replace(value=self.means @ params + of_residuals.value)
