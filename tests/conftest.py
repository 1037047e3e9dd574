import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_configure():
    if engine := os.environ.get("SAE_FORMULA_ENGINE"):
        import statsmodels.formula

        statsmodels.formula.options.formula_engine = engine


@pytest.fixture
def cluster():
    """A Dask cluster of two worker processes on this computer."""
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        yield client
