"""Notice when area codes are matched against row numbers, which shifts every area by one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.labels import whole_numbers
from statsmodels_sae.inputs.notes import note


def _counts_from(numbers: Array, first: int) -> bool:
    """Whether distinct whole numbers are `first`, the next and so on, in any order."""
    return bool(numbers.min() == first and numbers.max() == first + len(numbers) - 1)


def check_row_numbers(areas: pd.Index, known: pd.Index, where: str, remedy: str) -> None:
    """Check the labels of all the data's areas against the distinct ones of a map.

    Row numbers count from 0, and codes mostly from 1. One of the two is shifted if the end
    that the shift leaves over has no data. An index without a name is taken for row numbers.
    """
    numbers = whole_numbers(known)
    codes = None if numbers is None else whole_numbers(areas)
    if numbers is None or codes is None:
        return
    last = int(numbers.max())
    if _counts_from(numbers, 0) and codes.min() > 0:
        text = (
            f"The labels of {where} are 0 to {last}, like row numbers, but the areas are "
            f"{codes.min()} to {codes.max()}"
        )
        if codes.max() == last + 1:
            raise ValueError(f"{text}, so {last + 1} is not in {where}. {remedy}")
        if areas.name is not None and codes.max() <= last:
            note(f"{text}. If they are row numbers, each area is in another's place. {remedy}")
    elif _counts_from(numbers, 1) and areas.name is None and np.all(codes < last) and codes.min():
        note(
            f"The areas go by the data's unnamed index, {codes.min()} to {codes.max()}, and the "
            f"labels of {where} are 1 to {last}. If that index holds row numbers, each area is in "
            "another's place: name the areas with the model's `area=`."
        )
