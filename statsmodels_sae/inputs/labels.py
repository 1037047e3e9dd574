"""Code area labels, and match them between sources that spell them differently."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing, near_matches
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import is_missing

#: A whole number as text, such as "01001" or "1001.0".
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(\.0*)?", re.A)
#: From here on a float skips whole numbers, so it may not be the label that was written.
_EXACT_FLOATS = 2**53
#: Runs of one label save time if they are this long on average.
_SHORTEST_RUNS = 4
#: The labels shown when spellings clash: three pairs.
_LISTED_TWINS = 6
#: The dashes and apostrophes that a word processor puts in place of the plain ones.
_PLAIN_MARKS = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u2018\u2019\u02bc\u00b4", "'")
)
#: Unicode's category of characters that do not show, such as a soft hyphen or a byte-order mark.
_INVISIBLE = "Cf"
#: A dot that is no decimal point, as in "St. Louis".
_FULL_STOP = re.compile(r"\.(?!\d)")
_SEPARATOR = "\x00"
#: A code with leading zeros. Shorter ones, as "1" and "01", are often levels of a hierarchy.
_PADDED_CODE = re.compile(r"\x00(?=\d{3})0+(\d+)(?=\x00|$)", re.A)
_LIKENESS = "only in case, spacing, full stops, leading zeros or the form of a character"


class Coded(NamedTuple):
    """A column of labels as numbers."""

    codes: Array  #: each row's position in `labels`
    labels: pd.Index  #: the distinct labels


def plain_index(values: Any, name: Hashable = None) -> pd.Index:
    """Return labels in a NumPy type; floats that are all whole become integers again."""
    index = pd.Index(values, tupleize_cols=False)
    if not isinstance(index.dtype, np.dtype) or index.dtype == object:
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if index.dtype.kind == "f" and _all_whole(index):
        index = index.astype(np.int64)
    return index.rename(name)


def _all_whole(floats: pd.Index) -> bool:
    return bool((np.abs(floats) < _EXACT_FLOATS).all() and (floats % 1 == 0).all())


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


def plain_text(text: str) -> str:
    """Return text in lower case, with single spaces and the plain form of each character."""
    if not text.isascii():
        invisible = {
            ord(char): None for char in set(text) if unicodedata.category(char) == _INVISIBLE
        }
        text = unicodedata.normalize("NFKC", text.translate(_PLAIN_MARKS | invisible))
    return " ".join(text.casefold().split())


def _likenesses(labels: pd.Index) -> list[str]:
    """Return a text for each label, the same for those that a reader would take for one."""
    # As one text, many labels take little longer than one.
    joined = _SEPARATOR.join([str(label).replace(_SEPARATOR, "") for label in labels.tolist()])
    joined = _FULL_STOP.sub("", plain_text(_SEPARATOR + joined).replace(" ", ""))
    joined = _PADDED_CODE.sub(_SEPARATOR + r"\1", joined)
    return joined.split(_SEPARATOR)[1 : len(labels) + 1]


def _has_one_spelling(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iufbMm"  # numbers and dates


def _look_alikes(labels: pd.Index) -> pd.Index:
    """Return the labels that resemble another, each beside that other."""
    if _has_one_spelling(labels):
        return labels[:0]
    texts = _likenesses(labels)
    if len(set(texts)) == len(texts):
        return labels[:0]
    likenesses = pd.Index(texts, dtype=object)
    alike = likenesses.duplicated(keep=False)
    return labels[alike][np.argsort(pd.factorize(likenesses[alike])[0], kind="stable")]


def note_look_alikes(labels: pd.Index) -> None:
    """Note distinct labels that may be one label in several spellings."""
    twins = _look_alikes(labels)
    if len(twins):
        source = "The index" if labels.name is None else repr(labels.name)
        note(
            f"{source} has labels that differ {_LIKENESS}: "
            f"{listing(twins.tolist(), _LISTED_TWINS)}. They are kept apart; if they mean the "
            "same, spell them alike."
        )


def check_spelling(labels: pd.Index) -> None:
    """Refuse labels that differ only in outer spaces, encoding or type; note other look-alikes."""
    alike = _look_alikes(labels)
    if len(alike) == 0:
        return
    spelled = pd.Index([_tidy(str(label)) for label in alike.tolist()], dtype=object)
    if spelled.has_duplicates:
        twins = alike[spelled.duplicated(keep=False)].tolist()
        remedy = ".astype(str).str.strip()"
        if not all(unicodedata.is_normalized("NFC", str(twin)) for twin in twins):
            remedy += '.str.normalize("NFC")'
        raise ValueError(
            f"{labels.name!r} has labels that differ only in spaces, encoding or type: "
            f"{listing(twins, _LISTED_TWINS)}. Make them agree, "
            f"for instance with `{remedy}`."
        )
    note_look_alikes(alike)


def encode_labels(column: pd.Series, rows: pd.Index) -> Coded:
    """Number the labels in order of first appearance; `rows` names the rows in errors."""
    missing = is_missing(column)
    if missing.any():
        raise ValueError(
            f"{column.name!r} is missing in rows {listing(rows[missing].tolist())}. "
            "Fill in the label, or drop those rows."
        )
    codes, values = _factorize(column)
    labels = plain_index(values, column.name)
    check_spelling(labels)
    return Coded(codes, labels)


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return `pandas.factorize`; where whole numbers come in runs, only each first is looked up."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"):
        return pd.factorize(column)
    values = column.to_numpy()
    changes = values[1:] != values[:-1]
    if np.count_nonzero(changes) >= len(values) // _SHORTEST_RUNS:
        return pd.factorize(column)
    firsts = np.append(0, np.flatnonzero(changes) + 1)
    heads = pd.Index(values[firsts])
    codes, distinct = (np.arange(len(heads)), heads)
    if not heads.is_monotonic_increasing:
        codes, distinct = pd.factorize(heads)
    return np.repeat(codes, np.diff(firsts, append=len(values))), distinct


def _reading(label: Hashable) -> Hashable:
    """Return what a label stands for, however it is spelled."""
    if isinstance(label, tuple):
        return tuple(map(_reading, label))
    if not isinstance(label, str):
        return label
    text = _tidy(label)
    whole = _WHOLE_NUMBER.fullmatch(text)
    return int(whole[1]) if whole else text


def _readings(labels: pd.Index) -> pd.Index:
    readings = [_reading(label) for label in labels.tolist()]
    return pd.Index(readings, dtype=object, tupleize_cols=False)


def whole_numbers(labels: pd.Index) -> Array | None:
    """Return the whole numbers that the labels stand for; None unless all do."""
    if len(labels) == 0:
        return None
    if labels.dtype.kind in "iu":
        return labels.to_numpy()
    if isinstance(labels[0], str) and not isinstance(_reading(labels[0]), int):
        return None  # names need not all be read
    numbers = plain_index(_readings(labels))
    return numbers.to_numpy() if numbers.dtype.kind in "iu" else None


def _check_one_to_one(labels: pd.Index, readings: pd.Index, needed: pd.Index, where: str) -> None:
    ambiguous = readings.duplicated(keep=False) & readings.isin(needed)
    if ambiguous.any():
        raise ValueError(
            f"The labels cannot be matched one-to-one with {where}: "
            f"{listing(labels[ambiguous].tolist())} read as the same. Spell them alike in both."
        )


def find_labels(labels: pd.Index, known: pd.Index, where: str) -> Array:
    """Return each distinct label's position in `known`, or -1.

    Labels that differ as ``"01001"``, ``1001`` and ``1001.0`` do are matched, provided that
    neither side then has two labels with one reading.
    """
    positions = known.get_indexer(labels)
    unmatched = positions < 0
    if not unmatched.any():
        return positions

    readings = _readings(labels)
    known_readings = _readings(known)
    needed = readings[unmatched & readings.isin(known_readings)]
    _check_one_to_one(labels, readings, needed, where)
    _check_one_to_one(known, known_readings, needed, where)

    # An index is searched only if it is unique; the repeated readings are not needed.
    distinct = np.flatnonzero(~known_readings.duplicated())
    by_reading = known_readings[distinct].get_indexer(readings)
    loose_positions = np.where(by_reading >= 0, distinct[by_reading], -1)
    return np.where(unmatched, loose_positions, positions)


def match_labels(labels: pd.Index, known: pd.Index, where: str) -> Array:
    """Find labels of which some may be new, and note the new ones that resemble a known one."""
    positions = find_labels(labels, known, where)
    new = labels[positions < 0]
    if len(new) == 0 or (_has_one_spelling(new) and _has_one_spelling(known)):
        return positions
    known_as = dict(zip(_likenesses(known), known.tolist(), strict=True))
    pairs = [
        (label, known_as[likeness])
        for label, likeness in zip(new.tolist(), _likenesses(new), strict=True)
        if likeness in known_as
    ]
    if pairs:
        given, resembled = zip(*pairs, strict=True)
        note(
            f"{listing(given)} and {listing(resembled)} in {where} differ {_LIKENESS}. They are "
            "taken for different areas; if they mean the same, spell them alike."
        )
    return positions


def extend_labels(labels: pd.Index, known: pd.Index, where: str) -> Coded:
    """Return each distinct label's position in `known`, to which the new ones are appended."""
    positions = match_labels(labels, known, where)
    new = positions < 0
    if new.any():
        positions[new] = len(known) + np.arange(new.sum())
        known = known.append(labels[new])
    return Coded(positions, known)


