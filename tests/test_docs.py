"""Every example in the manual, the README and the docstrings runs."""

import doctest
import importlib
import os
import re
import subprocess
import sys

import pytest

from tests.cases import ROOT

EXAMPLES = {
    path.name: path.read_text(encoding="utf-8")
    for path in (ROOT / "docs" / "examples").glob("*.py")
}
for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
    if page.name == "contributing.md":
        continue  # tests/extending runs its recipes
    for i, code in enumerate(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    ):
        EXAMPLES[f"{page.name} {i}"] = code

#: What an example mentions, and the extra that it then needs.
NEEDS = {
    "plot_": "matplotlib",
    "write_excel": "openpyxl",
    "geopandas": "geopandas",
    "libpysal": "libpysal",
    "distributed": "distributed",
}


@pytest.mark.parametrize("name", sorted(EXAMPLES))
def test_example(name, tmp_path):
    code = EXAMPLES[name]
    for word in (word for word in NEEDS if word in code):
        pytest.importorskip(NEEDS[word])
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() and not re.search(
        "(Data|Boundary|SmallArea|Convergence)Warning", done.stderr
    ), done.stderr
    for written in re.findall(r'"(\w+\.(?:png|html|xlsx|sae))"', code):
        assert (tmp_path / written).stat().st_size > 1_000


@pytest.mark.parametrize("module", ["area.models", "unit.models", "simulation.setup"])
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"statsmodels_sae.{module}"))
    assert outcome.attempted > 0 and outcome.failed == 0
