"""The code of the README, the manual and the docstrings runs where it stands.

A page's blocks of Python are one script, from top to bottom, which runs in an empty folder.
"""

import doctest
import importlib
import os
import re
import subprocess
import sys

import pytest

from tests.cases import ROOT, close
from tests.docs.reading import PAGES, blocks, text_of

#: Its recipes change the package's registries, so tests/extending runs them.
RECIPES = "docs/contributing.md"
WITH_CODE = [name for name in PAGES if name != RECIPES and blocks(text_of(name), "python")]

#: What a script mentions, and the optional package that it then needs.
NEEDS = {
    "plot_": "matplotlib",
    "matplotlib": "matplotlib",
    "write_html": "matplotlib",
    "write_excel": "openpyxl",
    "geopandas": "geopandas",
    "libpysal": "libpysal",
    "shapely": "shapely",
    "distributed": "distributed",
    "learner=": "lightgbm",
}


@pytest.mark.parametrize("name", WITH_CODE)
def test_page_runs(name, tmp_path):
    code = "\n".join(blocks(text_of(name), "python"))
    for word, package in NEEDS.items():
        if word in code:
            pytest.importorskip(package)
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert not re.search("(Data|Boundary|SmallArea|Convergence)Warning", done.stderr), done.stderr

    files = re.findall(r'"([\w-]+\.(?:png|html|xlsx|sae))"', code)
    assert done.stdout.strip() or files, "the page shows nothing and writes nothing"
    for file in files:
        assert (tmp_path / file).stat().st_size > 1_000


def test_the_readme_and_every_tutorial_have_code():
    tutorials = [name for name in PAGES if name.startswith("docs/tutorials/")]
    assert tutorials
    assert {"README.md", *tutorials} <= set(WITH_CODE)


@pytest.mark.parametrize(
    "module", ["area.models", "unit.models", "simulation.setup", "selection.terms"]
)
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"statsmodels_sae.{module}"))
    assert outcome.attempted > 0 and outcome.failed == 0


def test_the_benchmark_measures_the_readmes_own_example():
    pytest.importorskip("matplotlib")
    districts = importlib.import_module("benchmarks.districts")
    names = {}
    exec(blocks(text_of("README.md"), "python")[0], names)
    measured = districts.scores(districts.SAMPLE_SIZES[0], seed=0)
    close((names["errors"] ** 2).mean(), [measured["Direct"], measured["Adaptive"]])
