"""What may be shown of one prediction, and its table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.diagnostics.estimates import flags_of, has_worst_flag
from statsmodels_sae.report.options import ByLevel, Options, read_sample_sizes
from statsmodels_sae.report.parts import Part
from statsmodels_sae.report.tables import COUNT, Column, Rounding, Table, label_columns

_OF_MODEL = ["estimate", "rmspe", "lower", "upper"]
_OF_SAMPLE = ["direct", "direct_se"]
_CV = Rounding(1, percent=True)
#: An estimate within this share of a withheld direct estimate gives that away. An area without
#: sampling error is fitted to some 1e-9.
_SAME_FIGURE = 1e-6


@dataclass(frozen=True)
class Release:
    """One part of a report, after all that must not show has been taken out.

    Attributes
    ----------
    shown : DataFrame
        As from `Prediction.summary_frame`, with NaN for what is withheld.
    flags : Series
        As from `flags_of`.
    names : Series, optional
        Each row's name, beside its code.
    withheld, direct_withheld : ndarray of bool
    """

    part: Part
    shown: pd.DataFrame
    flags: pd.Series
    sample_size: Array
    names: pd.Series | None
    withheld: Array
    direct_withheld: Array

    @property
    def is_worst(self) -> Array:
        """The estimates with the worst flag."""
        return has_worst_flag(self.flags)

    @property
    def has_direct(self) -> bool:
        """Whether any direct estimate shows."""
        return bool(self.shown["direct"].notna().any())

    def scaled(self, factor: float) -> pd.DataFrame:
        """Return `shown` with all figures in the estimates' unit multiplied."""
        return self.shown.assign(**{c: factor * self.shown[c] for c in _OF_MODEL + _OF_SAMPLE})

    @cached_property
    def in_table(self) -> pd.DataFrame:
        """The figures as `rounding` takes them."""
        return self.shown if self.part.is_percent else self.scaled(self.part.per)

    @cached_property
    def rounding(self) -> Rounding:
        """As far as the errors allow."""
        credible = self.part.prediction.credible.to_numpy()
        errors = self.in_table["rmspe"].to_numpy()
        return Rounding.following(
            errors[credible] if credible.any() else errors,
            self.in_table["estimate"].to_numpy(),
            self.part.is_percent,
        )

    def with_range(self, estimate: float, lower: float, upper: float) -> str:
        """Write figures of `in_table` as an estimate with its interval."""
        text = self.rounding.text
        return f"{text(estimate)} ({text(lower)} to {text(upper)})"

    @cached_property
    def figures_in_words(self) -> list[str]:
        """Each row's estimate with its interval."""
        rows = self.in_table[["estimate", "lower", "upper"]].to_numpy().tolist()
        pairs = zip(self.withheld, rows, strict=True)
        return ["withheld" if is_withheld else self.with_range(*row) for is_withheld, row in pairs]


def release(part: Part, options: Options, names: ByLevel, sample_sizes: ByLevel) -> Release:
    """Flag a part's estimates, and withhold what the options say."""
    prediction = part.prediction
    table = prediction.summary_frame(options.alpha)
    index = table.index
    of_areas = not prediction.description.aggregated
    flags = flags_of(prediction, table, options.thresholds, options.flag_words)

    sizes = prediction.sample_size.to_numpy()
    if not prediction.description.is_difference:
        given = sample_sizes.of(index, of_areas)
        if given is not None:
            sizes = read_sample_sizes(given, index, prediction.in_sample.to_numpy())

    direct = table["direct"].to_numpy()
    is_one_value = options.protects_units and prediction.description.quantity.may_be_one_value
    direct_withheld = ~np.isnan(direct) & (options.too_small(sizes) | is_one_value)
    withheld = direct_withheld & np.isclose(table["estimate"], direct, rtol=_SAME_FIGURE, atol=0)
    if options.withhold:
        withheld |= has_worst_flag(flags)
        direct_withheld |= withheld & ~np.isnan(direct)

    table.loc[withheld, [*_OF_MODEL, "cv"]] = np.nan
    table.loc[direct_withheld, _OF_SAMPLE] = np.nan
    return Release(part, table, flags, sizes, names.of(index, of_areas), withheld, direct_withheld)


def _yes_or_no(marks: Array) -> list[str]:
    return ["yes" if mark else "no" for mark in marks]


def _verdict(own: Release) -> Column:
    table = own.shown
    if not own.part.prediction.description.is_difference:
        return Column("Quality", own.flags.tolist())
    clear_of_zero = (table["lower"] > 0) | (table["upper"] < 0)
    verdicts = np.where(own.is_worst, "not known", _yes_or_no(clear_of_zero.to_numpy()))
    return Column("Differs from zero", verdicts.tolist())


def _remarks(own: Release) -> list[str]:
    of_direct = np.where(own.direct_withheld & own.has_direct, "direct estimate withheld", "")
    return np.where(own.withheld, "withheld", of_direct).tolist()


def _figures(own: Release, heading: str, column: str) -> Column:
    return Column.of_figures(heading, own.in_table[column], own.rounding)


def _labels(own: Release) -> list[Column]:
    code, *others = label_columns(own.shown.index)
    if own.names is None:
        return [code, *others]
    names = own.names.astype(object).where(own.names.notna(), "")
    code = code.as_minor() if own.names.notna().all() else code
    return [code, Column("Name", [str(name) for name in names]), *others]


def _of_the_sample(own: Release) -> list[Column]:
    in_sample = own.shown["in_sample"].to_numpy()
    size = Column.of_figures("Sample size", own.sample_size, COUNT)
    if np.isnan(own.sample_size[in_sample]).all():
        size = Column("Sampled", _yes_or_no(in_sample))
    columns = [size.as_minor()]
    if own.has_direct:
        columns.append(_figures(own, "Direct estimate", "direct"))
    if own.shown["direct_se"].notna().any():
        columns.append(_figures(own, "Its standard error", "direct_se").as_minor())
    return columns


def as_table(own: Release, options: Options) -> Table:
    """Return a part's estimates under plain headings, rounded as far as their errors allow."""
    part = own.part
    estimate = _figures(own, part.title if part.unit == "%" else part.title_with_unit, "estimate")
    if options.is_public:
        limits = [_figures(own, "Likely from", "lower"), _figures(own, "Likely up to", "upper")]
        columns = [*_labels(own), estimate, *limits, _verdict(own)]
        remarks = np.where(own.withheld, "withheld", "").tolist()
    else:
        columns = [
            *_labels(own),
            estimate,
            _figures(own, "Standard error", "rmspe").as_minor(),
            _figures(own, f"Lower {options.coverage} limit", "lower"),
            _figures(own, f"Upper {options.coverage} limit", "upper"),
        ]
        if not part.prediction.description.is_difference:
            columns.append(Column.of_figures("CV", own.shown["cv"], _CV).as_minor())
        columns += [_verdict(own).as_minor(), *_of_the_sample(own)]
        remarks = _remarks(own)
    if any(remarks):
        columns.append(Column("Remark", remarks, is_minor=True))
    return Table(part.heading, columns)
