"""The package's warnings and errors."""

from __future__ import annotations

import importlib
import inspect
import os
import warnings
from types import ModuleType

__all__ = ["BoundaryWarning", "DataWarning", "SmallAreaWarning"]


class SmallAreaWarning(UserWarning):
    """A result is valid, but needs care. The base of this package's warnings."""


class DataWarning(SmallAreaWarning):
    """Some rows were left out, or are treated in a special way."""


class BoundaryWarning(SmallAreaWarning):
    """A variance was estimated at zero, or a correlation at its bound."""


class KeywordError(TypeError, ValueError):
    """An unknown keyword: a `TypeError` to Python, and a `ValueError` like all bad input."""


class UnusedOptionError(ValueError):
    """A bootstrap's option was given to an error estimator that is none."""


class NoLikelihoodError(NotImplementedError, AttributeError):
    """A robust fit was asked for its likelihood; `hasattr` reads this as absence."""


def warn(message: str, category: type[Warning] = SmallAreaWarning) -> None:
    """Issue a warning that points at the first frame outside the package."""
    frame = inspect.currentframe()
    level = 1
    home = os.path.dirname(__file__) + os.sep
    while frame and frame.f_back and frame.f_code.co_filename.startswith(home):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or install this package with "
            f"its '{extra}' extra."
        ) from error
