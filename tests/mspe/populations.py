"""Finite populations with every unit written out, for the tests of the unit-level bootstraps."""

import numpy as np
import pandas as pd

import statsmodels_sae as sae
from tests.mspe.monte_carlo import Simulation, all_params

#: The units of an area, or of an area in one period.
SIZE = 12
#: The sample size of each class of areas. Half of the last is sampled, so that an error in the
#: sampled share shows.
SAMPLE_SIZES = {"unsampled": 0, "small sample": 2, "large sample": 6}


class Census:
    """Areas of `SIZE` units each, sorted by area and period. Each area's first units are sampled.

    A response is an array with a row for each area and period, and a column for each unit.
    """

    def __init__(self, areas, rng, periods=1):
        self.areas = areas
        self.periods = periods
        self.area_classes = np.resize(list(SAMPLE_SIZES), areas)
        self.classes = np.repeat(self.area_classes, periods)
        self.x = rng.uniform(-1, 2, (areas * periods, SIZE))
        sample_size = np.array([SAMPLE_SIZES[name] for name in self.classes])
        self.sampled = np.arange(SIZE) < sample_size[:, None]
        area, period, _ = np.indices((areas, periods, SIZE)).reshape(3, -1)
        self.units = pd.DataFrame({"area": area, "period": period, "x": self.x.ravel()})
        self.population = sae.Population.from_units(self.units, area="area")

    def sample(self, y):
        return self.units.assign(y=y.ravel())[self.sampled.ravel()]

    def normal_by_row(self, var, rng):
        """Draw one normal value for each area and period."""
        return rng.normal(0, np.sqrt(var), (len(self.x), 1))

    def nested_errors(self, params, rng):
        """Draw a response from the nested-error model."""
        intercept, slope, area_var, unit_var = params
        errors = rng.normal(0, np.sqrt(unit_var), self.x.shape)
        return intercept + slope * self.x + self.normal_by_row(area_var, rng) + errors


def refits(draw, fit, reps):
    """Return `reps` pairs of a population's response and the fit to its sample."""
    responses = [draw() for _ in range(reps)]
    return [(y, fit(y)) for y in responses]


def errors_of(pairs, estimate, true_value):
    """Compare what `estimate` makes of each fit with the `true_value` of its population."""
    errors = [estimate(results).to_numpy() - true_value(y) for y, results in pairs]
    params = [all_params(results) for _, results in pairs]
    return Simulation(np.array(errors), np.array(params))


def mean(y):
    return y.mean(axis=1)
