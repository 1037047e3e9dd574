"""The description of a simulation study."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from statsmodels_sae._util.keywords import check_choice, check_count, strict
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.simulation.records import seeded
from statsmodels_sae.simulation.runs import Run, run_study
from statsmodels_sae.simulation.steps import STAGES, Pipeline, Step

#: The replicate whose stream draws a fixed population. No run is long enough to use it again.
_POPULATION_REPLICATE = 2**32 - 1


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

    __slots__ = ("_pipeline",)

    def __init__(self, base: Any) -> None:
        # The methods that return a new setup hand over its whole pipeline.
        if not isinstance(base, Pipeline):
            base = Pipeline(as_frame(base, "base").copy())
        self._pipeline: Pipeline = base

    def _with(self, stage: str, steps: tuple[Step, ...]) -> Setup:
        return Setup(self._pipeline.extended(stage, steps))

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
            return self._pipeline.apply(generator, until)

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
        population = self.draw(rng, replicate=_POPULATION_REPLICATE, until="compute_population")
        return Setup(Pipeline(population.copy(), self._pipeline.steps_from("sample")))

    @strict
    def run(
        self,
        reps: int,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        folder: str | os.PathLike[str] | None = None,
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
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.
        folder : str or path, optional
            Where finished replicates are kept. The same call resumes an interrupted run, and a
            larger `reps` extends it. One kept replicate is run again to check that the setup
            is still the same.

        Returns
        -------
        Run
        """
        reps = check_count("reps", reps)
        return run_study(self._pipeline.apply, reps, rng, n_jobs, progress, folder)

    def __repr__(self) -> str:
        title = f"<Setup of {len(self._pipeline.base):,} rows>"
        return "\n  ".join([title, *map(str, self._pipeline.steps)])
