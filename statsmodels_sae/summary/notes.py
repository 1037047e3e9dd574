"""A remark on a fit, and the predictions that it concerns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from statsmodels_sae.prediction import Prediction


class Caveat(NamedTuple):
    """A remark that holds only for some of a fit's predictions."""

    text: str
    concerns: Callable[[Prediction], bool]

    @classmethod
    def of_errors(cls, text: str, *methods: str) -> Caveat:
        """Return one that concerns the errors from some estimators of the MSPE."""
        # A benchmarked prediction has more words after the estimator's name.
        return cls(text, lambda prediction: prediction.method.split(",")[0] in methods)


class Note(NamedTuple):
    """A remark for the summary, and the warning that `fit` gives with it, if any.

    Attributes
    ----------
    general : str
        What holds for every prediction; it may be empty.
    """

    general: str
    category: type[Warning] | None = None
    caveat: Caveat | None = None

    @property
    def text(self) -> str:
        """All of it."""
        parts = [self.general] if self.caveat is None else [self.general, self.caveat.text]
        return " ".join(parts).strip()
