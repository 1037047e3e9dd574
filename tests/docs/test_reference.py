"""The reference lists every public name, the contents every page, the bibliography every work."""

import importlib
import inspect
import pkgutil
import re

from docs import sphinx_pages
from tests.cases import ROOT
from tests.docs.reading import PAGES, text_of
from tests.test_api import own_members, public_objects

REFERENCE = "\n".join(text_of(name) for name in PAGES if name.startswith("docs/reference/"))
LISTED = [pkgutil.resolve_name(path) for path in sphinx_pages.listed_paths(REFERENCE)]


def test_every_public_function_and_class_is_listed_once():
    missing = [
        name
        for name, value, _ in public_objects()
        if not inspect.ismodule(value)
        and not name.startswith("formula.api.")
        and LISTED.count(value) != 1
    ]
    assert missing == []


def test_every_short_name_stands_beside_its_model():
    short_names = importlib.import_module("statsmodels_sae.formula.api")
    for name in short_names.__all__:
        model = getattr(short_names, name).__self__
        assert f"| `sae.{model.__name__}` | `saf.{name}` |" in REFERENCE


def test_sphinx_describes_every_public_member():
    for cls in filter(inspect.isclass, LISTED):
        public = {name for name, _ in own_members(cls)}
        internal = sphinx_pages.INTERNAL.get(cls.__name__, set())
        assert set(sphinx_pages.members(cls, set())) == public - internal


def test_every_page_is_in_the_contents_once():
    listed = ["index"]
    for name in sphinx_pages.CONTENTS_PAGES:
        directive = sphinx_pages.toctree(text_of(f"docs/{name}.md"))
        listed += re.findall(r"^[\w/-]+$", directive, re.M)
    assert sorted(["README.md", *(f"docs/{name}.md" for name in listed)]) == sorted(PAGES)


def test_every_work_in_a_docstring_is_in_the_bibliography():
    entry = r"([A-Z][\w-]+)(?:, [A-Z]\.[^()]*?)? \((\d{4})\)\."
    known = set(re.findall(f"^- {entry}", text_of("docs/bibliography.md"), re.M))
    code = "".join(path.read_text("utf-8") for path in (ROOT / "statsmodels_sae").rglob("*.py"))
    cited = set(re.findall(f"^ +{entry}", code, re.M))
    assert ("Fellner", "1986") in cited
    assert cited - known == set()
