"""The driver's part of a search: it checks the request, fixes the snapshot, and lays out a plan."""

from __future__ import annotations

import functools
from typing import Any

from pyspark.sql import Column, DataFrame, Window, functions, types

from diskmips.errors import InputError
from diskmips.index import PathLike, index_root
from diskmips.items.batch import Ids, IdType
from diskmips.items.ids import as_ids
from diskmips.query.conditions import parse_where
from diskmips.query.request import check_request
from diskmips.spark import columns, plans
from diskmips.spark.columns import ID, ID_TYPES
from diskmips.spark.executor import Share
from diskmips.spark.search_task import EXCLUDE, FINGERPRINT, SearchTask
from diskmips.storage.manifest import encode_manifest
from diskmips.storage.snapshot import Snapshot
from diskmips.write.settings import parse_size


def search(
    df: DataFrame,
    path: PathLike,
    k: int | None = 10,
    *,
    vector_col: str,
    id_col: str,
    exclude_col: str | None = None,
    recall: float | None = None,
    probe: int | None = None,
    exact: bool = False,
    allow: Any = None,
    where: Any = None,
    min_score: float | None = None,
    plan: str = "auto",
    cache_memory: str | int | None = None,
) -> DataFrame:
    """The k best items for each row of a DataFrame, as rows of query, rank (from 1), id and score.

    `vector_col` holds arrays of numbers or Spark ML vectors, `id_col` names the queries, and
    `exclude_col` holds an array of ids to leave out for each. `allow` may be a DataFrame of one
    column. Effort and filters are as in `Index.search`.

    With `plan="queries"` each task searches the whole index. With "segments" each searches a part,
    and the hits are merged. "auto" takes the latter if the index is larger than `cache_memory`,
    which is `spark.executor.memory` by default.

    The result is lazy, and answers from the state that the index has now.
    """
    request = check_request(k, recall, probe, exact, min_score, None)
    columns.check_frame(df)
    snapshot, context = Snapshot.latest(index_root(path)), df.sparkSession.sparkContext
    manifest = snapshot.manifest
    if cache_memory is None:
        cache_memory = plans.spark_size(context.getConf().get("spark.executor.memory", "1g"))
    parts = plans.split(manifest, plan, parse_size(cache_memory))
    if where is not None:
        parse_where(where, snapshot.columns)

    names = columns.field_of(df, id_col)
    asked = [columns.vector_column(columns.field_of(df, vector_col))]
    if exclude_col is not None:
        asked.append(_exclusions(columns.field_of(df, exclude_col), manifest.id_type))
    queries = df.select(columns.column_of(names).alias(ID), *asked)
    allowed = None if allow is None else context.broadcast(_allowed(allow, manifest.id_type))
    tasks = [
        SearchTask(
            Share(snapshot.root, encode_manifest(part), snapshot.columns),
            plans.request_for(part, manifest, request),
            where,
            allowed,
            exclude_col is not None,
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


def _exclusions(field: types.StructField, id_type: IdType | None) -> Column:
    kind = field.dataType
    held = columns.id_type_of(kind.elementType) if isinstance(kind, types.ArrayType) else None
    if held is None or id_type not in (None, held):
        raise columns.wrong_type(field, f"arrays of ids, of the index's type ({id_type or 'any'})")
    assert isinstance(kind, types.ArrayType)
    column = columns.column_of(field)
    return (functions.array_compact(column) if kind.containsNull else column).alias(EXCLUDE)


def _allowed(allow: Any, id_type: IdType | None) -> Ids:
    if isinstance(allow, DataFrame):
        if len(allow.columns) != 1:
            raise InputError(
                f"allow has {len(allow.columns)} columns. Select the one that holds the ids."
            )
        allow = allow.select(columns.id_column(allow.schema[0])).toArrow().column(ID)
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
    slices = max(2, -(-queries.sparkSession.sparkContext.defaultParallelism // len(tasks)))
    queries = queries.withColumn(FINGERPRINT, fingerprint).repartition(slices)
    marked = types.StructType([*schema, types.StructField(FINGERPRINT, types.LongType())])
    hits = functools.reduce(
        lambda first, second: first.union(second),
        (queries.mapInArrow(task.run, marked) for task in tasks),
    )
    # A dense rank, so that a query given twice gets its hits twice, as it does without a merge.
    order = Window.partitionBy("query", FINGERPRINT).orderBy(functions.desc("score"), "id")
    hits = hits.withColumn("rank", functions.dense_rank().over(order))
    if k is not None:
        hits = hits.where(hits["rank"] <= k)
    return hits.select("query", hits["rank"].cast("long"), "id", "score")
