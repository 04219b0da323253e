"""The driver's part of a search: it checks the request, fixes the snapshot, and lays out a plan."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pyspark.sql import Column, DataFrame, Window, functions, types

from diskmips.arguments import parse_size, whole_number
from diskmips.errors import InputError, InputTypeError
from diskmips.index import index_root
from diskmips.items import batch
from diskmips.items.batch import IdType
from diskmips.items.ids import as_ids
from diskmips.query.condition_tree import AllOf
from diskmips.query.conditions import Where, parse_where
from diskmips.query.filters import Choice
from diskmips.query.own_conditions import match_columns
from diskmips.query.request import check_request
from diskmips.remote.published import Published
from diskmips.remote.urls import StorageOptions, Url, is_url
from diskmips.spark import columns, index_columns, plans, session
from diskmips.spark.columns import ID, ID_TYPES
from diskmips.spark.executor import Share, beyond_address_limit
from diskmips.spark.search_task import ALLOW, EXCLUDE, FINGERPRINT, GROUP, MATCH, SearchTask
from diskmips.storage.columns import Columns
from diskmips.storage.manifest import Manifest, encode_manifest
from diskmips.storage.snapshot import Snapshot
from diskmips.types import Ids, PathLike


def search(
    df: DataFrame,
    path: PathLike,
    k: int | None = 10,
    *,
    vector_col: str,
    id_col: str,
    exclude_col: str | None = None,
    allow_col: str | None = None,
    match_cols: str | Sequence[str] | None = None,
    recall: float | None = None,
    probe: int | None = None,
    exact: bool = False,
    allow: Ids | DataFrame | None = None,
    where: Where | None = None,
    min_score: float | None = None,
    group_by: str | None = None,
    group_size: int = 1,
    plan: Literal["auto", "queries", "segments"] = "auto",
    cache_memory: str | int | None = None,
    storage_options: StorageOptions | None = None,
) -> DataFrame:
    """Find the k best items for each row of a DataFrame.

    Args:
        df: The queries, one in each row.
        path: The index's URL, or a folder that all executors share.
        k: How many hits each query gets. None, with `min_score`, gives all that reach it.
        vector_col: The column of vectors: arrays of numbers, or Spark ML vectors.
        id_col: The column that names the queries.
        exclude_col: A column of arrays of ids, which each query leaves out.
        allow_col: A column of arrays of ids, which are the only ones that each query may get.
        match_cols: A column, or several, that `df` and the index both have. Each query gets only
            the items whose value equals its own.
        recall: As in `Index.search`.
        probe: As in `Index.search`.
        exact: As in `Index.search`.
        allow: The only ids that may be returned: a collection, or a DataFrame of one column.
        where: As in `Index.search`.
        min_score: As in `Index.search`.
        group_by: As in `Index.search`.
        group_size: As in `Index.search`.
        plan: With "queries" each task searches the whole index. With "segments" each searches a
            part, and the hits are merged. "auto" chooses by `cache_memory`.
        cache_memory: The size of index above which "auto" splits it. By default it is
            `spark.executor.memory`.
        storage_options: Keyword arguments for the URL's fsspec file system. Tasks get them too.

    Returns:
        A lazy DataFrame of query, rank (from 1), id and score, which answers from the state that
        the index has now.

    Raises:
        InputError: A column or an argument can't be taken.
        IndexNotFoundError: There is no index at `path`.
        StorageError: The store can't be reached, or a task could not map its part of the index.

    Example:
        >>> users = spark.createDataFrame([("ann", [1.0, 1.0])], ["name", "features"])
        >>> search(users, path, k=1, vector_col="features", id_col="name").collect()
        [Row(query='ann', rank=1, id=8, score=2.0)]
    """
    request = check_request(k, recall, probe, exact, min_score, None)
    columns.check_frame(df)
    place = Url(os.fsdecode(path), storage_options) if is_url(path) else index_root(path)
    choice = Choice(None, None, where, match_columns(match_cols), group_by, group_size)
    manifest, known = _state_of(place, choice)
    parts = _parts(df, manifest, plan, cache_memory)
    choice, fields = _checked(choice, known)
    if allow is not None and allow_col is not None:
        raise InputError("Give allow or allow_col, not both.")

    names = columns.field_of(df, id_col)
    lists = {EXCLUDE: exclude_col, ALLOW: allow_col}
    lists = {role: name for role, name in lists.items() if name is not None}
    queries = df.select(
        columns.column_of(names).alias(ID),
        columns.vector_column(columns.field_of(df, vector_col)),
        *(
            _id_lists(columns.field_of(df, name), manifest.id_type).alias(role)
            for role, name in lists.items()
        ),
        *(
            columns.column_of(columns.field_of(df, name)).alias(f"{MATCH}_{number}")
            for number, name in enumerate(choice.match)
        ),
    )
    allowed = None if allow is None else session.shared(df, _allowed(allow, manifest.id_type))
    tasks = [
        SearchTask(
            Share(place, encode_manifest(index_columns.knowing(part, known, fields))),
            plans.request_for(part, manifest, request),
            choice,
            allowed,
            tuple(lists),
        )
        for part in parts
    ]
    schema = (
        types.StructType()
        .add("query", names.dataType)
        .add("rank", types.LongType())
        .add("id", ID_TYPES[manifest.id_type or "int"])
        .add("score", types.DoubleType())
    )
    if len(tasks) == 1:
        return queries.mapInArrow(tasks[0].run, schema)
    return _merged(queries, tasks, schema, request.k)


def _state_of(place: Path | Url, choice: Choice) -> tuple[Manifest, Columns]:
    """Of an index at a URL, the driver fetches no segment."""
    if isinstance(place, Path):
        snapshot = Snapshot.latest(place)
        return snapshot.manifest, snapshot.schema
    home = Published(place)
    manifest = home.manifest()
    if choice.where is None and choice.group_by is None and not choice.match:
        return manifest, Columns({})
    return manifest, index_columns.published_columns(home, manifest)


def _checked(choice: Choice, known: Columns) -> tuple[Choice, list[str]]:
    """The choice as tasks take it, and the fields that they will look up by name."""
    if choice.where is not None:
        choice = choice._replace(where=AllOf(parse_where(choice.where, known)))
    names = list(choice.match)
    if choice.group_by is None:
        if choice.group_size != 1:
            raise InputError("group_size counts the hits for each value of group_by. Give both.")
    elif not isinstance(choice.group_by, str):
        raise InputTypeError(f"group_by takes the name of one column, not {choice.group_by!r}.")
    else:
        names.append(choice.group_by)
        choice = choice._replace(group_size=whole_number("group_size", choice.group_size))
    return choice, [] if known.is_blank else names


def _parts(
    df: DataFrame, manifest: Manifest, plan: str, cache_memory: str | int | None
) -> list[Manifest]:
    if cache_memory is None:
        cache_memory = session.spark_size(session.setting(df, "spark.executor.memory") or "1g")
    cache, limit = parse_size(cache_memory), session.address_limit(df)
    # Python and its libraries need address space too.
    parts = plans.split(manifest, plan, min(cache, limit // 2) if limit else cache)
    largest = max(map(plans.size_of, parts))
    if limit and largest > limit:
        can_split = len(parts) == 1 and len(manifest.segments) > 1
        other = "pass plan='segments'" if can_split else "build the index with more segments"
        raise beyond_address_limit(largest, limit, f"Raise it or unset it, or {other}.")
    return parts


def _id_lists(field: types.StructField, id_type: IdType | None) -> Column:
    kind = field.dataType
    held = columns.id_type_of(kind.elementType) if isinstance(kind, types.ArrayType) else None
    if held is None or id_type not in (None, held):
        raise columns.wrong_type(field, f"arrays of ids, of the index's type ({id_type or 'any'})")
    assert isinstance(kind, types.ArrayType)
    column = columns.column_of(field)
    return functions.array_compact(column) if kind.containsNull else column


def _allowed(allow: Any, id_type: IdType | None) -> batch.Ids:
    if session.is_frame(allow):
        if len(allow.columns) != 1:
            raise InputError(
                f"allow has {len(allow.columns)} columns. Select the one that holds the ids."
            )
        allow = session.collected(allow.select(columns.id_column(allow.schema[0]))).column(ID)
    return as_ids(allow, id_type)


def _merged(
    queries: DataFrame, tasks: list[SearchTask], schema: types.StructType, k: int | None
) -> DataFrame:
    """Each part of the index answers every query, and the best k of all their hits are kept."""
    # It keeps apart the hits of different queries that share an id. A row number would too, but
    # may come out otherwise when Spark computes a partition again.
    fingerprint = functions.xxhash64(*(name for name in queries.columns if name != ID))
    # Few tasks for each part, since each pulls that part into its machine's cache; but not one, or
    # Spark would run the whole union as one task. The shuffle is written once for all the parts.
    slices = max(2, -(-session.parallelism(queries) // len(tasks)))
    queries = queries.withColumn(FINGERPRINT, fingerprint).repartition(slices)
    marked = types.StructType([*schema, types.StructField(FINGERPRINT, types.LongType())])
    choice = tasks[0].choice
    if choice.group_by is not None:
        marked = marked.add(GROUP, types.LongType())
    hits = functools.reduce(
        lambda first, second: first.union(second),
        (queries.mapInArrow(task.run, marked) for task in tasks),
    )
    # A dense rank, so that a query given twice gets its hits twice, as it does without a merge.
    order = Window.partitionBy("query", FINGERPRINT).orderBy(functions.desc("score"), "id")
    if choice.group_by is not None:
        # A group may have items in several parts, so its limit is applied once more.
        group = Window.partitionBy("query", FINGERPRINT, GROUP)
        within = functions.dense_rank().over(group.orderBy(functions.desc("score"), "id"))
        hits = hits.withColumn("rank", within)
        hits = hits.where(hits[GROUP].isNull() | (hits["rank"] <= choice.group_size))
    hits = hits.withColumn("rank", functions.dense_rank().over(order))
    if k is not None:
        hits = hits.where(hits["rank"] <= k)
    return hits.select("query", hits["rank"].cast("long"), "id", "score")
