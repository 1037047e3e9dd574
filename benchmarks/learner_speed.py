"""The time of a learner beside a random forest's, and of three libraries of boosted trees."""

from functools import partial

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor

import statsmodels_sae as sae
from benchmarks.real_data import FURTHER_COVARIATES, HELD_OUT, UNITS, draw_sample, population
from benchmarks.workloads import timed


def covariates(n, p, rng):
    """Return columns of which two thirds are indicators, and a signal that is not linear."""
    x = np.hstack([rng.normal(size=(n, p // 3)), rng.random((n, p - p // 3)) < 0.3])
    signal = x @ rng.normal(0, 0.1, p) + 0.2 * np.sin(2 * x[:, 0]) + 0.2 * x[:, 1] * x[:, -1]
    return pd.DataFrame(x).add_prefix("x").assign(const=1.0), signal


def units():
    rng = np.random.default_rng(0)
    x, signal = covariates(100_000, 60, rng)
    area = np.arange(len(x)) % 500
    y = np.exp(signal + rng.normal(0, 0.1, 500)[area] + rng.normal(0, 0.5, len(x)))
    census = sae.Population.from_units(x.assign(area=area), area="area")
    sample = slice(20_000)
    return x[sample], y[sample], partial(sae.RobustBHF, area=area[sample]), (census,)


def areas():
    rng = np.random.default_rng(0)
    x, signal = covariates(3_143, 40, rng)
    var = rng.uniform(0.05, 0.3, len(x))
    y = signal + rng.normal(0, 0.2, len(x)) + rng.normal(0, np.sqrt(var))
    return x, y, partial(sae.RobustFayHerriot, sampling_var=var), ()


def times(label, x, y, model, target, **wanted):
    def fit(learner):
        return model(y, x, learner=learner).fit("adaptive")

    ours = timed(partial(fit, "auto"), most=2)[0]
    forest = timed(partial(RandomForestRegressor().fit, x, y), most=1)[0]
    learned, linear = (
        timed(partial(fit(own).get_prediction, *target, **wanted), most=3)[0]
        for own in ("auto", None)
    )
    return {
        "Data": label,
        "Fit, s": f"{ours:.1f}",
        "Over a random forest's": f"{ours / forest:.2f}",
        "Estimates and errors, s": f"{learned:.2g}",
        "Over those without a learner": f"{learned / linear:.2f}",
    }


def beside_a_forest():
    return [
        times("20,000 units with 60 columns, and a census of 100,000: means", *units()),
        times(
            "The same: a poverty rate",
            *units(),
            indicator="poverty_rate",
            poverty_line=0.6,
            reps=50,
        ),
        times("3,143 areas with 40 columns", *areas()),
    ]


#: Each grows 200 trees of eight leaves, with half the columns. Only the first has random splits.
LIBRARIES = {
    "LightGBM": partial(
        LGBMRegressor,
        n_estimators=200,
        num_leaves=8,
        min_child_samples=5,
        colsample_bytree=0.5,
        extra_trees=True,
        n_jobs=1,
        verbose=-1,
    ),
    "XGBoost": partial(
        XGBRegressor,
        n_estimators=200,
        max_leaves=8,
        min_child_weight=5,
        colsample_bytree=0.5,
        n_jobs=1,
    ),
    "scikit-learn": partial(
        HistGradientBoostingRegressor,
        max_iter=200,
        max_leaf_nodes=8,
        min_samples_leaf=5,
        max_features=0.5,
        early_stopping=False,
    ),
}


def tree_libraries():
    """Train on a sample of each population that is not held out, and predict the log of all."""
    found = []
    for name in (name for name in FURTHER_COVARIATES if UNITS[name].group != HELD_OUT):
        census = population(name)
        sample = draw_sample(name, np.random.default_rng(0))
        columns = list(census.filter(regex="^[xz]"))
        for library, regressor in LIBRARIES.items():
            train = partial(regressor(learning_rate=0.06).fit, sample[columns], np.log(sample["y"]))
            with threadpool_limits(1):
                seconds, trees = timed(train, most=3)
            mse = np.mean((trees.predict(census[columns]) - np.log(census["y"])) ** 2)
            found.append({"population": name, "library": library, "time": seconds, "mse": mse})
    logs = (
        np.log(pd.DataFrame(found).set_index(["population", "library"]))
        .groupby("library", sort=False)
        .mean()
    )
    ratios = np.exp(logs - logs.iloc[0])
    return [
        {"Library": library, "Time": f"{own['time']:.2f}", "MSE": f"{own['mse']:.2f}"}
        for library, own in ratios.iterrows()
    ]
