"""The look that all plots share."""

from __future__ import annotations

from typing import Any

import numpy as np

from statsmodels_sae.exceptions import require

MODEL, DIRECT, GUIDE = "#1f5f9e", "#d9822b", "#555555"
#: Up to this many areas are named on an axis.
NAMED = 40


def prepare(ax: Any, title: str, xlabel: str = "", ylabel: str = "") -> Any:
    """Return labelled axes, in a new figure if none are given."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(6.4, 4.4), layout="constrained"
        )[1]
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def dots(n: int, color: str = MODEL) -> dict[str, Any]:
    """Return a marker style that suits the number of points."""
    size = float(np.clip(14 / n**0.25, 1.8, 6.0))
    style = {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0}
    return style | {"color": color, "alpha": 1.0 if n < 300 else 0.6, "rasterized": n > 5_000}


def as_text(label: Any) -> str:
    """Return a label as text that matplotlib does not read as mathematics."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return (text if len(text) <= 24 else text[:23] + "…").replace("$", r"\$")


def name_areas(ax: Any, labels: Any) -> None:
    """Write the areas' labels along the horizontal axis, if they are few."""
    if len(labels) <= NAMED:
        texts = [as_text(label) for label in labels]
        upright = max(map(len, texts)) * len(texts) <= 60
        ax.set_xticks(
            np.arange(1, len(texts) + 1), texts, rotation=0 if upright else 90, fontsize="small"
        )
