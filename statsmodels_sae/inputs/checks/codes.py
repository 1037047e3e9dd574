"""Recognise the numbers that data files use for a missing value, such as 999 or -666666666.

A number counts as a code only if it looks like one and also stands apart from its column. The
shorter it is, the likelier it is to occur by chance, and so the more evidence it needs.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import as_numbers

#: Nines with any of the usual endings (99, 997, 9998, 999.9); other runs of one digit (77, 888,
#: and the US Census Bureau's 222222222); and the ends of 16-bit and 32-bit integers.
_CODE = re.compile(r"9+[6-9]|99+\.9+|([78])\1+|([1-6])\2{3,}|3276[78]|65535|214748364[78]")
#: The last codes of a question with few answers: not asked, refused, don't know, not stated.
_ONE_DIGIT_CODES = (6, 7, 8, 9)
#: Rasters and statistical packages fill gaps with numbers beyond this, such as -3.4e38.
_FILL_VALUE = 1e36
#: A number of three digits or more seldom looks like a code by chance.
_LONG = 99.5
#: A gap of this share of the others' range sets a long code apart, or a heap of a short one.
_NARROW_GAP = 0.25
#: So many equal values make a heap.
_HEAP = 3
#: Whole numbers that are closer than this are neighbours on one scale.
_LEAST_GAP = 3
#: With fewer distinct values, a column is a coding of its own, in which gaps and heaps are usual.
_MANY_VALUES = 10
#: Whole numbers over so wide a range seldom hit a given one.
_WIDE_RANGE = 500
#: Codes that are long enough to be told amid the other values, by their heap alone.
_INNER_CODES = (9_999, 99_999, 999_999, 9_999_999)
#: What `infer_dtype` calls a column of objects that are all numbers.
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")


class _Tally(NamedTuple):
    """Distinct values, with how often each occurs."""

    values: Array
    counts: Array


def _looks_like_code(value: float) -> bool:
    size = abs(value)
    if size >= _FILL_VALUE or value in range(-9, 0) or value in _ONE_DIGIT_CODES:
        return True
    # Seven digits are what single precision keeps of 999.9.
    digits = f"{size:.0f}" if size % 1 == 0 else f"{size:.7g}"
    return _CODE.fullmatch(digits) is not None


def _run_of_codes(values: Array) -> int:
    """Count the leading values that look like codes, though never all of them."""
    length = 0
    while length < len(values) - 1 and _looks_like_code(float(values[length])):
        length += 1
    return length


def _is_a_list_of_answers(values: Array) -> bool:
    """Whether ascending values are the whole numbers from 0 or 1 on, with none left out."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _stands_apart(codes: _Tally, others: Array) -> bool:
    """Whether some values, the outermost first, are no part of the ascending `others`."""
    outermost = codes.values[0]
    innermost = codes.values[-1]
    low, high = others[0], others[-1]
    span = high - low
    gap = max(innermost - high, low - innermost)
    reach = max(outermost - high, low - outermost)
    if abs(innermost) > _LONG:
        return bool(gap > _NARROW_GAP * span)

    many_values = len(others) >= _MANY_VALUES
    heaped = codes.counts.max() >= _HEAP
    if innermost < 0 <= low and many_values:  # the only negative numbers
        seldom_hit = span > _WIDE_RANGE or (others % 1 != 0).any()
        if seldom_hit or (heaped and gap >= _LEAST_GAP):
            return True
    if gap < _LEAST_GAP or span == 0:
        return False
    if outermost in _ONE_DIGIT_CODES and _is_a_list_of_answers(others) and (heaped or span == 1):
        return True
    if outermost in _ONE_DIGIT_CODES[:-1] or innermost == _ONE_DIGIT_CODES[0]:
        return False
    return bool(reach >= span or (heaped and many_values and gap > _NARROW_GAP * span))


def _outer_codes(tally: _Tally) -> list[float]:
    """Return the codes at the two ends of some ascending values."""
    values, counts = tally
    n_low = _run_of_codes(values)
    n_high = _run_of_codes(values[n_low:][::-1])
    end = len(values) - n_high
    found = []
    # The inner part of a run may be real values, so shorter runs are tried too.
    for length in range(n_low, 0, -1):
        if _stands_apart(_Tally(values[:length], counts[:length]), values[length:end]):
            found += values[:length].tolist()
            break
    start = len(found)
    for first in range(end, len(values)):
        if _stands_apart(_Tally(values[first:][::-1], counts[first:][::-1]), values[start:first]):
            found += values[first:].tolist()
            break
    return found


def _inner_codes(tally: _Tally) -> list[float]:
    """Return a long run of nines that is more frequent than any other value but zero."""
    values, counts = tally
    counts = np.where(values == 0, 0, counts)
    mode = counts.argmax()
    alone = np.count_nonzero(counts == counts[mode]) == 1
    heaped = alone and counts[mode] >= _HEAP and len(values) >= _MANY_VALUES
    return [float(values[mode])] if heaped and values[mode] in _INNER_CODES else []


def find_codes(values: Array) -> list[float]:
    """Return the numbers among some values that seem to stand for a missing one."""
    finite = np.isfinite(values)
    if not finite.all():
        values = values[finite]
    if len(values) < _HEAP:
        return []
    low, high = float(values.min()), float(values.max())
    at_an_end = _looks_like_code(low) or _looks_like_code(high)
    amid = any(low < code < high and (values == code).sum() >= _HEAP for code in _INNER_CODES)
    if not (at_an_end or amid):  # which spares most columns the sort
        return []
    tally = _Tally(*np.unique(values, return_counts=True))
    return sorted({*_outer_codes(tally), *_inner_codes(tally)})


def is_code(values: Array) -> Array:
    """Mark the values that seem to stand for a missing one."""
    codes = find_codes(values)
    return np.isin(values, codes) if codes else np.zeros(len(values), dtype=bool)


def code_note(name: str, codes: Array, where: str) -> str:
    """Say that a column has codes."""
    shown = listing(
        int(code) if code % 1 == 0 and abs(code) < _FILL_VALUE else code
        for code in np.unique(codes).tolist()
    )
    return (
        f"{name!r} has {shown} {where}, which looks like a code for a missing value but is used "
        "as a number. If it is a code, set it to missing; `pandas.read_csv` takes `na_values=`."
    )


def note_codes(values: Array, name: object, named: pd.Index) -> Array:
    """Say so if a column has codes, and mark them; `named` is what to call each row."""
    coded = is_code(values)
    if coded.any():
        note(code_note(str(name), values[coded], f"for {listing(named[coded].tolist())}"))
    return coded


def numbers_in(column: pd.Series) -> Array | None:
    """Return a column as floats, which may be its own memory; None if it holds no numbers."""
    if column.dtype == np.float64:
        return column.to_numpy()
    if types.is_bool_dtype(column.dtype) or types.is_complex_dtype(column.dtype):
        return None
    holds_numbers = column.dtype == object and types.infer_dtype(column) in _NUMBER_KINDS
    if holds_numbers or types.is_numeric_dtype(column.dtype):
        return as_numbers(column)
    return None
