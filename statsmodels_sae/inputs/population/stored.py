"""A census that is not in memory: Parquet files, an Arrow dataset, a polars or a Dask frame.

Each is read in *portions*, which any worker can read by itself, and only in the wanted columns.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import require

#: Rows are read about so many at a time, and small files are joined up to that.
PART_ROWS = 250_000
#: Arrow decodes so many rows at a time.
_BATCH_ROWS = 50_000


class Chunk(NamedTuple):
    """Some rows, and what a message calls the place that they are from."""

    frame: Any
    origin: str | None = None


class Stored(ABC):
    """A table that is read for each prediction."""

    columns: list[str]
    #: What its population says of it.
    description: str

    @abstractmethod
    def portions(self, columns: list[str]) -> Sequence[Any]:
        """Return what `read` takes, for all rows in their order."""

    @staticmethod
    @abstractmethod
    def read(portion: Any) -> Iterator[Chunk]:
        """Yield the rows of one portion."""


def _in_frames(batches: Iterable[Any]) -> Iterator[pd.DataFrame]:
    """Join Arrow's batches into frames, whose index counts on from one to the next."""
    arrow = require("pyarrow", "parquet")
    waiting: list[Any] = []
    first = 0

    def frame() -> pd.DataFrame:
        table = arrow.Table.from_batches(waiting)
        found = table.to_pandas(
            ignore_metadata=True, strings_to_categorical=True, use_threads=False
        )
        return found.set_axis(pd.RangeIndex(first, first + len(found)))

    for batch in batches:
        waiting.append(batch)
        if (count := sum(map(len, waiting))) >= PART_ROWS:
            yield frame()
            waiting = []
            first += count
    if sum(map(len, waiting)):
        yield frame()


def _unreadable(path: str, error: Exception) -> Exception:
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(f"The census' file {path} is missing.")
    return ValueError(f"The census' file {path} is damaged, or is no Parquet file: {error}")


class _Piece(NamedTuple):
    """A file, or some of its row groups, with the rows that it had when it was listed."""

    fragment: Any
    n_rows: int


class _FilePortion(NamedTuple):
    pieces: list[_Piece]
    schema: Any
    columns: list[str]


class Files(Stored):
    """The files of an Arrow dataset, which are listed and checked at once."""

    def __init__(self, dataset: Any, schema_is_given: bool) -> None:
        arrow = require("pyarrow", "parquet")
        self._pieces = []
        schemas = {}
        for fragment in dataset.get_fragments():
            try:
                schemas[fragment.path] = fragment.physical_schema
                self._pieces += _pieces_of(fragment)
            except (OSError, arrow.ArrowException) as error:
                raise _unreadable(fragment.path, error) from error
        if not schemas:
            raise ValueError("The census' folder has no files.")
        _check_same_columns(schemas)
        self._schema = dataset.schema if schema_is_given else _common_schema(dataset, schemas)
        self.columns = self._schema.names
        n_rows = sum(piece.n_rows for piece in self._pieces)
        self.description = f"{n_rows:,}, in {len(schemas):,} file{'s' * (len(schemas) > 1)}"

    def portions(self, columns: list[str]) -> list[_FilePortion]:
        portions = []
        n_rows = PART_ROWS
        for piece in self._pieces:
            if n_rows >= PART_ROWS:
                portions.append(_FilePortion([], self._schema, columns))
                n_rows = 0
            portions[-1].pieces.append(piece)
            n_rows += piece.n_rows
        return portions

    @staticmethod
    def read(portion: _FilePortion) -> Iterator[Chunk]:
        first, *others = dict.fromkeys(piece.fragment.path for piece in portion.pieces)
        origin = f"the file {first}"
        if others:
            origin = f"the {len(others) + 1:,} files from {first} to {others[-1]}, read as one"
        return (Chunk(frame, origin) for frame in _in_frames(_batches_of(portion)))


def _pieces_of(fragment: Any) -> list[_Piece]:
    if not hasattr(fragment, "split_by_row_group"):  # it is no Parquet file
        return [_Piece(fragment, fragment.count_rows())]
    groups = fragment.split_by_row_group()
    return [_Piece(group, group.row_groups[0].num_rows) for group in groups]


def _batches_of(portion: _FilePortion) -> Iterator[Any]:
    arrow = require("pyarrow", "parquet")
    for fragment, n_rows in portion.pieces:
        n_read = 0
        try:
            for batch in fragment.to_batches(
                schema=portion.schema,
                columns=portion.columns,
                batch_size=_BATCH_ROWS,
                batch_readahead=0,
                use_threads=False,
            ):
                n_read += len(batch)
                yield batch
        except (OSError, IndexError, arrow.ArrowException) as error:
            raise _unreadable(fragment.path, error) from error
        if n_read != n_rows:
            raise ValueError(
                f"The census' file {fragment.path} has changed since the Population was made."
            )


