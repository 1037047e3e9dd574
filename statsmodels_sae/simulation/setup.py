"""The description of a simulation study."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.checks import check_choice, check_count, strict
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.replicates import root_seed
from statsmodels_sae.simulation.runs import Run, run_study, seeded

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


def _takes_rng(step: Step) -> bool:
    try:
        parameters = inspect.signature(step).parameters
    except (TypeError, ValueError):
        return False
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]
    if "rng" not in parameters and len(required) > 1:
        raise ValueError("A step takes the frame and, under the name `rng`, perhaps a generator.")
    return "rng" in parameters


class Setup:
    """An immutable simulation study: a base frame, and steps from frame to frame.

    Each method that adds steps returns a new setup. Whatever the order of those calls, the
    stages run as generate, compute on the population, sample, compute on the sample, aggregate
    and compute on the aggregate; steps within a stage run in the order they were added.

    Any function that takes a frame and returns one is a step. If it has a parameter named
    ``rng``, it gets the replicate's `numpy.random.Generator`.

    Parameters
    ----------
    base : DataFrame
        For a model-based study the labels, as from `base_frame`; for a design-based one the
        fixed population.

    Examples
    --------
    >>> from statsmodels_sae import simulation as sim
    >>> setup = sim.Setup(sim.base_frame(areas=3, units=100))
    >>> setup = setup.sample(sim.sample_number(5, by="area")).generate(sim.unit_effects("y"))
    >>> setup.draw(rng=0).shape
    (15, 4)
    """

    __slots__ = ("_base", "_steps")

    def __init__(self, base: Any) -> None:
        self._base = as_frame(base, "base").copy()
        self._steps: tuple[tuple[int, Step, bool], ...] = ()

    def _with(self, stage: str, steps: tuple[Step, ...]) -> Setup:
        for step in steps:
            if not callable(step):
                raise ValueError(f"A step must be a function from frame to frame, not {step!r}.")
        added = [(STAGES.index(stage), step, _takes_rng(step)) for step in steps]
        new = Setup.__new__(Setup)
        new._base, new._steps = (
            self._base,
            tuple(sorted([*self._steps, *added], key=lambda s: s[0])),
        )
        return new

    def generate(self, *steps: Step) -> Setup:
        """Return the setup with steps that draw the population's variables."""
        return self._with("generate", steps)

    def compute_population(self, *steps: Step) -> Setup:
        """Return the setup with steps on the population, such as its true means."""
        return self._with("compute_population", steps)

    def sample(self, *steps: Step) -> Setup:
        """Return the setup with steps that draw the sample, a stage of sampling each."""
        return self._with("sample", steps)

    def compute_sample(self, *steps: Step) -> Setup:
        """Return the setup with steps on the sample, such as unit-level fits."""
        return self._with("compute_sample", steps)

    def aggregate(self, *steps: Step) -> Setup:
        """Return the setup with steps that reduce the sample to areas."""
        return self._with("aggregate", steps)

    def compute_aggregate(self, *steps: Step) -> Setup:
        """Return the setup with steps on the areas, such as area-level fits."""
        return self._with("compute_aggregate", steps)

    def _apply(self, rng: np.random.Generator, last: int = len(STAGES)) -> pd.DataFrame:
        frame = self._base.copy()
        for stage, step, takes_rng in self._steps:
            if stage <= last:
                frame = step(frame, rng=rng) if takes_rng else step(frame)
                if not isinstance(frame, pd.DataFrame):
                    name = getattr(step, "__name__", repr(step))
                    raise TypeError(
                        f"The {STAGES[stage]} step {name} returned {type(frame).__name__}, not a "
                        "frame."
                    )
        return frame

    @strict
    def draw(self, rng: Any = None, *, replicate: int = 0, until: str = STAGES[-1]) -> pd.DataFrame:
        """Preview one replicate. Errors and warnings come through as they are.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
        replicate : int
            With the seed of a run, this repeats that replicate of it.
        until : str
            The last stage to run, named as the method that adds its steps.

        Returns
        -------
        DataFrame
        """
        check_choice("stage", until, STAGES)
        with seeded(root_seed(rng), check_count("replicate", replicate, 0)) as generator:
            return self._apply(generator, STAGES.index(until))

    @strict
    def fix_population(self, rng: Any = None) -> Setup:
        """Draw the population once, and return the design-based study of it.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Setup
        """
        # A stream that no replicate of a run with the same seed will use.
        new = Setup(self.draw(rng, replicate=2**32 - 1, until="compute_population"))
        new._steps = tuple(step for step in self._steps if step[0] >= STAGES.index("sample"))
        return new

    @strict
    def run(
        self,
        reps: int,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        folder: Any = None,
    ) -> Run:
        """Run the replicates.

        Parameters
        ----------
        reps : int
        rng : int or numpy.random.Generator, optional
            Each replicate gets a seed of its own from it, so the workers do not matter.
        n_jobs : int, optional
            The number of joblib workers; -1 for all cores. Inside
            ``joblib.parallel_config(backend="dask")`` the run goes to the cluster.
        progress : bool
        folder : str or path, optional
            Where finished replicates are kept. The same call resumes an interrupted run, and a
            larger `reps` extends it. One kept replicate is run again to check that the setup
            is still the same.

        Returns
        -------
        Run
        """
        return run_study(self._apply, check_count("reps", reps), rng, n_jobs, progress, folder)

    def __repr__(self) -> str:
        steps = [
            f"{STAGES[s]}: {getattr(f, '__name__', type(f).__name__)}" for s, f, _ in self._steps
        ]
        return "\n  ".join([f"<Setup of {len(self._base):,} rows>", *steps])
