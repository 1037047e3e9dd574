"""Setups, runs and measures."""

import joblib
import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from statsmodels_sae import simulation as sim
from tests.cases import close


def study():
    return (
        sim.Setup(sim.base_frame(4, units=50))
        .aggregate(
            lambda d: d.groupby("area").agg(
                truth=("truth", "first"), direct=("y", "mean"), s2=("y", "var")
            )
        )
        .sample(sim.sample_number(5, by="area"))
        .compute_aggregate(
            lambda d: d.assign(direct_mspe=d["s2"] / 5 * 0.9, noise=np.random.random())
        )
        .compute_population(sim.area_means(truth="y"))
        .generate(sim.unit_effects("y", mean=10, var=4))
    )


def test_stages_run_in_order_and_a_setup_never_changes():
    base, stages = (
        sim.Setup(pd.DataFrame({"path": [""]})),
        [
            "generate",
            "compute_population",
            "sample",
            "compute_sample",
            "aggregate",
            "compute_aggregate",
        ],
    )
    setup = base
    for i in (4, 2, 5, 0, 3, 1, 0):
        setup = getattr(setup, stages[i])(lambda d, i=i: d.assign(path=d["path"] + str(i)))
    assert (
        setup.draw()["path"].item() == "0012345"
        and setup.draw(until="sample")["path"].item() == "0012"
    )
    assert base.draw()["path"].item() == ""
    with pytest.raises(TypeError, match="not a frame"):
        base.generate(lambda d: None).draw()


def test_workers_do_not_matter_and_a_draw_repeats_a_replicate():
    one, two = (study().run(12, rng=5, n_jobs=n).frame for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    close(study().draw(5, replicate=7)["direct"], one.query("replicate == 7")["direct"], 0)
    assert one.groupby("area")["truth"].nunique().min() == one["noise"].nunique() == 12


def test_on_a_dask_cluster(cluster):
    with joblib.parallel_config(backend="dask"):
        remote = study().run(12, rng=5).frame
    pd.testing.assert_frame_equal(remote, study().run(12, rng=5).frame, check_exact=True)
    assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 1


def test_a_design_based_study_keeps_its_population():
    frame = study().fix_population(0).run(5, rng=0).frame
    assert (frame.groupby("area")["truth"].nunique() == 1).all() and frame["direct"].is_unique


def test_failures_are_recorded_and_count_as_not_converged():
    def fragile(frame, rng):
        return frame if rng.random() < 0.7 else 1 / 0

    with pytest.warns(sae.SmallAreaWarning, match="ZeroDivisionError"):
        run = study().compute_sample(fragile).run(20, rng=0)
    assert sorted([*run.failures.index, *run.frame["replicate"].unique()]) == list(range(20))
    close(run.measures("direct")["converged"], [1 - len(run.failures) / 20] * 4)


def test_an_interrupted_run_resumes(tmp_path):
    calls = []

    def count(frame):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return frame

    setup = study().generate(count)
    with pytest.raises(KeyboardInterrupt):
        setup.run(10, rng=1, folder=tmp_path)
    resumed = setup.run(10, rng=1, folder=tmp_path)
    assert len(calls) == 7 + 1 + 4
    pd.testing.assert_frame_equal(resumed.frame, study().run(10, rng=1).frame)
    with pytest.raises(ValueError, match="another seed"):
        setup.run(10, rng=2, folder=tmp_path)
    with pytest.raises(ValueError, match="another setup"):
        setup.generate(sim.unit_effects("y")).run(10, rng=1, folder=tmp_path)


def test_measures_and_their_monte_carlo_errors():
    run = study().run(300, rng=0)
    table, rows = run.measures("direct").loc["direct", 2], run.frame.query("area == 2")
    data = np.column_stack([rows["direct"] - rows["truth"], rows["truth"], rows["direct_mspe"]])

    def literal(error, truth, mspe):
        root = np.sqrt(np.mean(error**2))
        return {
            "bias": error.mean(),
            "rmse": root,
            "rel_bias": np.mean(error / truth),
            "rel_rmse": np.sqrt(np.mean((error / truth) ** 2)),
            "mspe_bias": mspe.mean() / root**2 - 1,
            "rmspe_bias": np.mean(np.sqrt(mspe) / root - 1),
            "rmspe_rel_rmse": np.sqrt(np.mean((np.sqrt(mspe) / root - 1) ** 2)),
            "coverage": np.mean(np.abs(error) <= 1.959964 * np.sqrt(mspe)),
        }

    left_out = pd.DataFrame([literal(*np.delete(data, i, axis=0).T) for i in range(300)])
    for name, value in literal(*data.T).items():
        close(table[name], value, 1e-10)
        close(table[f"{name}_se"], left_out[name].std(ddof=0) * np.sqrt(299), 0.03)
