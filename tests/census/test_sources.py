"""A census on disk, or in a lazy table."""

import pickle

import joblib
import numpy as np
import pytest

import statsmodels_sae as sae
from tests.cases import close
from tests.census import nation

datasets = pytest.importorskip("pyarrow.dataset")


def one_file(folder):
    nation.census().to_parquet(folder / "all.parquet", row_group_size=700)
    return str(folder / "all.parquet")


def folders_by_district(folder):
    nation.census().to_parquet(folder / "hive", partition_cols=["district"])
    return folder / "hive"


def shuffled_files(folder):
    return nation.as_files(folder / "c", nation.census().sample(frac=1, random_state=1), 11)


def files_with_their_own_levels(folder):
    (folder / "c").mkdir()
    for roof, rows in nation.census().groupby("roof"):
        types = {"roof": "category", "age": float if roof == "tin" else "int8"}
        rows.astype(types).to_parquet(folder / "c" / f"{roof}.parquet")
    return folder / "c"


def filtered_dataset(folder):
    doubled = nation.as_files(folder / "c")
    nation.census().assign(region=9).to_parquet(doubled / "abroad.parquet", index=False)
    return datasets.dataset(doubled).filter(datasets.field("region") < 9)


SOURCES = {
    "a file": one_file,
    "a list of files": lambda folder: sorted(nation.as_files(folder / "c").iterdir()),
    "hive folders": folders_by_district,
    "shuffled": shuffled_files,
    "own levels": files_with_their_own_levels,
    "arrow": lambda folder: datasets.dataset(nation.as_files(folder / "c")),
    "arrow with a filter": filtered_dataset,
    "polars": lambda folder: pytest.importorskip("polars").scan_parquet(one_file(folder)),
    "dask": lambda folder: pytest.importorskip("dask.dataframe").read_parquet(
        shuffled_files(folder)
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_figures_of_the_frame(name, in_blocks, tmp_path):
    source = SOURCES[name](tmp_path)
    found, expected = nation.figures(source), nation.figures()
    assert found.index.equals(expected.index)
    close(found, expected, 1e-8)
    assert not list(in_blocks.iterdir())


def test_only_the_needed_columns_are_read():
    polars = pytest.importorskip("polars")
    unreadable = polars.col("roof").cast(polars.Int64).alias("other")
    query = polars.from_pandas(nation.census()).lazy().with_columns(unreadable)
    close(
        nation.fitted().predict(nation.population(query)),
        nation.fitted().predict(nation.population()),
        1e-10,
    )


def test_a_prediction_finds_its_regions_in_the_files(tmp_path):
    options = {"indicator": "mean", "reps": 3}
    census = nation.population(nation.as_files(tmp_path / "c"))
    assert "6,000, in 5 files" in repr(census)
    found = pickle.loads(
        pickle.dumps(nation.fitted().get_prediction(census, **options).aggregate("region"))
    )
    close(found.estimate.sort_index(), nation.fitted().predict(census, by="region"), 0.01)


@pytest.fixture
def folder(tmp_path):
    return nation.as_files(tmp_path / "census")


def test_a_path_that_holds_no_census(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file or folder"):
        nation.population(tmp_path / "nowhere")
    with pytest.raises(ValueError, match="no files"):
        nation.population(tmp_path)
    nation.census().to_csv(tmp_path / "census.csv")
    with pytest.raises(ValueError, match="Parquet"):
        nation.population(tmp_path / "census.csv")


def test_a_named_column_is_looked_for_at_once(folder):
    with pytest.raises(ValueError, match="distrct"):
        sae.Population.from_units(folder, area="distrct")


def test_a_file_that_is_cut_short(folder):
    file = folder / "part-3.parquet"
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"part-3\.parquet is damaged"):
        nation.population(folder)


def overwritten(file):
    content = bytearray(file.read_bytes())
    content[4:400] = b"\xff" * 396
    file.write_bytes(content)


LATER_FAULTS = {
    "missing": (lambda file: file.unlink(), FileNotFoundError, r"part-3\.parquet is missing"),
    "damaged": (overwritten, ValueError, r"part-3\.parquet is damaged"),
    "replaced": (
        lambda file: nation.census()[:10].to_parquet(file, index=False),
        ValueError,
        r"part-3\.parquet (has changed|is damaged)",
    ),
}


@pytest.mark.parametrize("fault", LATER_FAULTS)
def test_a_file_that_fails_while_it_is_read(folder, in_blocks, fault):
    spoil, error, said = LATER_FAULTS[fault]
    census = nation.population(folder)
    spoil(folder / "part-3.parquet")
    with pytest.raises(error, match=said):
        nation.fitted().predict(census)
    assert not list(in_blocks.iterdir())


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda rows: rows.drop(columns="rooms"), r"same columns.*part-5\.parquet.*'rooms'"),
        (lambda rows: rows.assign(age="old"), r"type of 'age'.*part-5\.parquet"),
        (lambda rows: rows.assign(roof="straw"), r"(?s)part-5\.parquet.*'straw'"),
        (
            lambda rows: rows.assign(lights=float("nan")),
            r"(?s)part-5\.parquet.*'lights' is missing",
        ),
    ],
)
def test_a_file_that_differs_from_the_others(folder, change, said):
    change(nation.census()[:50]).to_parquet(folder / "part-5.parquet", index=False)
    with pytest.raises(ValueError, match=said):
        nation.fitted().predict(nation.population(folder))


