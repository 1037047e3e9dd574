"""The notes that apply to a report's predictions, and no others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from statsmodels_sae.prediction import Prediction
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.options import Options
from statsmodels_sae.summary.notes import Note

_NOTES_WITH_VALUES = (
    "The checks of the data found values that are unlikely to be meant. Their warnings quote "
    "single records, and so are left out here; the model's summary() has them."
)


class Notes(NamedTuple):
    """The notes on the whole report, and the further ones on each of its predictions."""

    general: list[str]
    by_prediction: list[list[str]]


def _on_data(results: Results, options: Options) -> list[str]:
    rows = results.rows
    quotes_units = rows.doubted is not None and not fit_of(results).rows_are_domains
    return [_NOTES_WITH_VALUES] if quotes_units and options.protects_units else list(rows.notes)


def _said_once(general: list[str], by_prediction: list[list[str]]) -> Notes:
    """Move a note that each of several predictions has to those on the whole report."""
    first, *others = by_prediction
    shared = [text for text in first if others and all(text in own for own in others)]
    remaining = [[text for text in own if text not in shared] for own in by_prediction]
    return Notes([*general, *shared], remaining)


def applicable_notes(
    results: Results, of_fit: Sequence[Note], predictions: Sequence[Prediction], options: Options
) -> Notes:
    """Sort the notes on the data, the fit and the predictions by what they apply to."""
    general = _on_data(results, options)
    by_prediction = [list(prediction.notes) for prediction in predictions]
    for note in of_fit:
        caveat = note.caveat
        concerned = [caveat is None or caveat.concerns(own) for own in predictions]
        general.append(note.text if all(concerned) else note.general)
        if all(concerned):
            continue
        for own, is_concerned in zip(by_prediction, concerned, strict=True):
            if is_concerned:
                own.append(note.text)
    return _said_once([text for text in general if text], by_prediction)
