"""The four robust Fay-Herriot models."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.area.base import COMMON_METHODS, AreaModel
from statsmodels_sae.covariance.area.diagonal import DiagonalStructure
from statsmodels_sae.covariance.area.layered import LayeredStructure
from statsmodels_sae.inputs.areas import read_areas
from statsmodels_sae.inputs.learning import trained
from statsmodels_sae.inputs.sampling_variances import USUAL_MOE_LEVEL

ClassT = TypeVar("ClassT", bound=type)


_PARAMETERS = """endog : array_like
        The direct estimates. A row without one is an unsampled area: it is left out of the
        fit, and is in every prediction.
    exog : array_like
        The covariates. No constant is added.
    sampling_var, sampling_se, sampling_moe : str or array_like
        The known variances of the direct estimates, their standard errors, or their margins of
        error, which are half the widths of normal intervals. Give one.
    moe_level : float
        The coverage of those intervals. The American Community Survey's is the default.
    sample_size : str or array_like, optional
        In their place, for rates under a family or a transform: the effective sample sizes, which
        need not be whole.
    family : {"binomial", "poisson"} or statsmodels family, optional
        The sampling errors' distribution, if it is not normal. A binomial response is a rate, with
        `sample_size`, and a Poisson one a count, with any `exposure`. Zeros are ordinary data. The
        model holds for the logit or the log of the true rates, and the estimates are those rates.
    exposure : str or array_like, optional
        What a Poisson count was counted over, such as person-years or the expected cases.
    transform : {"log", "logit", "arcsine"}, optional
        The scale on which the model holds. Estimates and variances are given, and
        predictions returned, on the original scale.
    learner : "auto" or scikit-learn regressor, optional
        Learns the regression, with the design's columns for its features. Its predictions for
        held-out areas become the model's one covariate, ``learned``. "auto" needs no tuning, and
        the extra ``learn``.
    collinear : {"raise", "drop"}
        What columns get that those before them determine: an error, or a warning.
    missing : {"drop", "raise"}
        What a row with a missing covariate gets: a warning, or an error."""
_AREA = """area : str or array_like, optional
        The areas' labels; the data's index by default."""
_PANEL = """area, time : str or array_like
        Each row's area and period. Periods are whole numbers, dates, pandas periods or an
        ordered categorical. Panels may be unbalanced, and a gap counts as elapsed time.
    sampling_corr : float, list, matrix or "overlap", optional
        The correlations between an area's sampling errors, if its samples share respondents or
        years. A number is that of adjacent periods, and its powers are those further apart. A
        list has them from lag 1 on, and later lags have none. A matrix has them by period, as
        `survey.sampling_correlations` gives them. "overlap" finds them from labels such as
        "2015-2019". By default the errors are independent."""
_NEIGHBORS = """neighbors : object
        The map: a GeoDataFrame of the areas' shapes, a libpysal ``W`` or ``Graph``, a dict of
        lists, an edge list or a labelled square frame, all matched by label; or an array or sparse
        matrix in the order in which the areas first appear. It is row-standardised."""
_WARNHOLZ = """Warnholz, S. (2016). *Small Area Estimation Using Robust Extensions to Area Level
    Models*. Doctoral thesis, Freie Universität Berlin."""


def _documented(cls: ClassT) -> ClassT:
    """Fill in the parts of a docstring that the four models share."""
    parts = {
        "parameters": _PARAMETERS,
        "area": _AREA,
        "panel": _PANEL,
        "neighbors": _NEIGHBORS,
        "warnholz": _WARNHOLZ,
    }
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


def _variances(var: Any, se: Any, moe: Any, size: Any, exposure: Any) -> dict[str, Any]:
    return {
        "sampling_var": var,
        "sampling_se": se,
        "sampling_moe": moe,
        "sample_size": size,
        "exposure": exposure,
    }


@_documented
class RobustFayHerriot(AreaModel):
    """The Fay-Herriot model: a regression, an effect for each area, and sampling error.

    Its variance parameter is ``area_var``.

    Parameters
    ----------
    {parameters}
    {area}
    variance_groups : str or array_like, optional
        Each area's group. Every group gets a variance of its own, ``area_var[group]``.
    fixed_areas : list, optional
        Areas whose effects are coefficients. Their estimates are then the direct ones.

    Notes
    -----
    The direct estimate of area ``i`` is ``y_i = x_i' beta + u_i + e_i``. The effect ``u_i`` has
    the variance ``area_var``, and the sampling error ``e_i`` a known one.

    References
    ----------
    Fay, R. E. and Herriot, R. A. (1979). Estimation of income for small places. *Journal of the
    American Statistical Association* 74, 269-277.

    {warnholz}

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
    _structure = DiagonalStructure
    _methods: ClassVar[tuple[str, ...]] = (*COMMON_METHODS, "moment", "adjusted_reml")

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sampling_moe: Any = None,
        moe_level: float = USUAL_MOE_LEVEL,
        sample_size: Any = None,
        area: Any = None,
        transform: str | None = None,
        family: Any = None,
        exposure: Any = None,
        variance_groups: Any = None,
        fixed_areas: Any = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size, exposure)
        columns = variances | {
            "area": area,
            "variance_groups": variance_groups,
        }
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
            family=family,
            fixed_areas=fixed_areas,
            moe_level=moe_level,
            learner=learner,
            collinear=collinear,
        )
        self._accept(rows if learner is None else trained(rows, learner, endog))


