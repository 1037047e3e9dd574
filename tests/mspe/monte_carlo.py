"""Hold a bootstrap against a simulation that the test runs itself.

The MSPE is by definition the mean squared error of `predict` over populations from the model.
So a test draws those populations with its own code, and takes only `fit` and `predict` from the
package; other tests pin these two. It shares no random number with the bootstrap.
"""

from dataclasses import dataclass

import numpy as np

#: A difference may be this many Monte Carlo standard errors. With the standard error estimated
#: from 30 replicates, chance alone exceeds it once in 2,500 comparisons.
STANDARD_ERRORS = 4
#: An MSPE that is wrong by this factor, up or down, must fail.
WRONG_FACTOR = 1.5
#: Where a right MSPE passes a tolerance below this, on the log scale, a wrong one cannot.
WIDEST_TOLERANCE = np.log(WRONG_FACTOR) / 2
#: Fits stop a hundredth of a standard deviation from their root, which saves time.
FIT_TOL = 0.01


@dataclass(frozen=True)
class Simulation:
    """Prediction errors and refitted parameters, one row for each replicate."""

    errors: np.ndarray
    params: np.ndarray


def all_params(results):
    return np.append(results.params, results.variance_params)


def assert_same_mspe(bootstrap, simulation, classes):
    """Compare the mean MSPE within each class of estimates.

    The estimates of one replicate are dependent, but the replicates are not. The standard error
    therefore comes from the spread of the class' mean squared error over the simulation's
    replicates. The bootstrap's replicates have that same spread if it is right.
    """
    assert bootstrap.n_failed == 0
    both_runs = np.sqrt(1 / len(simulation.errors) + 1 / bootstrap.reps)
    for name in np.unique(classes):
        members = classes == name
        squares = (simulation.errors[:, members] ** 2).mean(axis=1)
        tolerance = STANDARD_ERRORS * both_runs * squares.std(ddof=1) / squares.mean()
        assert tolerance < WIDEST_TOLERANCE, f"{name}: too few replicates to tell"
        ratio = bootstrap.mspe.to_numpy()[members].mean() / squares.mean()
        assert abs(np.log(ratio)) < tolerance, name


def assert_same_params(bootstrap, simulation):
    """Compare the refitted parameters, which add too little to the MSPE to be seen in it."""
    drawn = bootstrap.params.to_numpy()
    simulated = simulation.params
    mean_error = np.sqrt(
        drawn.var(axis=0, ddof=1) / len(drawn) + simulated.var(axis=0, ddof=1) / len(simulated)
    )
    shift = drawn.mean(axis=0) - simulated.mean(axis=0)
    np.testing.assert_array_less(np.abs(shift), STANDARD_ERRORS * mean_error)

    # The log of the standard deviation of n normal values has the variance 1 / (2 (n - 1)).
    log_error = np.sqrt(0.5 / (len(drawn) - 1) + 0.5 / (len(simulated) - 1))
    ratio = drawn.std(axis=0, ddof=1) / simulated.std(axis=0, ddof=1)
    np.testing.assert_array_less(np.abs(np.log(ratio)), STANDARD_ERRORS * log_error)
