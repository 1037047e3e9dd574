"""The diagnostics that statsmodels' users look for among the methods of the results."""

from __future__ import annotations

from typing import Any

from statsmodels_sae.diagnostics.influence import AreaInfluence
from statsmodels_sae.diagnostics.likelihood_ratio import likelihood_ratio_test
from statsmodels_sae.protocols import as_results


class DiagnosticMethods:
    """The methods that hand over to `statsmodels_sae.diagnostics`."""

    def get_influence(self) -> AreaInfluence:
        """Return the influence of each sampled area on the coefficients.

        An area's rows share its effect, so they are left out together, and not one at a time.

        Returns
        -------
        AreaInfluence
            With ``cooks_distance``, ``dfbeta``, ``dfbetas`` and ``summary_frame()``, as in
            statsmodels but by area.

        See Also
        --------
        statsmodels_sae.diagnostics.cooks_distance : How it is measured.
        statsmodels_sae.diagnostics.outliers : For single units.
        """
        return AreaInfluence(as_results(self))

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a simpler model against this one, by their likelihoods.

        Both must be classical fits of the same rows, by the same method. REML can test variances
        and correlations; for covariates, use ``fit("ml")``.

        Parameters
        ----------
        restricted : results
            Of a special case of this model.

        Returns
        -------
        lr_stat : float
            Twice the difference of the log-likelihoods.
        p_value : float
        df_diff : int
            The number of further parameters in this model.

        Notes
        -----
        The p-value is that of the chi-square distribution. A variance cannot be negative, so if
        one variance is the only further parameter of the covariance, it is the mean of those with
        `df_diff` degrees of freedom and with one less. If a variance comes with other such
        parameters, the plain chi-square stands, and is only a guide.
        """
        return likelihood_ratio_test(as_results(self), as_results(restricted))
