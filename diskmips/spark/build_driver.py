"""The driver's part of a build: it holds the transaction, and commits what the tasks wrote."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, functions

from diskmips.errors import DiskMipsError, InputError
from diskmips.formats.sources import open_source
from diskmips.index import Index, PathLike, checked_choices, index_root
from diskmips.items.vectors import check_shape
from diskmips.limits import MAX_METADATA_COLUMNS
from diskmips.query.request import whole_number
from diskmips.schemes.options import Scheme
from diskmips.spark import columns
from diskmips.spark.build_task import OUTCOME_SCHEMA, BuildTask
from diskmips.spark.columns import ID, ORIGIN
from diskmips.storage.manifest import Manifest
from diskmips.storage.segment import Segment
from diskmips.write import operations
from diskmips.write.calibration import MOST_QUERIES
from diskmips.write.draft import Draft
from diskmips.write.settings import DEFAULT_LOCK_TIMEOUT, DEFAULT_MEMORY, Settings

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
    metric: str = "ip",
    scheme: str | Scheme = "learned",
    dtype: Any = "float32",
    memory: str | int = DEFAULT_MEMORY,
    sample_queries: Any = None,
    seed: int = 0,
    overwrite: bool = False,
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT,
) -> Index:
    """Build an index of a DataFrame's rows in the folder `path`, as one commit, and return it open.

    `vector_col` holds arrays of numbers or Spark ML vectors, and `id_col` integers or strings.
    `metadata_cols` are all the other columns by default. One task writes each of `segments`, by
    default one for each 4 GiB of vectors, within `memory`. `sample_queries` may be a DataFrame,
    with one column or with `vector_col`. The rest is as in `diskmips.build`.
    """
    root, choices = index_root(path), checked_choices(metric, dtype, scheme, seed)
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

    with operations.creating(root, settings, dim=dim, overwrite=overwrite, **choices) as draft:
        if isinstance(sample_queries, DataFrame):
            sample_queries = _sampled(sample_queries, vector_col)
        if sample_queries is not None:
            operations.keep_queries(draft, open_source(sample_queries, role="queries", dim=dim))
        task = BuildTask.permitted(draft, metadata_names)
        # By id, so that an id given twice meets itself in one task. Sorted, so that the index does
        # not depend on the order in which the shuffle delivers.
        outcomes = (
            rows.repartition(segments or segment_count(rows.count(), task.manifest), ID)
            .sortWithinPartitions(ID)
            .mapInArrow(task.run, OUTCOME_SCHEMA)
            .collect()
        )
        _adopt(draft, [pickle.loads(outcome) for (outcome,) in outcomes])
        return Index(draft.commit(), settings.kernel, lock_timeout)


def segment_count(items: int, manifest: Manifest) -> int:
    item_bytes = max(manifest.dim * np.dtype(manifest.dtype).itemsize, _LEAST_ITEM_BYTES)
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
    return vectors.orderBy(functions.xxhash64(columns.VECTOR)).limit(MOST_QUERIES).toArrow()


def _adopt(draft: Draft, outcomes: list[Manifest | DiskMipsError]) -> None:
    """Spark hands back one attempt's outcome for each task, so no other attempt gets named."""
    errors = [outcome for outcome in outcomes if isinstance(outcome, DiskMipsError)]
    if errors:
        # Bad input stops the other tasks, whose errors then only say that they were stopped.
        raise next((error for error in errors if isinstance(error, InputError)), errors[0])
    parts = [part for part in outcomes if isinstance(part, Manifest) and part.segments]
    root = draft.snapshot.root
    draft.change(
        [Segment(root, part, record) for part in parts for record in part.segments],
        id_type=parts[0].id_type if parts else None,
        next_id=max((part.next_id for part in parts), default=0),
    )
