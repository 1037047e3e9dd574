"""A bar appears unasked in a terminal or a live notebook, and nowhere else."""

import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.parallel import progress
from tests.zoo import ZOO, fitted

#: The seconds after which a test gives up waiting.
PATIENCE = 60
END = "<end>"


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.delenv("CI", raising=False)


def on_terminal(work):
    """Return what some work writes to a pseudo-terminal."""
    termios, fcntl = pytest.importorskip("termios"), pytest.importorskip("fcntl")
    screen, device = os.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, bytes([24, 0, 120, 0, 0, 0, 0, 0]))

    def read():
        shown = b""
        while END.encode() not in shown:
            shown += os.read(screen, 4096)
        return shown.decode().removesuffix(END)

    with open(device, "w", encoding="utf-8") as stream, ThreadPoolExecutor(1) as reader:
        shown = reader.submit(read)
        try:
            with contextlib.redirect_stderr(stream):
                work()
        finally:
            print(END, end="", file=stream, flush=True)
    os.close(screen)
    return shown.result()


class CellOutput(io.StringIO):
    """The stream of a notebook's kernel."""

    def set_parent(self, request):
        pass


def in_notebook(work, monkeypatch, *, live, stream=CellOutput):
    shell = SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": live}})
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with contextlib.redirect_stderr(stream()) as cell:
        work()
    return cell.getvalue()


def bootstrap(**options):
    return fitted("rfh").bootstrap(reps=4, rng=0, **options)


def gini(method, **options):
    survey, households = sae.datasets.simulate_villages()
    results = saf.rbhf("income ~ age", survey, area="district", transform="log").fit(progress=False)
    census = sae.Population.from_units(households, area="district")
    return getattr(results, method)(census, **{"indicator": "gini", "draws": 2} | options)


def study(**options):
    def fit_inside(frame):
        fitted("rfh").model.fit()
        return frame

    setup = sae.simulation.Setup(pd.DataFrame({"area": [1, 2]}))
    return setup.compute_sample(fit_inside).run(2, rng=0, **options)


WORK = {
    "bootstrap": (bootstrap, "replicate"),
    "mspe": (lambda **k: fitted("rsfh").mspe("pseudolinear", **k), "probe"),
    "predict": (lambda **k: gini("predict", **k), "area"),
    "several": (lambda **k: gini("predict", indicator=["gini", "mean"], **k), "area"),
    "get_prediction": (lambda **k: gini("get_prediction", reps=2, **k), "replicate"),
    "folds": (lambda **k: sae.diagnostics.cross_validate(fitted("rfh"), folds=2, **k), "replicate"),
    "study": (study, "replicate"),
}


@pytest.mark.parametrize("name", WORK)
def test_a_terminal_gets_a_bar_unless_it_is_refused(name):
    work, unit = WORK[name]
    work()  # the zoo fits its models at the first call
    assert unit in on_terminal(work)
    assert on_terminal(lambda: work(progress=False)) == ""


@pytest.mark.parametrize("name", ZOO)
def test_every_fit_counts_its_iterations(name, capsys):
    model = fitted(name).model
    assert "iteration" in on_terminal(model.fit)
    assert on_terminal(lambda: model.fit(progress=False)) == ""
    model.fit(progress=True)
    assert "largest equation" in capsys.readouterr().err


def test_a_log_gets_a_bar_only_on_demand(capsys, monkeypatch):
    bootstrap()
    assert capsys.readouterr().err == ""
    bootstrap(progress=True)
    assert "4/4" in capsys.readouterr().err
    monkeypatch.setenv("CI", "true")
    assert on_terminal(bootstrap) == ""


def test_only_a_live_notebook_gets_a_bar(monkeypatch):
    assert "replicate" in in_notebook(bootstrap, monkeypatch, live=True)
    assert in_notebook(bootstrap, monkeypatch, live=False) == ""
    assert in_notebook(bootstrap, monkeypatch, live=True, stream=io.StringIO) == ""


def test_work_inside_a_replicate_has_no_bar_of_its_own():
    model = fitted("rfh").model
    assert "iteration" not in on_terminal(study)
    assert "iteration" in on_terminal(model.fit)


def test_workers_have_no_bar(monkeypatch):
    bootstrap()
    with ThreadPoolExecutor(1) as pool:
        assert on_terminal(lambda: pool.submit(bootstrap).result()) == ""
    monkeypatch.setattr(multiprocessing.current_process(), "name", "LokyProcess-1")
    assert on_terminal(bootstrap) == ""


def test_the_bar_comes_during_a_long_step_with_the_count_so_far(monkeypatch):
    drawn, counted = threading.Event(), threading.Event()
    draw = progress.Bar.draw
    monkeypatch.setattr(progress, "DELAY", 1e-3)
    monkeypatch.setattr(
        progress.Bar, "draw", lambda bar: (counted.wait(PATIENCE), draw(bar), drawn.set())
    )

    def work():
        with progress.progress_bar(None, 7, "step") as bar:
            bar.update(3)
            counted.set()
            drawn.wait(PATIENCE)

    assert "3/7" in on_terminal(work)


SHORT_WORK = """
import sys
from statsmodels_sae.parallel import progress
from tests.zoo import fitted

progress.DELAY = 3600
sys.stderr.isatty = lambda: True
fitted("rfh").bootstrap(reps=4, rng=0)
print(progress.may_show(None), "tqdm" in sys.modules, "distributed" in sys.modules)
"""


def test_short_work_shows_nothing_and_does_not_import_tqdm():
    root = Path(__file__).parent.parent
    command = [sys.executable, "-c", SHORT_WORK]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["True", "False", "False"], "")
