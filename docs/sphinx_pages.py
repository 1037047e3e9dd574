"""Add to the pages what only Sphinx can show, so that their files stay plain Markdown.

A page of contents gets a toctree of the pages that its tables link to. A page of the reference
gets the docstring of each name in the first column of its tables.
"""

import inspect
import pkgutil
import re

CONTENTS_PAGES = ("index", "tutorials", "api")

#: The public classes that no public module exports, and where they are.
RETURNED_CLASSES = {
    "SmallAreaResults": "base.results",
    "AreaResults": "area.results",
    "UnitResults": "unit.results",
    "SlopesResults": "unit.slopes",
    "MQuantileResults": "unit.mquantile",
    "LogitResults": "binary.logit",
    "MedianResults": "binary.median",
    "Prediction": "prediction",
    "Predictions": "prediction",
    "AreaInfluence": "diagnostics.influence",
    "BootstrapResults": "mspe.bootstrap",
}

#: Members that only the package itself uses.
INTERNAL = {"Population": {"counted_by", "has_details", "parts", "source", "weights_name"}}


def toctree(text):
    """Return a directive for the pages whose links open a row of a table."""
    pages = re.findall(r"^\| \[[^]]+\]\(([\w/-]+)\.md\)", text, re.M)
    return "\n".join(["```{toctree}", ":hidden:", "", *pages, "```"])


def listed_paths(text):
    """Yield the import path of each function and class that opens a row of a table."""
    for name in re.findall(r"^\| `([\w.]+)` \|", text, re.M):
        if name in RETURNED_CLASSES:
            yield f"statsmodels_sae.{RETURNED_CLASSES[name]}.{name}"
        elif name.startswith("sae."):
            yield f"statsmodels_{name}"


def members(cls, shown):
    """Yield the public members that this package gives a class, unless they are shown already.

    `shown` holds the members of the classes above it on the page, and gains those of this one.
    """
    for name in dir(cls):
        home = next(base for base in cls.__mro__ if name in vars(base))
        is_public = not name.startswith("_") and name not in INTERNAL.get(cls.__name__, ())
        is_ours = home.__module__.startswith("statsmodels_sae")
        if is_public and is_ours and (home, name) not in shown:
            shown.add((home, name))
            yield name


def descriptions(text):
    """Return a section with an autodoc directive for each listed name."""
    lines = []
    shown = set()
    for path in listed_paths(text):
        value = pkgutil.resolve_name(path)
        if not inspect.isclass(value):
            lines.append(f".. autofunction:: {path}")
        elif issubclass(value, Warning):
            lines.append(f".. autoexception:: {path}")
        else:
            no_arguments = "()" if value.__name__ in RETURNED_CLASSES else ""
            lines.append(f".. autoclass:: {path}{no_arguments}")
            if names := ", ".join(members(value, shown)):
                lines.append(f"   :members: {names}")
        lines.append("")
    introduction = "A member that several classes share is described under the first of them.\n"
    heading = ["## Full descriptions", "", introduction if shown else ""]
    return "\n".join([*heading, "```{eval-rst}", *lines, "```"])


def extend_page(app, name, source):
    if name in CONTENTS_PAGES:
        source[0] += "\n" + toctree(source[0])
    elif name.startswith("reference/"):
        source[0] += "\n" + descriptions(source[0])


def setup(app):
    app.connect("source-read", extend_page)
    return {"parallel_read_safe": True}