def locate_labels(
    labels: pd.Index, known: pd.Index, where: str, remedy: str, what: str = "Areas"
) -> Array:
    """Return each distinct label's position in `known`; all must be there."""
    positions = find_labels(labels, known, where)
    unmatched = positions < 0
    if unmatched.any():
        absent = labels[unmatched].tolist()
        # A misspelled label most likely stands for one that nothing else has matched.
        unclaimed = known.delete(positions[~unmatched]).tolist()
        hint = near_matches(absent, unclaimed or known.tolist())
        raise ValueError(f"{what} {listing(absent)} are not in {where}.{hint} {remedy}")
    return positions


def level_for(given: pd.Index, index: pd.Index) -> int:
    """Return the level of an index that some labels are of: that of their name, else the first."""
    is_named = given.name is not None and given.name in index.names
    return index.names.index(given.name) if is_named else 0


def locate_fixed_areas(fixed_areas: Any, labels: pd.Index) -> Array:
    """Return the positions of the areas named in `fixed_areas`."""
    if fixed_areas is None:
        return np.zeros(0, dtype=np.intp)
    is_one_label = isinstance(fixed_areas, str) or not hasattr(fixed_areas, "__iter__")
    wanted = plain_index([fixed_areas] if is_one_label else list(fixed_areas)).unique()
    if len(wanted) == 0:
        return np.zeros(0, dtype=np.intp)
    remedy = "fixed_areas takes the labels of sampled areas."
    return locate_labels(wanted, labels, "the data", remedy)