def test_a_cluster_s_workers_read_the_files_and_the_client_none(
    cluster, tmp_path, in_blocks, monkeypatch
):
    folder = shuffled_files(tmp_path)
    expected = {by: nation.figures(by=by) for by in (None, "roof")}
    monkeypatch.delattr("statsmodels_sae.inputs.population.stored._batches_of")
    with joblib.parallel_config(backend="dask"):
        for by, figures in expected.items():
            close(nation.figures(folder, by=by), figures, 1e-8)
        overwritten(folder / "part-3.parquet")
        with pytest.raises(ValueError, match=r"part-3\.parquet is damaged"):
            nation.figures(folder)
    plugins = cluster.run(lambda dask_worker: list(dask_worker.plugins))
    assert not any("statsmodels" in name for names in plugins.values() for name in names)
    assert not list(in_blocks.iterdir())


def test_a_lost_worker_s_parts_are_read_again(cluster, tmp_path, in_blocks):
    frame = pytest.importorskip("dask.dataframe").read_parquet(shuffled_files(tmp_path))
    fuse = tmp_path / "fuse"

    def fatal_once(y):
        import os

        try:
            os.remove(fuse)
        except FileNotFoundError:
            return y.mean()
        os._exit(1)

    options = {"indicator": fatal_once, "draws": 2}
    expected = nation.fitted().predict(nation.population(), **options).sort_index()
    fuse.touch()
    close(nation.fitted().predict(nation.population(frame), **options).sort_index(), expected, 1e-8)
    assert not fuse.exists()


def test_a_worker_may_be_lost_while_it_is_given_the_work(cluster, tmp_path, in_blocks):
    folder = shuffled_files(tmp_path)
    fuse = tmp_path / "fuse"

    def doom(dask_worker):
        import os

        def die(**_):
            os.remove(fuse)
            os._exit(1)

        dask_worker.handlers["plugin-add"] = die

    expected = nation.figures()
    fuse.touch()
    cluster.wait_for_workers(2)
    cluster.run(doom, workers=list(cluster.nthreads())[:1])
    with joblib.parallel_config(backend="dask"):
        close(nation.figures(folder), expected, 1e-8)
    assert not fuse.exists()


def test_parts_that_a_cluster_moves_to_disk_give_the_same_bits(cluster, tmp_path, in_blocks):
    folder = shuffled_files(tmp_path)

    def set_room(dask_worker, room):
        dask_worker.data.n = room

    rooms = cluster.run(lambda dask_worker: dask_worker.data.n)
    with joblib.parallel_config(backend="dask"):
        in_memory = nation.figures(folder)
        cluster.run(set_room, room=0)
        try:
            from_disk = nation.figures(folder)
        finally:
            cluster.run(set_room, room=max(rooms.values()))
    np.testing.assert_array_equal(from_disk, in_memory)
