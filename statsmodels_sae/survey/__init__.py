"""Before and after the model: direct estimates, variance smoothing and benchmarking."""

from statsmodels_sae.survey.benchmarking import benchmark
from statsmodels_sae.survey.correlations import sampling_correlations
from statsmodels_sae.survey.direct import direct_estimates
from statsmodels_sae.survey.indirect import composite_estimates, synthetic_estimates
from statsmodels_sae.survey.smoothing import smooth_variances

__all__ = [
    "benchmark",
    "composite_estimates",
    "direct_estimates",
    "sampling_correlations",
    "smooth_variances",
    "synthetic_estimates",
]
