"""The four robust Fay-Herriot models."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from statsmodels_sae._typing import Array
from statsmodels_sae.area.layout import Layout
from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.base.linear import LinearModel, make_options
from statsmodels_sae.checks import strict
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.covariance.sar import Map
from statsmodels_sae.inputs.areas import read_areas
from statsmodels_sae.solvers.influence import DEFAULT_K

_PARAMETERS = """endog : array_like
        The direct estimates. A row without one is an unsampled area: it is left out of the
        fit, and is in every prediction.
    exog : array_like
        The covariates. No constant is added.
    sampling_var, sampling_se : str or array_like
        The known variances of the direct estimates, or their standard errors. Give one.
    sample_size : str or array_like, optional
        In their place, for rates under a transform: the effective sample sizes.
    transform : {"log", "logit", "arcsine"}, optional
        The scale on which the model holds. Estimates and variances are given, and
        predictions returned, on the original scale.
    missing : {"drop", "raise"}
        What a row with a missing covariate gets: a warning, or an error."""
_AREA = """area : str or array_like, optional
        The areas' labels; the data's index by default."""
_PANEL = """area, time : str or array_like
        Each row's area and period. Periods are whole numbers, dates, pandas periods or an
        ordered categorical. Panels may be unbalanced, and a gap counts as elapsed time."""
_NEIGHBORS = """neighbors : object
        The map: a libpysal ``W`` or ``Graph``, a dict of lists, an edge list or a labelled
        square frame, all matched by label; or an array or sparse matrix in the order in which
        the areas first appear. It is row-standardised."""


def _documented(cls: Any) -> Any:
    parts = {"parameters": _PARAMETERS, "area": _AREA, "panel": _PANEL, "neighbors": _NEIGHBORS}
    if cls.__doc__:
        # Python 3.13 strips the indentation of docstrings, but not of the parts.
        indented = "\n    Parameters" in cls.__doc__
        parts = {k: v if indented else v.replace("\n    ", "\n") for k, v in parts.items()}
        cls.__doc__ = cls.__doc__.format(**parts)
    return cls


def _needs(**required: Any) -> None:
    for name, value in required.items():
        if value is None:
            raise ValueError(f"This model needs `{name}=`.")


class AreaModel(LinearModel):
    """What the area-level models share."""

    _results_class = AreaResults

    def _read(self, endog: Any, exog: Any, keywords: dict[str, Any]) -> None:
        whole = ("missing", "transform", "neighbors", "fixed_areas")
        options = {name: keywords.pop(name) for name in whole if name in keywords}
        self._accept(read_areas(endog, exog, keywords, **options))

    @cached_property
    def _map(self) -> Map | None:
        rows = self._data()
        if rows.neighbors is None:
            return None
        return Map(sparse.csr_array(rows.neighbors, shape=(len(rows.areas),) * 2))

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._data(), self._map)

    @property
    def _structure(self) -> Structure:  # type: ignore[override]
        return self._layout.structure

    @property
    def _order(self) -> Array | None:  # type: ignore[override]
        return self._layout.order

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
        k: float = DEFAULT_K,
        M: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        effects: str = "fellner",
        effects_k: float | None = None,
        progress: bool = False,
    ) -> Any:
        """Estimate the parameters and predict the effects. The model is left unchanged.

        Parameters
        ----------
        method : str
            "huber" solves Sinha and Rao's bounded equations; "ml" and "reml" give the classical
            EBLUP. `RobustFayHerriot` also has "moment", Fay and Herriot's estimator, and
            "adjusted_reml", Li and Lahiri's, which is never zero.
        k : float
            Huber's tuning constant. ``np.inf`` gives maximum likelihood.
        M : statsmodels.robust.norms.RobustNorm, optional
            Another norm, in place of `k`.
        start_params : results, dict or array_like, optional
            An earlier result, some parameters by name, or the coefficients followed by the
            variance parameters. The default is a robust fit.
        maxiter : int
        tol : float
            The largest standardised equation that counts as solved.
        effects : {"fellner", "closed_form"}
            Fellner's equation, or the one-step predictor.
        effects_k : float, optional
            Another Huber constant for predicting the effects.
        progress : bool
            Whether to show the iterations as they go.

        Returns
        -------
        AreaResults
        """
        others = {"maxiter": maxiter, "tol": tol, "effects": effects, "effects_k": effects_k}
        options = make_options(method, self._methods, k, M, **others)
        rows = self._rows
        if method == "moment" and (len(rows.fixed) or len(self._structure.parameters) > 1):
            raise ValueError("method='moment' takes neither variance_groups nor fixed_areas.")
        if method == "adjusted_reml":
            counts = self._structure.by_group(np.ones(rows.nobs))  # type: ignore[attr-defined]
            if counts.min() <= 2 or rows.nobs - len(rows.names) <= 2 * len(counts):
                raise ValueError(
                    "Too few areas for method='adjusted_reml': each variance needs 3 beyond the "
                    f"coefficients, and there are {rows.nobs} for {len(rows.names)} coefficients."
                )
        return self._fit(options, start_params, progress)


@_documented
class RobustFayHerriot(AreaModel):
    """The Fay-Herriot model: a regression, an independent effect an area, and sampling error.

    Its variance parameter is ``area_var``.

    Parameters
    ----------
    {parameters}
    {area}
    variance_groups : str or array_like, optional
        Each area's group. Every group gets a variance of its own, ``area_var[group]``.
    fixed_areas : list, optional
        Areas whose effects are coefficients. Their estimates are then the direct ones.

    Examples
    --------
    >>> import statsmodels_sae as sae
    >>> data = sae.datasets.load_districts()
    >>> model = sae.RobustFayHerriot.from_formula(
    ...     "pass_rate ~ low_income", data, sampling_var="var", area="district"
    ... )
    >>> model.fit().predict().shape
    (303,)
    """

    _title = "Robust Fay-Herriot"
    _methods: ClassVar[tuple[str, ...]] = (*AreaModel._methods, "moment", "adjusted_reml")

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sample_size: Any = None,
        area: Any = None,
        transform: str | None = None,
        variance_groups: Any = None,
        fixed_areas: Any = None,
        missing: str = "drop",
    ) -> None:
        self._read(endog, exog, _keywords(locals()))


@_documented
class RobustSpatialFH(AreaModel):
    """The Fay-Herriot model with simultaneously autoregressive area effects.

    Its variance parameters are ``area_var``, the innovation variance, and ``spatial_rho``.

    Parameters
    ----------
    {parameters}
    {area}
    {neighbors}
    """

    _title = "Robust Spatial Fay-Herriot"

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sample_size: Any = None,
        area: Any = None,
        neighbors: Any = None,
        transform: str | None = None,
        missing: str = "drop",
    ) -> None:
        _needs(neighbors=neighbors)
        self._read(endog, exog, _keywords(locals()))


@_documented
class RobustTemporalFH(AreaModel):
    """The Rao-Yu model: an independent effect an area, plus an AR(1) series within each.

    Its variance parameters are ``area_var``, ``time_var`` (the series' innovation variance)
    and ``time_rho``.

    Parameters
    ----------
    {parameters}
    {panel}
    """

    _title = "Robust Temporal Fay-Herriot"

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sample_size: Any = None,
        area: Any = None,
        time: Any = None,
        transform: str | None = None,
        missing: str = "drop",
    ) -> None:
        _needs(area=area, time=time)
        self._read(endog, exog, _keywords(locals()))


@_documented
class RobustSTFH(AreaModel):
    """The spatio-temporal model: autoregressive area effects, plus an AR(1) series in each area.

    Its variance parameters are ``area_var``, ``spatial_rho``, ``time_var`` and ``time_rho``;
    both variances are those of the innovations.

    Parameters
    ----------
    {parameters}
    {panel}
    {neighbors}
    """

    _title = "Robust Spatio-Temporal Fay-Herriot"

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sample_size: Any = None,
        area: Any = None,
        time: Any = None,
        neighbors: Any = None,
        transform: str | None = None,
        missing: str = "drop",
    ) -> None:
        _needs(area=area, time=time, neighbors=neighbors)
        self._read(endog, exog, _keywords(locals()))


def _keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in arguments.items() if k not in ("self", "endog", "exog")}
