"""The four robust Fay-Herriot models."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse

from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.transforms import SCALES
from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.base.linear import read_options
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.covariance.area.base import AreaStructure
from statsmodels_sae.covariance.area.diagonal import DiagonalStructure
from statsmodels_sae.covariance.area.layered import LayeredStructure
from statsmodels_sae.covariance.area.sar import Map
from statsmodels_sae.fits.adaptive import AdaptableAreaProblem
from statsmodels_sae.fits.area import AreaData, AreaProblem, RowKeys
from statsmodels_sae.inputs.areas import AreaRows, read_areas
from statsmodels_sae.inputs.learning import trained
from statsmodels_sae.inputs.sampling_variances import USUAL_MOE_LEVEL
from statsmodels_sae.solvers.influence import DEFAULT_K

ClassT = TypeVar("ClassT", bound=type)

_COMMON_METHODS = ("huber", "adaptive", "ml", "reml")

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
        In their place, for rates under a transform: the effective sample sizes.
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
        ordered categorical. Panels may be unbalanced, and a gap counts as elapsed time."""
_NEIGHBORS = """neighbors : object
        The map: a libpysal ``W`` or ``Graph``, a dict of lists, an edge list or a labelled
        square frame, all matched by label; or an array or sparse matrix in the order in which
        the areas first appear. It is row-standardised."""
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


def _variances(var: Any, se: Any, moe: Any, size: Any) -> dict[str, Any]:
    return {"sampling_var": var, "sampling_se": se, "sampling_moe": moe, "sample_size": size}


class AreaModel(SmallAreaModel[AreaRows, AreaProblem]):
    """What the area-level models share."""

    _results_class: ClassVar[type[AreaResults]] = AreaResults
    _methods: ClassVar[tuple[str, ...]] = _COMMON_METHODS
    _structure: ClassVar[type[AreaStructure]]

    def _build_problem(self, rows: AreaRows) -> AreaProblem:
        n_areas = len(rows.areas)
        area_map = None
        if rows.neighbors is not None:
            area_map = Map(sparse.csr_array(rows.neighbors, shape=(n_areas, n_areas)))
        data = AreaData(
            y=rows.endog,
            sampling_var=rows.sampling_var,
            exog=rows.exog,
            direct=rows.direct,
            direct_var=rows.direct_var,
            sample_size=np.nan if rows.sample_size is None else rows.sample_size,
            scale=None if rows.transform is None else SCALES[rows.transform],
            keys=RowKeys(rows.area, rows.time, rows.group),
            n_areas=n_areas,
            fixed=rows.fixed,
            area_map=area_map,
            group_labels=None if rows.groups is None else tuple(map(str, rows.groups)),
        )
        return AdaptableAreaProblem.of(data, self._structure)

    def _check_method(self, method: str) -> None:
        """Refuse a method that these data do not allow."""
        rows = self.rows
        structure = self._problem.structure
        n_variances = len(structure.parameters)
        if method == "moment" and (len(rows.fixed) or n_variances > 1):
            raise ValueError("method='moment' takes neither variance_groups nor fixed_areas.")
        if method == "adjusted_reml":
            # With fewer areas, the likelihood times the variance has no maximum.
            random = ~np.isnan(rows.endog) & ~np.isin(rows.area, rows.fixed)
            fewest = random.sum() if rows.group is None else np.bincount(rows.group[random]).min()
            if fewest <= 2 or rows.nobs - len(rows.names) <= 2 * n_variances:
                raise ValueError(
                    "Too few areas for method='adjusted_reml': each variance needs 3 beyond the "
                    f"coefficients, and there are {rows.nobs} for {len(rows.names)} coefficients."
                )

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
        outliers: str | None = None,
        k: float = DEFAULT_K,
        M: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        effects: str = "fellner",
        effects_k: float | None = None,
        progress: bool | None = None,
    ) -> AreaResults:
        """Estimate the parameters and predict the effects. The model is left unchanged.

        Parameters
        ----------
        method : str
            "huber" solves Sinha and Rao's bounded equations. "adaptive" adapts to the tails that
            the data show, and is the choice for skewed data. "ml" and "reml" give the classical
            EBLUP. `RobustFayHerriot` also has "moment", Fay and Herriot's estimator, and
            "adjusted_reml", Li and Lahiri's, which is never zero.
        outliers : {"real", "errors"}, optional
            For "adaptive". "real", the default: far-out values belong to the truth, so totals
            are kept and a far-out area is shrunk less. "errors": they are left out.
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
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        AreaResults

        Notes
        -----
        Let :math:`V` be the covariance of the direct estimates, :math:`U` its diagonal,
        :math:`\\psi` Huber's function and :math:`K` the mean of :math:`\\psi^2` at the standard
        normal distribution. With
        :math:`a = V^{-1} U^{1/2} \\psi(U^{-1/2} (y - X \\beta))`, "huber" solves

        .. math:: X' a = 0, \\qquad a' (\\partial_l V) a = K \\, tr(V^{-1} \\partial_l V)

        for the coefficients and each variance parameter :math:`l` (Warnholz 3.1 and 3.2). The
        effects then solve Fellner's equation (3.3), which clips both errors and effects.

        "adaptive" fits REML to the direct estimates cleaned of what lies three standard
        deviations out. Each estimate is then a posterior mean, averaged over the variance and
        over normal and heavy-tailed shapes. The manual's page on methods derives it.

        References
        ----------
        Warnholz, S. (2016). *Small Area Estimation Using Robust Extensions to Area Level
        Models*. Doctoral thesis, Freie Universität Berlin. Chapter 3.

        Fellner, W. H. (1986). Robust estimation of variance components. *Technometrics* 28,
        51-60.
        """
        options = read_options(
            method,
            self._methods,
            k=k,
            M=M,
            maxiter=maxiter,
            tol=tol,
            effects=effects,
            effects_k=effects_k,
            outliers=outliers,
        )
        self._check_method(options.method)
        return self._results_class(self, self._solve(options, start_params, progress))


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
    _methods: ClassVar[tuple[str, ...]] = (*_COMMON_METHODS, "moment", "adjusted_reml")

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
        variance_groups: Any = None,
        fixed_areas: Any = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size)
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
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        _needs(neighbors=neighbors)
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size)
        columns = variances | {"area": area}
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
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
        transform: str | None = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        _needs(area=area, time=time)
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size)
        columns = variances | {"area": area, "time": time}
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
            moe_level=moe_level,
            learner=learner,
            collinear=collinear,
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
        neighbors: Any = None,
        transform: str | None = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        _needs(area=area, time=time, neighbors=neighbors)
        variances = _variances(sampling_var, sampling_se, sampling_moe, sample_size)
        columns = variances | {"area": area, "time": time}
        rows = read_areas(
            endog,
            exog,
            columns,
            missing=missing,
            transform=transform,
            neighbors=neighbors,
            moe_level=moe_level,
            learner=learner,
            collinear=collinear,
        )
        self._accept(rows if learner is None else trained(rows, learner, endog))
