"""The ``plot_*`` methods of the results, which hand over to `statsmodels_sae.graphics`."""

from __future__ import annotations

from typing import Any


def _graphics() -> Any:
    from statsmodels_sae import graphics

    return graphics


class PlotMethods:
    """The plots of a results class. Each needs matplotlib, and returns its figure."""

    def plot_qq(self, kind: str = "residuals", *, ax: Any = None) -> Any:
        """Draw a normal Q-Q plot; see `statsmodels_sae.graphics.plot_qq`."""
        return _graphics().plot_qq(self, kind, ax=ax)

    def plot_weights(self, *, ax: Any = None) -> Any:
        """Draw the robustness weights; see `statsmodels_sae.graphics.plot_weights`."""
        return _graphics().plot_weights(self, ax=ax)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """Draw the path of the fit; see `statsmodels_sae.graphics.plot_convergence`."""
        return _graphics().plot_convergence(self, ax=ax)

    def plot_estimates(
        self: Any, *args: Any, alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Any:
        """Draw the estimates with intervals; other arguments go to `get_prediction`."""
        return _graphics().plot_estimates(self.get_prediction(*args, **options), alpha=alpha, ax=ax)

    def plot_bland_altman(self: Any, *args: Any, ax: Any = None, **options: Any) -> Any:
        """Draw the distances from the direct estimates; other arguments go to `get_prediction`."""
        return _graphics().plot_bland_altman(self.get_prediction(*args, **options), ax=ax)

    def plot_cv(self: Any, *args: Any, ax: Any = None, **options: Any) -> Any:
        """Draw the CVs beside the direct ones; other arguments go to `get_prediction`."""
        return _graphics().plot_cv(self.get_prediction(*args, **options), ax=ax)

    def plot_map(
        self: Any,
        geometry: Any,
        *args: Any,
        column: str = "estimate",
        area: str | None = None,
        period: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw a choropleth; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_map`.
        """
        table = self.get_prediction(*args, **options)
        return _graphics().plot_map(table, geometry, column=column, area=area, period=period, ax=ax)
