"""The steps of a study, and the order in which they run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

#: A function from frame to frame, which may also take a generator as ``rng``.
Step = Callable[..., pd.DataFrame]

#: The order of Warnholz's figure 5.1.
STAGES = (
    "generate",
    "compute_population",
    "sample",
    "compute_sample",
    "aggregate",
    "compute_aggregate",
)


@dataclass(frozen=True)
class StagedStep:
    """A step with its place in a study."""

    stage: str
    function: Step
    takes_rng: bool

    @property
    def rank(self) -> int:
        """The position of its stage."""
        return STAGES.index(self.stage)

    def apply(self, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Run the step, which must return a frame."""
        result = self.function(frame, rng=rng) if self.takes_rng else self.function(frame)
        if not isinstance(result, pd.DataFrame):
            name = getattr(self.function, "__name__", repr(self.function))
            raise TypeError(
                f"The {self.stage} step {name} returned {type(result).__name__}, not a frame."
            )
        return result

    def __str__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"{self.stage}: {name}"


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A base frame, which is never changed, and steps in the order in which they run."""

    base: pd.DataFrame
    steps: tuple[StagedStep, ...] = ()

    def extended(self, stage: str, functions: Sequence[Step]) -> Pipeline:
        """Return the pipeline with further steps at the end of a stage."""
        for function in functions:
            if not callable(function):
                raise ValueError(
                    f"A step must be a function from frame to frame, not {function!r}."
                )
        added = [StagedStep(stage, function, _takes_rng(function)) for function in functions]
        in_order = sorted([*self.steps, *added], key=lambda step: step.rank)
        return replace(self, steps=tuple(in_order))

    def steps_from(self, stage: str) -> tuple[StagedStep, ...]:
        """Return the steps of a stage and of those after it."""
        return tuple(step for step in self.steps if step.rank >= STAGES.index(stage))

    def apply(self, rng: np.random.Generator, until: str = STAGES[-1]) -> pd.DataFrame:
        """Run the steps on a copy of the base, up to the end of a stage."""
        frame = self.base.copy()
        for step in self.steps:
            if step.rank <= STAGES.index(until):
                frame = step.apply(frame, rng)
        return frame


def _takes_rng(function: Step) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # some compiled functions have no signature
        return False
    if "rng" in parameters:
        return True
    required = [
        parameter
        for parameter in parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    if len(required) > 1:
        raise ValueError("A step takes the frame and, under the name `rng`, perhaps a generator.")
    return False
