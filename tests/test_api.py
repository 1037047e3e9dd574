"""The public names and signatures may grow, but none may go or change.

api.json holds the released ones. ``python -m tests.test_api`` writes what has been added since to
api_added.json.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from statsmodels_sae.diagnostics.influence import AreaInfluence
from statsmodels_sae.mspe.bootstrap import BootstrapResults
from statsmodels_sae.prediction import Prediction, Predictions
from tests.zoo import ZOO

RELEASED = Path(__file__).with_name("api.json")
ADDED = Path(__file__).with_name("api_added.json")
MODULES = [
    "",
    ".formula.api",
    ".datasets",
    ".diagnostics",
    ".graphics",
    ".report",
    ".simulation",
    ".survey",
]


def parameters(function):
    """List the parameters; a star marks those that are keyword-only."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return ["*" * (p.kind is p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty)) for p in found]


def public_objects():
    for suffix in MODULES:
        module = importlib.import_module("statsmodels_sae" + suffix)
        for name in module.__all__:
            yield f"{suffix}.{name}"[1:], getattr(module, name), True
    for specimen in ZOO.values():
        yield f"{specimen.model.__name__}Results", specimen.model._results_class, False
    yield from (
        ("Prediction", Prediction, False),
        ("Predictions", Predictions, False),
        ("BootstrapResults", BootstrapResults, False),
        ("AreaInfluence", AreaInfluence, False),
    )


def own_members(cls):
    """Yield the public members that this package defines."""
    for name in (name for name in dir(cls) if not name.startswith("_")):
        home = next(base for base in cls.__mro__ if name in vars(base))
        if home.__module__.startswith("statsmodels_sae"):
            yield name, getattr(cls, name)


def surface():
    found = {}
    for name, value, constructed in public_objects():
        plain = inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Warning))
        found[name] = (
            parameters(value) if constructed and not plain and not name.endswith("Run") else []
        )
        for member, attribute in own_members(value) if inspect.isclass(value) else ():
            found[f"{name}.{member}"] = parameters(attribute) if callable(attribute) else []
    return found


def breaks(snapshot, now):
    for name, old in snapshot.items():
        new = now.get(name)
        if new is None or not set(old) <= set(new):
            yield name
            continue
        positional = [p for p in old if not p.startswith("*")]
        if new[: len(positional)] != positional or any("=" not in p for p in set(new) - set(old)):
            yield name


def test_nothing_public_has_gone_or_changed():
    released, now = json.loads(RELEASED.read_text()), surface()
    assert list(breaks(released, now)) == []
    recorded = released | json.loads(ADDED.read_text())
    assert now == recorded, "the surface has grown: run `python -m tests.test_api`"


@pytest.mark.parametrize("name", ["predict", "mspe", "get_prediction", "bootstrap"])
@pytest.mark.parametrize("specimen", ZOO)
def test_an_editor_sees_the_main_options_and_the_return_type(specimen, name):
    signature = inspect.signature(getattr(ZOO[specimen].model._results_class, name))
    main = {"kind", "exog"} if ZOO[specimen].area_level else {"indicator", "by"}
    assert main <= set(signature.parameters)
    assert signature.return_annotation not in ("Any", signature.empty)


def test_a_break_would_be_noticed():
    old = {"f": ["x", "*k=1"]}
    assert not list(breaks(old, {"f": ["x", "*k=1", "*new=None"]}))
    for changed in (
        {},
        {"f": ["x"]},
        {"f": ["x", "*k=2"]},
        {"f": ["y=0", "x", "*k=1"]},
        {"f": ["x", "*k=1", "*z"]},
    ):
        assert list(breaks(old, changed)) == ["f"]


def test_every_public_name_has_a_docstring():
    for name, value, _ in public_objects():
        assert value.__doc__, name
        for member, attribute in own_members(value) if inspect.isclass(value) else ():
            assert inspect.getdoc(attribute), f"{name}.{member}"


if __name__ == "__main__":
    released, now = json.loads(RELEASED.read_text()), surface()
    if broken := list(breaks(released, now)):
        raise SystemExit(f"These would break released programs: {broken}")
    added = {name: value for name, value in now.items() if released.get(name) != value}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(added.items())]
    ADDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
