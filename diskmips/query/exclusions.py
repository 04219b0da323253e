"""`exclude` in all its forms, as the sorted lists that a kernel takes."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.items.batch import Ids, IdType
from diskmips.items.ids import as_ids, as_list, join_ids
from diskmips.kernels.interface import Array, Exclusions


def _is_id(value: Any) -> bool:
    return isinstance(value, str | bytes | numbers.Number) or not isinstance(value, Iterable)


class Excluded:
    """`shared` holds the ids that every query leaves out, where that is the form given."""

    def __init__(self, exclude: Any, id_type: IdType | None) -> None:
        self._id_type = id_type
        self.shared: Ids | None = None
        self._rows: Any = exclude
        self._is_sparse = hasattr(exclude, "tocsr")
        if self._is_sparse:
            if id_type == "str":
                raise InputTypeError(
                    "The columns of a sparse matrix are integer ids, and this index's ids are "
                    "strings. Pass a list of ids for each query."
                )
            self._rows = (exclude if exclude.ndim == 2 else exclude.reshape(1, -1)).tocsr()
        elif _is_id(exclude):
            self.shared = as_ids(exclude, id_type)
        elif not isinstance(exclude, Mapping):
            if hasattr(exclude, "__array__"):
                self._rows = np.atleast_1d(np.asarray(exclude))
            elif not isinstance(exclude, list | tuple | range):
                self._rows = list(exclude)
            first = next((row for row in self._rows if row is not None), ())
            if not len(self._rows) or _is_id(first):
                self.shared = as_ids(self._rows, id_type)

    def check_count(self, queries: int, *, complete: bool = True) -> None:
        if self.shared is not None or isinstance(self._rows, Mapping):
            return
        rows = self._rows.shape[0] if self._is_sparse else len(self._rows)
        if rows < queries or (complete and rows > queries):
            raise InputError(
                f"exclude has {rows:,} rows for {'' if complete else 'at least '}{queries:,} "
                "queries. Give one row for each query, or one flat list for all of them."
            )

    def for_all(self, count: int, labels_of: Callable[[Ids], Array]) -> Exclusions:
        """For a whole batch, whose queries are known only by their rows."""
        self.check_count(count)
        # A key that is passed over would let a user's seen items come back unnoticed.
        for key in self._rows if isinstance(self._rows, Mapping) else ():
            if not isinstance(key, numbers.Integral) or not 0 <= int(key) < count:
                raise InputError(
                    f"exclude has the key {key!r}, which is not a row of the {count:,} queries. "
                    "Key it by row number, or give one list of ids for each query."
                )
        return self.for_queries(0, count, None, labels_of)

    def for_queries(
        self, start: int, count: int, names: Ids | None, labels_of: Callable[[Ids], Array]
    ) -> Exclusions:
        """For queries `start` onwards. A mapping's keys are `names`, or else row numbers."""
        if self.shared is not None:
            labels = np.sort(labels_of(self.shared))
            return Exclusions(np.tile([0, len(labels)], (count, 1)), labels)
        if self._is_sparse:
            return self._sparse_rows(start, count)
        if isinstance(self._rows, Mapping):
            keys = range(start, start + count) if names is None else as_list(names)
            rows = [self._rows.get(key) for key in keys]
        else:
            rows = self._rows[start : start + count]
        if isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype == object:
            # The spare slots of an earlier search's string ids.
            rows = [[id_ for id_ in row if id_ is not None] for row in rows]
        elif isinstance(rows, np.ndarray) and rows.ndim == 2:
            labels = labels_of(as_ids(rows.ravel(), self._id_type))
            return _sorted_spans(np.arange(count + 1) * rows.shape[1], labels)
        lists = [self._row(row, start + place) for place, row in enumerate(rows)]
        bounds = np.cumsum([0, *map(len, lists)])
        joined = join_ids([ids for ids in lists if len(ids)], self._id_type)
        return _sorted_spans(bounds, labels_of(joined))

    def _row(self, row: Any, query: int) -> Ids:
        try:
            return as_ids(() if row is None else row, self._id_type)
        except InputError as error:
            raise type(error)(f"In the exclusions of query {query}: {error}") from None

    def _sparse_rows(self, start: int, count: int) -> Exclusions:
        matrix = self._rows
        first, last = matrix.indptr[start], matrix.indptr[start + count]
        bounds = matrix.indptr[start : start + count + 1].astype(np.int64) - first
        labels, present = matrix.indices[first:last].astype(np.int64), matrix.data[first:last] != 0
        if not present.all():
            bounds, labels = np.append(0, np.cumsum(present))[bounds], labels[present]
        return _sorted_spans(bounds, labels)


def _sorted_spans(bounds: Array, labels: Array) -> Exclusions:
    rising = np.ones(len(labels) + 1, bool)
    np.greater_equal(labels[1:], labels[:-1], out=rising[1 : len(labels)])
    rising[bounds] = True
    if not rising.all():
        owners = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        if labels.min() >= 0 and labels.max() < 1 << 32:
            # One plain sort is many times faster than a sort by two keys.
            labels = np.sort(owners << 32 | labels) & 0xFFFFFFFF
        else:
            labels = labels[np.lexsort((labels, owners))]
    return Exclusions(np.column_stack([bounds[:-1], bounds[1:]]), np.ascontiguousarray(labels))
