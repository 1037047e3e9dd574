"""Reference cases and the data that tests share."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "tests" / "reference"
#: Data of the R package sae, whose licence keeps it out of this repository.
PUBLIC = Path(os.environ.get("SAE_PUBLIC_DATA", ROOT.parent / "shared" / "public"))
_ABSENT = "the R package sae's data sets are not here; set SAE_PUBLIC_DATA to their folder"
needs_public = pytest.mark.skipif(not (PUBLIC / "expected.json").exists(), reason=_ABSENT)


def read(name):
    path = REFERENCE / f"{name}.csv"
    return pd.read_csv(path if path.exists() else PUBLIC / f"{name}.csv")


def expected(name):
    """Return the figures of an outside program."""
    return json.loads((REFERENCE / f"{name}.json").read_text())


def cases(wanted):
    """Return the reference cases whose names pass `wanted`, as parameters."""
    found = []
    for folder in (REFERENCE, PUBLIC):
        if not (folder / "expected.json").exists():
            found.append(pytest.param(None, marks=needs_public, id="public"))
            continue
        by_name = json.loads((folder / "expected.json").read_text())
        found += [
            pytest.param(c | {"name": name}, id=name) for name, c in by_name.items() if wanted(name)
        ]
    return found


def close(actual, expected, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)
