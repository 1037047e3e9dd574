"""Figures are rounded to about two digits of their errors."""

import numpy as np
import pytest

from statsmodels_sae.report.tables import Rounding


@pytest.mark.parametrize(
    ("errors", "percent", "value", "text", "number_format"),
    [
        ([1.5, 2.5, 3.5], False, 12.3456, "12.3", "#,##0.0"),
        ([150, 250, 350], False, 12_345.6, "12,350", "#,##0"),
        ([0.015, 0.025, 0.035], True, 0.123456, "12.3%", "#,##0.0%"),
        ([0.015, 2.5, 3.5], False, 12.3456, "12.35", "#,##0.00"),  # the smallest error shows
        ([1.5], False, -0.01, "0.0", "#,##0.0"),
        ([15], False, 2.5, "3", "#,##0"),  # a spreadsheet rounds a half upwards
        ([0.0], False, 12.3456, "12.35", "#,##0.00"),
        ([1.5], False, np.nan, "", "#,##0.0"),
    ],
)
def test_rounding(errors, percent, value, text, number_format):
    rounding = Rounding.following(np.array(errors, float), np.array([value]), percent)
    assert rounding.text(value) == text
    assert rounding.number_format == number_format
