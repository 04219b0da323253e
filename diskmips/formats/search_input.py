"""The arguments of a search that may be tables: the queries, `exclude` and `allow`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.id_sources import read_id_lists
from diskmips.formats.sources import open_source
from diskmips.formats.tables.frames import counts_rows, has_columns, is_flat, lone_query
from diskmips.formats.tables.names import id_name_rank, is_query_name, numbered_families
from diskmips.items.batch import Ids, IdType
from diskmips.items.ids import as_ids, join_ids, type_of
from diskmips.query.exclusions import IdLists


def read_queries(queries: Any, dim: int) -> tuple[Any, Ids | None]:
    """What `Index.search` was given, as vectors, with the queries' own ids if they have any.

    Only a table is read here. An array or a list is passed on as it is.
    """
    if isinstance(queries, np.ndarray | list | tuple) or not (
        isinstance(queries, Mapping) or has_columns(queries)
    ):
        return queries, None
    if not isinstance(queries, Mapping) and is_flat(queries):
        return lone_query(queries), None
    if (bare := _bare_frame(queries, dim)) is not None:
        return bare
    try:
        source = open_source(queries, role="queries", dim=dim)
        batches = list(source.batches)
    except InputError:
        # Labels such as dates can't be ids, and are no reason to refuse the search.
        if not hasattr(queries, "iloc") or queries.index.inferred_type in ("integer", "string"):
            raise
        return read_queries(queries.reset_index(drop=True), dim)
    if not batches:
        return np.empty((0, source.dim or dim), np.float32), None
    names = [batch.ids for batch in batches if batch.ids is not None]
    return np.concatenate([batch.vectors for batch in batches]), join_ids(names) if names else None


def _bare_frame(frame: Any, dim: int) -> tuple[Any, Ids | None] | None:
    """A frame that is nothing but dimensions, without the cost of a look at each column."""
    index = frame.index if hasattr(frame, "iloc") else None
    is_frame = hasattr(frame, "to_numpy") and getattr(frame, "shape", ())[1:] == (dim,)
    if not is_frame or (index is not None and index.nlevels > 1):
        return None
    order = _dimension_order(tuple(map(str, list(frame.columns))))
    if order is None or (vectors := frame.to_numpy()).dtype.kind not in "fiub":
        return None
    if index is None or counts_rows(index) or index.inferred_type not in ("integer", "string"):
        return vectors[:, order], None
    return vectors[:, order], as_ids(index)


@lru_cache(4)
def _dimension_order(names: tuple[str, ...]) -> list[int] | slice | None:
    if any(id_name_rank(name) in (0, 1) for name in names):
        return None
    families = numbered_families(names, range(len(names)))
    return families[0] if list(map(len, families)) == [len(names)] else slice(None)


def query_count(vectors: Any) -> int | None:
    """None where it is not plain to see. The search then says what is wrong."""
    shape = getattr(vectors, "shape", None)
    if shape is None and isinstance(vectors, list | tuple) and vectors:
        return len(vectors) if hasattr(vectors[0], "__len__") else 1
    return None if not shape else shape[0] if len(shape) > 1 else 1


def read_filter(
    given: Any,
    argument: str,
    id_type: IdType | None,
    holds: Callable[[str], bool],
    count: int | None,
    names: Ids | IdType | None,
) -> IdLists | None:
    """`exclude` or `allow` in any form, a table and the Path of a file too, ready for a search.

    `id_type` and `holds` are the index's. `count` is the number of queries if it is known, and
    `names` are their ids, or just the type of those where they come a batch at a time.
    """
    if given is None:
        return None
    query_type = names if names is None or isinstance(names, str) else type_of(names)
    if isinstance(given, os.PathLike) or _is_id_table(given):
        given = read_id_lists(given, id_type or "str", query_type or "int", holds)
    lists = IdLists(given, id_type, argument)
    if not isinstance(names, str):
        lists.expect(count, names)
    return lists


def _is_id_table(value: Any) -> bool:
    if isinstance(value, np.ndarray | list | Mapping):
        return False
    if not hasattr(value, "iloc"):
        return has_columns(value) and hasattr(type(value), "schema")
    if value.ndim == 1:  # Such as frame.set_index("user")["item"]
        return is_flat(value) and is_query_name(str(value.index.name))
    # A frame that is only an array, with a row for each query, has numbers for names.
    return any(isinstance(name, str) for name in value.columns)
