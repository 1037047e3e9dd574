"""The statistical constants of the adaptive fit, in the order of the manual's page on methods."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product


@dataclass(frozen=True)
class AdaptiveConstants:
    """The cut-offs, priors and grids of the adaptive fit. Every linear fit saves its own copy.

    The defaults are the values of version 0.2, which files of the formats 1 and 2 get. So no
    default may change: to retune a constant, give `Options` another default record.
    """

    # Both levels.

    #: A grid is even in the logarithm of the variance plus this share of the noise variance. It is
    #: thus even near zero, where a variance matters by its size, and geometric further up.
    grid_offset: float = 0.25
    #: It reaches this many standard errors above what the data show.
    grid_reach: float = 4.0
    #: Hypotheses with less posterior probability are skipped.
    negligible: float = 1e-4
    #: However many rows lie beyond the cut-offs, a covariance counts this share as within them.
    least_within: float = 0.5

    # Unit level: the split.

    #: A residual is *lone*, and stands for no other unit, if it is so many times the root sum of
    #: squares of the smaller ones. It would move a mean by so many of its standard errors.
    lone_residual: float = 5.0
    #: The same among the errors from which a distribution or an area's tail is made. Those are
    #: more sensitive than a mean.
    lone_error: float = 1.0
    #: Only so many of the largest values are looked at.
    most_lone: int = 5

    #: Real outliers are clipped at this many robust standard deviations. That touches 0.3% of
    #: normal errors, and keeps 99.9% of the efficiency.
    real_cutoff: float = 3.0
    #: An error lies this many standard deviations out, where each side has its own, measured at
    #: the outer quantile. A long side is thus given room.
    error_cutoff: float = 6.0
    outer_quantile: float = 0.9
    #: Many errors would drag that quantile along, so it counts for at most this multiple of the
    #: standard deviation at the inner one.
    most_widening: float = 2.0
    inner_quantile: float = 0.75
    #: If more of the units lie beyond resistant cut-offs, ties have made those too narrow.
    most_beyond: float = 0.25
    #: So they have if this share of the responses is one value, such as zero. Errors then differ so
    #: much in spread that a small area's few units cannot show a trend with size either.
    most_tied: float = 0.4

    # Unit level: the context.

    #: The linear predictor and the size each have the first weight in it, and the covariates
    #: together the second. With more covariates than this, the linear predictor speaks for them.
    own_weight: float = 0.25
    covariates_weight: float = 0.5
    most_covariates: int = 12
    #: A learner's features together have this weight, however many they are.
    features_weight: float = 1.0
    #: A context is clipped at this many robust standard deviations, so that no area has leverage.
    context_cutoff: float = 2.0
    #: The variance that it explains, as a share of that of a typical area's mean residual, with
    #: its prior probability. The first stands for none.
    context_shares: tuple[tuple[float, float], ...] = (
        (1e-9, 1 / 2),
        (0.1, 1 / 6),
        (0.3, 1 / 6),
        (1.0, 1 / 6),
    )
    #: The variance of the effects is the area's size to minus one of these powers, each as likely.
    #: The mean of a few clusters of units varies more than that of many.
    size_powers: tuple[float, ...] = (0.0, 0.5, 1.0)
    #: The grid of variance ratios has so many points. It reaches at least this factor above the
    #: fit's own, and down to this share of its highest end.
    ratio_points: int = 14
    least_ratio_reach: float = 2.0
    lowest_ratio_share: float = 1 / 200
    #: If one point has more of the posterior than this, a finer grid is laid around it.
    refine_above: float = 0.6

    # Unit level: outlying areas.

    #: The prior probability that no area is outlying.
    none_outlying: float = 0.5
    #: Otherwise one of these shares of the areas is, with a further effect whose variance is one
    #: of these multiples of that of a typical area's mean residual. Each pair is as likely.
    outlying_shares: tuple[float, ...] = (0.03, 0.1)
    outlying_ratios: tuple[float, ...] = (16.0, 100.0)
    #: The common error variance counts as this many units in an area's own.
    common_units: float = 4.0
    #: One unit's error counts for at most this squared number of standard errors in its area's
    #: mean. That is all it can reach in an area of two units, whose own spread it raises.
    most_by_one_unit: float = 5.0

    # Unit level: the calibration of poverty measures.

    #: The model's own share counts as a sample with this many units on the thinner side of the
    #: line. So it stands where the sample has few or none there.
    model_units: float = 3.0
    #: The share is computed at no shift, and at these in either direction, in standard deviations
    #: of a unit's response. Between them its normal score is nearly linear, and none goes beyond.
    calibration_shifts: tuple[float, ...] = (0.3, 1.0)

    # Area level: the split.

    #: The core keeps a deviation whole up to this many standard deviations.
    area_cutoff: float = 3.0
    #: An area needs this many periods for their median to outvote an error.
    lasting_periods: int = 3
    #: Cleaning takes half steps, so that two neighbouring outliers cannot swap places for ever.
    cleaning_steps: int = 12

    # Area level: the deviations.

    #: Beyond so many standard deviations, no shape can say what a deviation is. From twice as many
    #: on, it is simply true or simply an error, and says nothing of any other row.
    horizon: float = 25.0
    #: A deviation is inflated for its leverage up to this, which doubles it.
    most_leverage: float = 0.75
    #: The side of the skew and of the trend goes by standardised deviations clipped at these.
    skew_clip: float = 4.0
    trend_clip: float = 3.0
    #: A trend runs over this many standard deviations of the level, or factors e of the noise.
    level_range: float = 2.0
    noise_range: float = 1.0

    # Area level: the shapes. Each entry starts with its prior weight.

    #: The share of the rows in a tail, the ratio of their mean square, and the skew. There may be
    #: few or many real outliers, near or far out, on both sides or on one. A skew of 0.8 puts
    #: nearly two thirds of the extra mean square in a shift.
    real_tails: tuple[tuple[float, float, float, float], ...] = (
        (0.4, 0.0, 1.0, 0.0),
        *((0.6 / 8, *tail) for tail in product((0.03, 0.15), (6.0, 40.0), (0.0, 0.8))),
    )
    #: Where far-out values are errors, true values may still have a mild tail.
    mild_tails: tuple[tuple[float, float, float, float], ...] = (
        (0.4, 0.0, 1.0, 0.0),
        (0.3, 0.15, 6.0, 0.0),
        (0.3, 0.15, 6.0, 0.8),
    )
    #: The slopes of the log variance on the level and on the noise. Positive quantities vary more
    #: where they are large, and small areas vary more than large ones.
    real_trends: tuple[tuple[float, float, float], ...] = (
        (12 / 18, 0.0, 0.0),
        (2 / 18, 0.5, 0.0),
        (2 / 18, 1.0, 0.0),
        (1 / 18, 0.0, 1.0),
        (1 / 18, 0.0, 2.0),
    )
    error_trends: tuple[tuple[float, float, float], ...] = (
        (0.6, 0.0, 0.0),
        (0.1, 0.5, 0.0),
        (0.1, 1.0, 0.0),
        (0.1, 0.0, 1.0),
        (0.1, 0.0, 2.0),
    )
    #: The share of the sampling errors that are gross, and the ratio of their variance.
    gross_errors: tuple[tuple[float, float, float], ...] = (
        (0.4, 0.0, 1.0),
        (0.25, 0.02, 100.0),
        (0.15, 0.02, 20.0),
        (0.1, 0.1, 100.0),
        (0.1, 0.1, 20.0),
    )
    #: Clipping has kept about this many standard deviations of a far-out shift in the core's fit.
    shift_in_core: float = 2.0
    #: The grid of the regular rows' variance has so many points, and reaches down to this share
    #: of the fitted total variance.
    variance_points: int = 10
    lowest_variance_share: float = 1 / 8
    #: Upwards it follows the raw deviations, but only to this multiple, lest one value set it.
    most_raw_if_real: float = 4.0
    most_raw_if_errors: float = 1.5
    #: The likelihood rests on at most this many rows, evenly spaced in rank. The posterior is then
    #: never narrower than the grid.
    likelihood_rows: int = 500

    # Area level: panels.

    #: A shock's mean and variance, in units of a typical deviation: scattered a little or widely,
    #: or all upwards, or all downwards. Each is as likely as the others.
    shocks: tuple[tuple[float, float], ...] = ((0.0, 4.0), (0.0, 16.0), (3.0, 3.0), (-3.0, 3.0))
    #: The prior probability that a group has shocks. In the latest period no later value can bear
    #: one out, and its estimates are those that get published, so it has the benefit of the doubt.
    group_prior: float = 0.1
    latest_prior: float = 0.5
    #: The share of its rows that then have one.
    shocked_share: float = 0.12
    #: To miss a shock costs its area far more than a false alarm costs another, so within such a
    #: group the odds of a shock count this many times.
    caution: float = 3.0
    #: However uncertain a correlation is, its error is taken as at most this.
    largest_move: float = 0.6

    # Area level: the families.

    #: A small count has a long upper tail, and clipping that would lower every rate. So a cut-off
    #: is widened by this many standard deviations at one expected event, and by less at more.
    count_widening: float = 3.0
    #: The prior weight of a tail, and the share of the rows in it.
    count_tails: tuple[tuple[float, float], ...] = ((0.4, 0.0), (0.3, 0.03), (0.3, 0.15))
    #: It adds this multiple of a typical deviation's variance, which keeps the errors of unsampled
    #: areas in proportion. With few events that would be absurd, so it adds at most the second.
    count_tail_ratio: float = 20.0
    widest_count_tail: float = 2.0
    #: It may account for this share of a typical deviation's fitted variance.
    most_from_count_tail: float = 0.5
