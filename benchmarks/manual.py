"""The manual's pages, and the places in them where the benchmarks' tables stand.

A table stands between two HTML comments, which neither a git host nor Sphinx shows::

    <!-- table: shocks -->
    <!-- end of table: shocks -->
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def pages():
    """Return the paths of the README and of every page of the manual."""
    found = sorted((ROOT / "docs").rglob("*.md"))
    return [ROOT / "README.md", *(page for page in found if "_build" not in page.parts)]


def markers(name):
    """Return the comments that stand before and after a table."""
    return f"<!-- table: {name} -->", f"<!-- end of table: {name} -->"


def page_with(marker, paths):
    """Return the page that has a marker, which must occur exactly once in all the pages."""
    found = [path for path in paths for _ in range(path.read_text("utf-8").count(marker))]
    if not found:
        raise ValueError(f"No page has the marker {marker}. Add it where the table belongs.")
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise ValueError(f"The marker {marker} occurs {len(found)} times ({names}). Keep one.")
    return found[0]


def read_table(name, paths):
    """Return the rows of a table, each a dict of texts."""
    start, end = markers(name)
    text = page_with(start, paths).read_text("utf-8").partition(start)[2].partition(end)[0]
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.strip().splitlines()]
    headings, _, *rows = lines
    return [dict(zip(headings, row, strict=True)) for row in rows]


def replace_table(name, table, paths):
    """Put the text of a table between its markers, and leave the rest of the page as it is."""
    start, end = markers(name)
    page = page_with(start, paths)
    before, _, rest = page.read_text("utf-8").partition(start)
    if page_with(end, paths) != page or end not in rest:
        raise ValueError(f"The marker {end} must come after {start} in {page.name}.")
    after = rest.partition(end)[2]
    page.write_text(f"{before}{start}\n\n{table}\n{end}{after}", "utf-8", newline="\n")