@_documented
class RobustSpatialFH(AreaModel):
    """The Fay-Herriot model with simultaneously autoregressive area effects.

    Its variance parameters are ``area_var``, the innovation variance, and ``spatial_rho``.

    Parameters
    ----------
    {parameters}
    {area}
    {neighbors}

    Notes
    -----
    The effects follow ``u = spatial_rho W u + v``, where ``W`` is the row-standardised map and
    the innovations ``v`` are independent.

    References
    ----------
    Pratesi, M. and Salvati, N. (2008). Small area estimation: the EBLUP estimator based on
    spatially correlated random area effects. *Statistical Methods and Applications* 17, 113-141.

    {warnholz}
    """

    _title = "Robust Spatial Fay-Herriot"
    _structure = LayeredStructure

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sampling_moe: Any = None,
        moe_level: float = USUAL_MOE_LEVEL,
        sample_size: Any = None,
        area: Any = None,
        neighbors: Any = None,
        transform: str | None = None,
        family: Any = None,
        exposure: Any = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        _needs(neighbors=neighbors)
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size, exposure)
        columns = variances | {"area": area}
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
            family=family,
            neighbors=neighbors,
            moe_level=moe_level,
            learner=learner,
            collinear=collinear,
        )
        self._accept(rows if learner is None else trained(rows, learner, endog))


@_documented
class RobustTemporalFH(AreaModel):
    """The Rao-Yu model: an independent effect for each area, plus an AR(1) series in each.

    Its variance parameters are ``area_var``, ``time_var`` (the series' innovation variance)
    and ``time_rho``.

    Parameters
    ----------
    {parameters}
    {panel}

    Notes
    -----
    The direct estimate of area ``i`` in period ``t`` is ``y_it = x_it' beta + u_i + v_it + e_it``.
    The series ``v_it`` is stationary: ``time_rho`` times its last value, plus an innovation.
    The errors ``e_it`` of different areas are independent.

    References
    ----------
    Rao, J. N. K. and Yu, M. (1994). Small-area estimation by combining time-series and
    cross-sectional data. *Canadian Journal of Statistics* 22, 511-528.

    {warnholz}
    """

    _title = "Robust Temporal Fay-Herriot"
    _structure = LayeredStructure

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sampling_moe: Any = None,
        moe_level: float = USUAL_MOE_LEVEL,
        sample_size: Any = None,
        area: Any = None,
        time: Any = None,
        sampling_corr: Any = None,
        transform: str | None = None,
        family: Any = None,
        exposure: Any = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        _needs(area=area, time=time)
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size, exposure)
        columns = variances | {"area": area, "time": time}
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
            family=family,
            moe_level=moe_level,
            learner=learner,
            collinear=collinear,
            sampling_corr=sampling_corr,
        )
        self._accept(rows if learner is None else trained(rows, learner, endog))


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

    Notes
    -----
    This is the model of `RobustTemporalFH`, with the area effects of `RobustSpatialFH`.

    References
    ----------
    Marhuenda, Y., Molina, I. and Morales, D. (2013). Small area estimation with spatio-temporal
    Fay-Herriot models. *Computational Statistics and Data Analysis* 58, 308-325.

    {warnholz}
    """

    _title = "Robust Spatio-Temporal Fay-Herriot"
    _structure = LayeredStructure

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        sampling_var: Any = None,
        sampling_se: Any = None,
        sampling_moe: Any = None,
        moe_level: float = USUAL_MOE_LEVEL,
        sample_size: Any = None,
        area: Any = None,
        time: Any = None,
        sampling_corr: Any = None,
        neighbors: Any = None,
        transform: str | None = None,
        family: Any = None,
        exposure: Any = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        _needs(area=area, time=time, neighbors=neighbors)
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size, exposure)
        columns = variances | {"area": area, "time": time}
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
            family=family,
            neighbors=neighbors,
            moe_level=moe_level,
            learner=learner,
            collinear=collinear,
            sampling_corr=sampling_corr,
        )
        self._accept(rows if learner is None else trained(rows, learner, endog))