def _in_order(key: Coded) -> Coded:
    """Number labels in their own order, if they have one."""
    try:
        order = key.labels.argsort()
    except TypeError:
        return key
    return Coded(np.argsort(order)[key.codes], key.labels[order])


def label_ranks(labels: pd.Index) -> Array:
    """Return each label's place in their own order, or else in that of their texts."""
    try:
        return np.argsort(labels.argsort())
    except TypeError:
        return np.argsort(np.argsort([str(label) for label in labels.tolist()]))


def cross_labels(keys: list[Coded], n_sorted: int | None = None) -> Coded:
    """Number the combinations of some keys that occur, in order; several give a MultiIndex.

    Only the first `n_sorted` keys go by their labels, and the others by their codes.
    """
    n_sorted = len(keys) if n_sorted is None else n_sorted
    keys = [*map(_in_order, keys[:n_sorted]), *keys[n_sorted:]]
    code = np.zeros(len(keys[0].codes), dtype=np.int64)
    for codes, labels in keys:
        code = pd.factorize(code * len(labels) + codes, sort=True)[0]
    one_row = np.empty(code.max() + 1, dtype=np.intp)
    one_row[code] = np.arange(len(code))
    levels = [labels[codes[one_row]] for codes, labels in keys]
    return Coded(code, levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))
