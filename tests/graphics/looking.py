"""Maps to draw on, and ways to read a figure as its viewer does."""

import numpy as np
import pytest

#: The squares in a row of `squares`.
ACROSS = 10


def squares(labels, name="id", **columns):
    """Return unit squares in rows, from the origin on."""
    geopandas = pytest.importorskip("geopandas")
    shapely = pytest.importorskip("shapely")
    rows, places = np.divmod(np.arange(len(labels)), ACROSS)
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in zip(places, rows, strict=True)]
    return geopandas.GeoDataFrame({name: labels, **columns}, geometry=boxes)


def pixels(figure):
    agg = pytest.importorskip("matplotlib.backends.backend_agg")
    canvas = agg.FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def looks(ax, count):
    """Return the set of colours in the middle of each of the first `squares`."""
    image = pixels(ax.figure)[::-1]
    found = []
    for y, x in zip(*np.divmod(np.arange(count), ACROSS), strict=True):
        corners = ax.transData.transform([(x + 0.3, y + 0.3), (x + 0.7, y + 0.7)])
        (left, bottom), (right, top) = corners.astype(int)
        found.append(frozenset(map(tuple, image[bottom:top, left:right].reshape(-1, 3).tolist())))
    return found


def hatched(ax, hatch):
    """Return the positions of the `squares` that have a hatching."""
    paths = [path for own in ax.collections if own.get_hatch() == hatch for path in own.get_paths()]
    return sorted(int(path.vertices.min(axis=0) @ [1, ACROSS]) for path in paths)


def texts(artists):
    return [artist.get_text() for artist in artists]


def legend_of(ax):
    legend = ax.get_legend()
    return [] if legend is None else texts(legend.get_texts())
