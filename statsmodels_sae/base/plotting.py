"""The ``plot_*`` methods of the results, which hand over to `statsmodels_sae.graphics`.

That package is imported on first use, which keeps the import of this one quick.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from statsmodels_sae.protocols import as_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods:
    """The plots of a results class. Each needs matplotlib, and returns its figure."""

    def plot_qq(self, kind: str = "residuals", *, ax: Any = None) -> Figure:
        """Draw a normal Q-Q plot; see `statsmodels_sae.graphics.plot_qq`."""
        from statsmodels_sae.graphics import plot_qq

        return plot_qq(self, kind, ax=ax)

    def plot_weights(self, *, ax: Any = None) -> Figure:
        """Draw the robustness weights; see `statsmodels_sae.graphics.plot_weights`."""
        from statsmodels_sae.graphics import plot_weights

        return plot_weights(self, ax=ax)

    def plot_convergence(self, *, ax: Any = None) -> Figure:
        """Draw the path of the fit; see `statsmodels_sae.graphics.plot_convergence`."""
        from statsmodels_sae.graphics import plot_convergence

        return plot_convergence(self, ax=ax)

    def plot_estimates(
        self, *args: Any, alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Figure:
        """Draw the estimates with intervals; other arguments go to `get_prediction`."""
        from statsmodels_sae.graphics import plot_estimates

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_estimates(prediction, alpha=alpha, ax=ax)

    def plot_bland_altman(self, *args: Any, ax: Any = None, **options: Any) -> Figure:
        """Draw the distances from the direct estimates; other arguments go to `get_prediction`."""
        from statsmodels_sae.graphics import plot_bland_altman

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_bland_altman(prediction, ax=ax)

    def plot_cv(self, *args: Any, ax: Any = None, **options: Any) -> Figure:
        """Draw the CVs beside the direct ones; other arguments go to `get_prediction`."""
        from statsmodels_sae.graphics import plot_cv

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_cv(prediction, ax=ax)

    def plot_map(
        self,
        geometry: Any,
        *args: Any,
        column: str = "estimate",
        area: str | None = None,
        period: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw a choropleth; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_map`.
        """
        from statsmodels_sae.graphics import plot_map

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_map(prediction, geometry, column=column, area=area, period=period, ax=ax)
