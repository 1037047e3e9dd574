"""All the plots of the page."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from statsmodels_sae.graphics.shapes import check_geometry
from statsmodels_sae.inputs.notes import gathers_notes
from statsmodels_sae.report.content import Content
from statsmodels_sae.report.estimate_pictures import Atlas, of_estimates
from statsmodels_sae.report.fit_pictures import of_fit
from statsmodels_sae.report.images import gallery


@dataclass(frozen=True)
class Pictures:
    """The plots as HTML, and what was noted while the geometry was matched."""

    of_sections: list[str]
    of_fit: str
    notes: list[str] = field(default_factory=list)


@gathers_notes
def draw(content: Content, geometry: Any, area: str | None) -> Pictures:
    """Draw the plots of each table, and those of the fit."""
    if geometry is not None:
        check_geometry(geometry)
    elif area is not None:
        raise ValueError("area names a column of the geometry, so it needs `geometry=`.")
    atlas = Atlas(geometry, area, content.results.rows.areas.name)
    of_sections = [
        gallery(of_estimates(section.release, content.options, atlas))
        for section in content.sections
    ]
    return Pictures(of_sections, gallery(of_fit(content)))
