"""The ``plot_*`` methods of the results, which hand over to `statsmodels_sae.graphics`.

That package is imported on first use, which keeps the import of this one quick.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from statsmodels_sae.protocols import as_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The functions' own defaults, which cannot be imported before their first use.
_MOST_INFLUENTIAL = 20
_CLASSES = 6


class PlotMethods:
    """The plots of a results class. Each needs matplotlib, and returns its figure."""

    def plot_qq(
        self, kind: str = "residuals", *, title: str | None = None, ax: Any = None
    ) -> Figure:
        """Draw a normal Q-Q plot; see `statsmodels_sae.graphics.plot_qq`."""
        from statsmodels_sae.graphics import plot_qq

        return plot_qq(self, kind, title=title, ax=ax)

    def plot_density(
        self, kind: str = "residuals", *, title: str | None = None, ax: Any = None
    ) -> Figure:
        """Draw a density against the normal one; see `statsmodels_sae.graphics.plot_density`."""
        from statsmodels_sae.graphics import plot_density

        return plot_density(self, kind, title=title, ax=ax)

    def plot_residuals(self, *, title: str | None = None, ax: Any = None) -> Figure:
        """Draw residuals against fitted values; see `statsmodels_sae.graphics.plot_residuals`."""
        from statsmodels_sae.graphics import plot_residuals

        return plot_residuals(self, title=title, ax=ax)

    def plot_term(self, term: str, *, title: str | None = None, ax: Any = None) -> Figure:
        """Draw a learner's effect of a term; see `statsmodels_sae.graphics.plot_term`."""
        from statsmodels_sae.graphics import plot_term

        return plot_term(self, term, title=title, ax=ax)

    def plot_weights(
        self, *, title: str | None = None, names: Any = None, ax: Any = None
    ) -> Figure:
        """Draw the robustness weights; see `statsmodels_sae.graphics.plot_weights`."""
        from statsmodels_sae.graphics import plot_weights

        return plot_weights(self, title=title, names=names, ax=ax)

    def plot_influence(
        self,
        *,
        top: int = _MOST_INFLUENTIAL,
        title: str | None = None,
        names: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Draw the most influential areas; see `statsmodels_sae.graphics.plot_influence`."""
        from statsmodels_sae.graphics import plot_influence

        return plot_influence(self, top=top, title=title, names=names, ax=ax)

    def plot_profile(
        self, *, alpha: float = 0.05, title: str | None = None, ax: Any = None
    ) -> Figure:
        """Draw a transform's profile likelihood; see `statsmodels_sae.graphics.plot_profile`."""
        from statsmodels_sae.graphics import plot_profile

        return plot_profile(self, alpha=alpha, title=title, ax=ax)

    def plot_convergence(self, *, title: str | None = None, ax: Any = None) -> Figure:
        """Draw the path of the fit; see `statsmodels_sae.graphics.plot_convergence`."""
        from statsmodels_sae.graphics import plot_convergence

        return plot_convergence(self, title=title, ax=ax)

    def plot_estimates(
        self,
        *args: Any,
        alpha: float = 0.05,
        period: Any = None,
        title: str | None = None,
        label: str | None = None,
        names: Any = None,
        suppressed: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw the estimates with intervals; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_estimates`.
        """
        from statsmodels_sae.graphics import plot_estimates

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_estimates(
            prediction,
            alpha=alpha,
            period=period,
            title=title,
            label=label,
            names=names,
            suppressed=suppressed,
            ax=ax,
        )

    def plot_bland_altman(
        self,
        *args: Any,
        title: str | None = None,
        label: str | None = None,
        suppressed: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw the distances from the direct estimates; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_bland_altman`.
        """
        from statsmodels_sae.graphics import plot_bland_altman

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_bland_altman(prediction, title=title, label=label, suppressed=suppressed, ax=ax)

    def plot_cv(
        self,
        *args: Any,
        period: Any = None,
        title: str | None = None,
        label: str | None = None,
        names: Any = None,
        suppressed: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw the CVs beside the direct ones; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_cv`.
        """
        from statsmodels_sae.graphics import plot_cv

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_cv(
            prediction,
            period=period,
            title=title,
            label=label,
            names=names,
            suppressed=suppressed,
            ax=ax,
        )

    def plot_over_time(
        self,
        *args: Any,
        areas: Any = None,
        alpha: float = 0.05,
        title: str | None = None,
        label: str | None = None,
        names: Any = None,
        suppressed: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw a panel's estimates as lines; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_over_time`.
        """
        from statsmodels_sae.graphics import plot_over_time

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_over_time(
            prediction,
            areas=areas,
            alpha=alpha,
            title=title,
            label=label,
            names=names,
            suppressed=suppressed,
            ax=ax,
        )

    def plot_map(
        self,
        geometry: Any,
        *args: Any,
        column: str = "estimate",
        area: str | None = None,
        period: Any = None,
        classes: Any = _CLASSES,
        title: str | None = None,
        label: str | None = None,
        names: Any = None,
        suppressed: Any = None,
        unreliable: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw a choropleth; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_map`.
        """
        from statsmodels_sae.graphics import plot_map

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_map(
            prediction,
            geometry,
            column=column,
            area=area,
            period=period,
            classes=classes,
            title=title,
            label=label,
            names=names,
            suppressed=suppressed,
            unreliable=unreliable,
            ax=ax,
        )

    def plot_period_maps(
        self,
        geometry: Any,
        *args: Any,
        column: str = "estimate",
        area: str | None = None,
        periods: Any = None,
        classes: Any = _CLASSES,
        title: str | None = None,
        label: str | None = None,
        suppressed: Any = None,
        unreliable: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw a map for each period; other arguments go to `get_prediction`.

        See `statsmodels_sae.graphics.plot_period_maps`.
        """
        from statsmodels_sae.graphics import plot_period_maps

        prediction = as_results(self).get_prediction(*args, **options)
        return plot_period_maps(
            prediction,
            geometry,
            column=column,
            area=area,
            periods=periods,
            classes=classes,
            title=title,
            label=label,
            suppressed=suppressed,
            unreliable=unreliable,
            ax=ax,
        )