def _check_same_columns(schemas: dict[str, Any]) -> None:
    # pandas stores an index under such a name, but only if that is no plain range.
    names = {
        path: {name for name in schema.names if not name.startswith("__index_level_")}
        for path, schema in schemas.items()
    }
    first, *others = names
    for path in others:
        if differing := names[first] ^ names[path]:
            raise ValueError(
                f"The census' files must all have the same columns, but only one of {first} and "
                f"{path} has {listing(sorted(differing))}."
            )


def _common_schema(dataset: Any, schemas: dict[str, Any]) -> Any:
    """Return types that hold every file's values, such as floats where only some have integers."""
    arrow = require("pyarrow", "parquet")
    common = []
    for column in dataset.schema:
        first_with: dict[Any, str] = {}
        for path, schema in schemas.items():
            if column.name in schema.names:
                first_with.setdefault(schema.field(column.name).type, path)
        if len(first_with) > 1:
            plain = [
                own.value_type if arrow.types.is_dictionary(own) else own for own in first_with
            ]
            each = [arrow.schema([(column.name, own)]) for own in plain]
            try:
                [column] = arrow.unify_schemas(each, promote_options="permissive")
            except arrow.ArrowException:
                found = "; ".join(f"{own} in {path}" for own, path in first_with.items())
                raise ValueError(
                    f"The census' files disagree on the type of {column.name!r}: {found}."
                ) from None
        common.append(column)
    return arrow.schema(common)


class Scanned(Stored):
    """Any other Arrow dataset, such as one with a filter. It is a single portion."""

    description = "read from an Arrow dataset, for each prediction"

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.columns = dataset.schema.names

    def portions(self, columns: list[str]) -> list[tuple[Any, list[str]]]:
        return [(self._dataset, columns)]

    @staticmethod
    def read(portion: tuple[Any, list[str]]) -> Iterator[Chunk]:
        dataset, columns = portion
        batches = dataset.to_batches(
            columns=columns, batch_size=_BATCH_ROWS, batch_readahead=0, fragment_readahead=0
        )
        return map(Chunk, _in_frames(batches))


class PolarsQuery(Stored):
    """A lazy frame of polars. It is a single portion."""

    description = "read from a polars query, for each prediction"

    def __init__(self, query: Any) -> None:
        self._query = query
        self.columns = query.collect_schema().names()

    def portions(self, columns: list[str]) -> list[Any]:
        return [self._query.select(columns)]

    @staticmethod
    def read(portion: Any) -> Iterator[Chunk]:
        if hasattr(portion, "collect_batches"):
            frames = portion.collect_batches(chunk_size=PART_ROWS)
        else:  # an older polars cannot hand over a part of a result
            frames = portion.collect().iter_slices(PART_ROWS)
        batches = (batch for frame in frames for batch in frame.to_arrow().to_batches())
        return map(Chunk, _in_frames(batches))


class DaskFrame(Stored):
    """A frame of Dask, whose partitions are the portions."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self.columns = [*frame.columns, *filter(None, [frame.index.name])]
        self.description = f"read from {frame.npartitions:,} partitions, for each prediction"

    def portions(self, columns: list[str]) -> list[Any]:
        return self._frame[[name for name in columns if name in self._frame.columns]].to_delayed()

    @staticmethod
    def read(portion: Any) -> Iterator[Chunk]:
        # A cluster hands its worker the partition itself.
        yield Chunk(portion if isinstance(portion, pd.DataFrame) else portion.compute())


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _parquet_files(paths: Any) -> Files:
    datasets = require("pyarrow.dataset", "parquet")
    arrow = require("pyarrow", "parquet")

    def located(path: Any) -> str:
        # A worker may have another working directory.
        return path if "://" in str(path) else str(Path(path).expanduser().absolute())

    where = located(paths) if _is_path(paths) else list(map(located, paths))
    try:
        dataset = datasets.dataset(where, format="parquet", partitioning="hive")
    except FileNotFoundError as error:
        raise FileNotFoundError(f"There is no file or folder {error} for the census.") from error
    except (OSError, arrow.ArrowException) as error:
        raise ValueError(
            f"A path for a census must be that of Parquet files. This one gives: {error}"
        ) from error
    return Files(dataset, schema_is_given=False)


def as_stored(data: Any) -> Stored | None:
    """Return a user's census as a stored table, if it is one."""
    if _is_path(data) or (isinstance(data, list | tuple) and data and all(map(_is_path, data))):
        return _parquet_files(data)
    library = type(data).__module__.partition(".")[0]
    kind = type(data).__name__
    if library == "pyarrow" and hasattr(data, "get_fragments"):
        try:
            data.get_fragments()
        except ValueError:  # it has a filter
            return Scanned(data)
        return Files(data, schema_is_given=True) if kind == "FileSystemDataset" else Scanned(data)
    if library == "polars" and kind == "LazyFrame":
        return PolarsQuery(data)
    if library.startswith("dask") and kind == "DataFrame":
        return DaskFrame(data)
    return None
