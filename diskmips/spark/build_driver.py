"""The driver's part of a build: it holds the transaction, and commits what the tasks wrote."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pyspark.sql import DataFrame, functions

from diskmips.arguments import whole_number
from diskmips.errors import DiskMipsError, IndexExistsError, InputError
from diskmips.formats.sources import open_source
from diskmips.index import Index, index_root
from diskmips.items.vectors import check_shape
from diskmips.kernels.stored import row_bytes
from diskmips.limits import MAX_METADATA_COLUMNS
from diskmips.remote.publication import DEFAULT_GRACE
from diskmips.remote.published import Published
from diskmips.remote.publishing import publishing
from diskmips.remote.stores import store_at
from diskmips.remote.urls import StorageOptions, Url, is_url
from diskmips.schemes.scheme import Scheme
from diskmips.settings import DEFAULT_LOCK_TIMEOUT, DEFAULT_MEMORY, Settings
from diskmips.spark import columns, session
from diskmips.spark.build_task import OUTCOME_SCHEMA, BuildTask
from diskmips.spark.columns import ID, ORIGIN
from diskmips.spark.executor import beyond_address_limit
from diskmips.spark.sites import FolderSite, Site, StoreSite
from diskmips.spark.unfetched import UnfetchedIndex
from diskmips.storage.home import Folder
from diskmips.storage.manifest import Manifest
from diskmips.storage.segment import Segment
from diskmips.types import Data, Dtype, Metric, PathLike, SchemeName
from diskmips.write import operations, space
from diskmips.write.calibration import MOST_QUERIES
from diskmips.write.draft import Draft
from diskmips.write.operations import checked_choices

# Every segment adds to each query's probe, so segments are as large as one task can comfortably
# write, retry, and later keep in its machine's cache.
_SEGMENT_BYTES = 4 << 30
# Below this size of vector, the work of a build goes by the number of items.
_LEAST_ITEM_BYTES = 128


def build(
    df: DataFrame,
    path: PathLike,
    *,
    vector_col: str,
    id_col: str,
    metadata_cols: Sequence[str] | None = None,
    segments: int | None = None,
    metric: Metric = "ip",
    scheme: SchemeName | Scheme = "learned",
    dtype: Dtype = "float32",
    memory: str | int = DEFAULT_MEMORY,
    sample_queries: Data | DataFrame | None = None,
    seed: int = 0,
    overwrite: bool = False,
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT,
    storage_options: StorageOptions | None = None,
    grace: float = DEFAULT_GRACE,
) -> Index:
    """Build an index of a DataFrame's rows, as one commit.

    Args:
        df: The items, one in each row.
        path: A URL such as `s3://bucket/items.dmips`, or a folder that all executors share.
        vector_col: The column of vectors: arrays of numbers, or Spark ML vectors.
        id_col: The column of ids: integers or strings, with no null and no repeat.
        metadata_cols: The columns to store as metadata. By default, all the others.
        segments: How many tasks write, each one segment. By default, one for 4 GiB of vectors.
        metric: As in `diskmips.build`.
        scheme: As in `diskmips.build`.
        dtype: As in `diskmips.build`.
        memory: The memory that each task may work in.
        sample_queries: Real queries on which to calibrate the recall: what `diskmips.build`
            takes, or a DataFrame that has `vector_col` or only one column.
        seed: Seeds every random choice.
        overwrite: Whether to replace an index that is there.
        lock_timeout: How many seconds to wait for another writer of a folder.
        storage_options: Keyword arguments for the URL's fsspec file system. Tasks get them too.
        grace: For how many seconds a store keeps the files of the index that was replaced.

    Returns:
        The open index. One at a URL is fetched only when it is first used on the driver.

    Raises:
        InputError: A column, a row or an argument can't be taken.
        IndexExistsError: Something is at `path` already.
        StorageError: The driver or an executor can't write there, or has too little memory.

    Example:
        >>> items = spark.createDataFrame([(7, [1.0, 0.0]), (8, [0.0, 2.0])], ["id", "features"])
        >>> len(build(items, path, vector_col="features", id_col="id"))
        2
    """
    place = Url(os.fsdecode(path), storage_options) if is_url(path) else index_root(path)
    choices = checked_choices(metric, dtype, scheme, seed)
    settings = Settings.checked(memory, lock_timeout=lock_timeout)
    if segments is not None:
        segments = whole_number("segments", segments)
    rows, metadata_names = _item_rows(df, vector_col, id_col, metadata_cols)
    dim = columns.first_dimension(rows)
    if dim is None:
        raise InputError(
            f"The column {vector_col!r} holds no vectors, so the dimension is unknown. "
            "For an empty index, give diskmips.build an array of shape (0, dim)."
        )
    check_shape((1, dim), ORIGIN)
    queries: Any = sample_queries
    if session.is_frame(queries):
        queries = _sampled(queries, vector_col)
    elif is_url(queries):
        queries = Url(queries, storage_options)

    job = _Job(rows, metadata_names, segments, queries, settings, {**choices, "dim": dim})
    if isinstance(place, Url):
        return job.build_in_store(place, overwrite, grace)
    return job.build_in_folder(place, overwrite, Folder(path))


@dataclass(frozen=True)
class _Job:
    rows: DataFrame
    metadata_names: list[str]
    segments: int | None
    sample_queries: Any
    settings: Settings
    choices: dict[str, Any]

    def build_in_folder(self, root: Path, overwrite: bool, home: Folder) -> Index:
        with self._creating(root, overwrite) as draft:
            whole = self._written_by_tasks(draft, FolderSite(root))
            adopted = [Segment(root, whole, record) for record in whole.segments]
            draft.change(adopted, id_type=whole.id_type, next_id=whole.next_id)
            return Index(draft.commit(), self.settings.kernel, self.settings.lock_timeout, home)

    def build_in_store(self, url: Url, overwrite: bool, grace: float) -> Index:
        with publishing(store_at(url), grace) as target:
            if target.found is not None and not overwrite:
                raise IndexExistsError(
                    f"{url} already holds an index. Pass overwrite=True to replace it."
                )
            # The driver's disk holds only the empty index, which is never committed there.
            with (
                TemporaryDirectory(prefix="diskmips-") as scratch,
                self._creating(Path(scratch), overwrite=False) as draft,
            ):
                site = StoreSite(url, draft.snapshot)
                try:
                    whole = replace(self._written_by_tasks(draft, site), generation=1)
                finally:
                    site.revoke()
            target.commit(whole)
            target.sweep(whole)
        return UnfetchedIndex(Published(url), whole, self.settings.kernel)

    @contextmanager
    def _creating(self, root: Path, overwrite: bool) -> Iterator[Draft]:
        with operations.creating(root, self.settings, overwrite=overwrite, **self.choices) as draft:
            if self.sample_queries is not None:
                queries = open_source(self.sample_queries, role="queries", dim=self.choices["dim"])
                operations.keep_queries(draft, queries)
            yield draft

    def _written_by_tasks(self, draft: Draft, site: Site) -> Manifest:
        empty = draft.snapshot.manifest
        task = BuildTask(site, empty, self.settings.memory, self.metadata_names)
        # By id, so that an id given twice meets itself in one task. Sorted, so that the index does
        # not depend on the order in which the shuffle delivers.
        outcomes = (
            self.rows.repartition(_checked_segments(self.rows, self.segments, empty), ID)
            .sortWithinPartitions(ID)
            .mapInArrow(task.run, OUTCOME_SCHEMA)
            .collect()
        )
        return _joined(empty, _parts([pickle.loads(outcome) for (outcome,) in outcomes]))


def _checked_segments(rows: DataFrame, wanted: int | None, manifest: Manifest) -> int:
    """A task maps its whole segment, which has to fit in its worker's address space."""
    limit = session.address_limit(rows)
    if limit is None:
        return wanted or segment_count(rows.count(), manifest)
    items = rows.count()
    count, size = wanted or segment_count(items, manifest), items * space.item_bytes(manifest)
    if size / count > limit:
        advice = f"Raise it, or ask for {2 * size // limit + 1} segments or more."
        raise beyond_address_limit(size // count, limit, advice)
    return count


def segment_count(items: int, manifest: Manifest) -> int:
    item_bytes = max(row_bytes(manifest.dtype, manifest.dim), _LEAST_ITEM_BYTES)
    return max(1, -(-items * item_bytes // _SEGMENT_BYTES))


def _item_rows(
    df: DataFrame, vector_col: str, id_col: str, metadata_cols: Sequence[str] | None
) -> tuple[DataFrame, list[str]]:
    """The id, the vector and then the metadata; and the names of the metadata."""
    columns.check_frame(df)
    ids, vectors = columns.field_of(df, id_col), columns.field_of(df, vector_col)
    if metadata_cols is None:
        described = [field for field in df.schema if field not in (ids, vectors)]
    else:
        names = [metadata_cols] if isinstance(metadata_cols, str) else metadata_cols
        described = [columns.field_of(df, name) for name in names]
    if len(described) > MAX_METADATA_COLUMNS:
        raise InputError(
            f"There are {len(described):,} metadata columns; the limit is "
            f"{MAX_METADATA_COLUMNS:,}. Choose some with metadata_cols."
        )
    rows = df.select(
        columns.id_column(ids),
        columns.vector_column(vectors),
        *(columns.column_of(field).alias(f"metadata_{n}") for n, field in enumerate(described)),
    )
    return rows, [field.name for field in described]


def _sampled(queries: DataFrame, vector_col: str) -> Any:
    """As many queries as an index keeps, drawn evenly whatever the partitioning."""
    name = queries.columns[0] if len(queries.columns) == 1 else vector_col
    vectors = queries.select(columns.vector_column(columns.field_of(queries, name)))
    return session.collected(
        vectors.orderBy(functions.xxhash64(columns.VECTOR)).limit(MOST_QUERIES)
    )


def _parts(outcomes: list[Manifest | DiskMipsError]) -> list[Manifest]:
    """Spark hands back one attempt's outcome for each task, so no other attempt gets named."""
    errors = [outcome for outcome in outcomes if isinstance(outcome, DiskMipsError)]
    if errors:
        # Bad input stops the other tasks, whose errors then only say that they were stopped.
        raise next((error for error in errors if isinstance(error, InputError)), errors[0])
    return [part for part in outcomes if isinstance(part, Manifest) and part.segments]


def _joined(empty: Manifest, parts: list[Manifest]) -> Manifest:
    return replace(
        empty,
        segments=[record for part in parts for record in part.segments],
        id_type=parts[0].id_type if parts else None,
        next_id=max((part.next_id for part in parts), default=0),
    )
