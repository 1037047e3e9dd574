"""Code area labels, and match them between sources that spell them differently."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import is_missing
from statsmodels_sae.wording import listing, near_matches

_WHOLE = re.compile(r"([+-]?\d+)(\.0*)?", re.A)


def plain_index(values: Any, name: Any = None) -> pd.Index:
    """Return labels in a NumPy type; floats that are all whole become integers again."""
    index = pd.Index(values, tupleize_cols=False)
    if not isinstance(index.dtype, np.dtype) or index.dtype == object:
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if index.dtype.kind == "f" and (np.abs(index) < 2**53).all() and (index % 1 == 0).all():
        index = index.astype(np.int64)
    return index.rename(name)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


def check_spelling(labels: pd.Index) -> None:
    """Refuse distinct labels that differ only in spacing, encoding or type."""
    if labels.dtype.kind in "iufbM":
        return
    spelled = pd.Index([_tidy(str(label)) for label in labels.tolist()], dtype=object)
    if spelled.has_duplicates:
        raise ValueError(
            f"{labels.name!r} has labels that differ only in spaces, encoding or type: "
            f"{listing(labels[spelled.duplicated(keep=False)].tolist(), 6)}. Make them agree, "
            "for instance with `.astype(str).str.strip()`."
        )


def encode_labels(column: pd.Series, rows: pd.Index) -> tuple[Array, pd.Index]:
    """Number the labels in order of first appearance; `rows` names the rows in errors."""
    if (missing := is_missing(column)).any():
        raise ValueError(
            f"{column.name!r} is missing in rows {listing(rows[missing].tolist())}. "
            "Fill in the label, or drop those rows."
        )
    codes, values = pd.factorize(column)
    labels = plain_index(values, column.name)
    check_spelling(labels)
    return codes, labels


def _key(label: Any) -> Any:
    if not isinstance(label, str):
        return label
    text = _tidy(label)
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else text


def match_labels(labels: pd.Index, known: pd.Index, where: str) -> Array:
    """Return each distinct label's position in `known`, or -1.

    Labels that differ as ``"01001"``, ``1001`` and ``1001.0`` do are matched, provided that
    neither side then has two labels with one reading.
    """
    found = known.get_indexer(labels)
    if (found >= 0).all():
        return found
    ours, theirs = (
        pd.Index([_key(label) for label in side.tolist()], dtype=object, tupleize_cols=False)
        for side in (labels, known)
    )
    wanted = ours[(found < 0) & ours.isin(theirs)]
    for side, keys in ((labels, ours), (known, theirs)):
        if (clash := keys.duplicated(keep=False) & keys.isin(wanted)).any():
            raise ValueError(
                f"The labels cannot be matched one-to-one with {where}: "
                f"{listing(side[clash].tolist())} read as the same. Spell them alike in both."
            )
    first = np.flatnonzero(~theirs.duplicated())
    loose = theirs[first].get_indexer(ours)
    return np.where(found >= 0, found, np.where(loose >= 0, first[loose], -1))


def locate_labels(
    labels: pd.Index, known: pd.Index, where: str, remedy: str, what: str = "Areas"
) -> Array:
    """Return each distinct label's position in `known`; all must be there."""
    found = match_labels(labels, known, where)
    if (found < 0).any():
        absent = labels[found < 0].tolist()
        others = known.delete(found[found >= 0]).tolist() or known.tolist()
        raise ValueError(
            f"{what} {listing(absent)} are not in {where}.{near_matches(absent, others)} {remedy}"
        )
    return found


def locate_fixed_areas(fixed_areas: Any, labels: pd.Index) -> Array:
    """Return the positions of the areas named in `fixed_areas`."""
    if fixed_areas is None:
        return np.zeros(0, dtype=np.intp)
    single = isinstance(fixed_areas, str) or not hasattr(fixed_areas, "__iter__")
    wanted = plain_index([fixed_areas] if single else list(fixed_areas)).unique()
    remedy = "fixed_areas takes the labels of sampled areas."
    return (
        locate_labels(wanted, labels, "the data", remedy) if len(wanted) else np.zeros(0, np.intp)
    )
