"""`exclude` and `allow` in all their forms, as the sorted lists that a kernel takes."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.items.arrays import Array
from diskmips.items.batch import Ids, IdType
from diskmips.items.hints import warn
from diskmips.items.ids import as_ids, as_list, is_one_id, join_ids, spells_integer
from diskmips.items.packed_lists import PackedLists
from diskmips.items.vectors import plain_array
from diskmips.kernels.interface import Exclusions

_NOUNS = {"exclude": "exclusions", "allow": "allowed ids"}


class IdLists:
    """Ids for all queries, which are then in `shared`, or a list of ids for each query.

    Lists that carry labels (a mapping, a Series, pairs from a table) go to the query of that id,
    or of that row number where the queries have no ids. A query that has no list gets an empty
    one. `argument` is "exclude" or "allow". One object serves one search on one snapshot.
    """

    def __init__(self, given: Any, id_type: IdType | None, argument: str = "exclude") -> None:
        if isinstance(given, IdLists):
            self.__dict__ = given.__dict__
            return
        self._id_type, self._argument = id_type, argument
        self.shared: Ids | None = None
        self._rows: Any = given
        # The list of each label, or for packed lists its place. None if they go by position.
        self._by_label: Mapping[Any, Any] | None = None
        self._is_series = self._has_matched = False
        self._names: Ids | None = None
        self._vocabulary_labels: Array | None = None
        if isinstance(given, PackedLists):
            self._by_label = given.places
        elif hasattr(given, "tocsr"):
            self._rows = _sparse_lists(given, id_type)
        elif isinstance(given, Mapping):
            self._by_label = given
        elif is_one_id(given):
            self.shared = as_ids(given, id_type)
        else:
            self._take_collection(given)

    def _take_collection(self, given: Any) -> None:
        if hasattr(given, "__array__"):
            self._rows = np.atleast_1d(np.asarray(plain_array(given)))
        elif not isinstance(given, list | tuple | range):
            self._rows = list(given)
        first = next((row for row in self._rows if not _is_blank(row)), ())
        is_column = self._argument == "allow" and getattr(self._rows, "shape", ())[1:] == (1,)
        if not len(self._rows) or is_one_id(first) or is_column:
            self.shared = as_ids(self._rows, self._id_type)
        elif hasattr(given, "iloc") and _has_labels(given):
            self._is_series = True
            lists: dict[Any, Any] = {}
            for label, row in zip(given.index.tolist(), self._rows, strict=True):
                if label in lists:
                    row = [*as_list(self._row(lists[label], label)), *self._row(row, label)]
                lists[label] = row
            self._by_label = lists

    @property
    def are_packed(self) -> bool:
        return isinstance(self._rows, PackedLists)

    def expect(self, count: int | None, names: Ids | None) -> None:
        """Say what is known of the queries before the search: how many, and their ids if any."""
        self._names = names
        if self._by_label is None or count is None:
            return
        if names is not None:
            if isinstance(self._rows, Mapping) and self._stray_key(count) is None:
                self._choose_rows_or_names(self._keys(names))
        elif self._is_series and len(self._rows) == count and self._stray_key(count) is not None:
            self._by_label = None
            warn(
                f"The Series given as {self._argument} has labels, but the queries have no ids to "
                "match them with, so its lists were taken in order. Give the queries as a "
                "DataFrame or Series with the same index, or pass the lists as .tolist()."
            )

    def _choose_rows_or_names(self, names: list[Any]) -> None:
        """For a mapping whose keys are all row numbers, although the queries have ids."""
        shared = self._rows.keys() & names
        if len(shared) < len(self._rows):
            self._names = None
        if shared and names != list(range(len(names))):
            warn(
                f"The keys of {self._argument} could be the queries' ids or their row numbers, "
                f"and were taken as {'rows' if self._names is None else 'ids'}. Give a Series to "
                "match by id, or a list to match by row."
            )

    def check_count(self, queries: int, *, complete: bool = True) -> None:
        """Call with `complete` once all the queries have had their lists."""
        if self._by_label is not None:
            if complete and queries and self._by_label and not self._has_matched:
                origin = getattr(self._rows, "origin", None) or self._argument
                warn(
                    f"No pair in {origin} names one of the queries, so it "
                    f"{'excluded' if self._argument == 'exclude' else 'allowed'} nothing. "
                    "A query is named by its own id, or else by its row number from 0."
                )
        elif self.shared is None:
            rows = len(self._rows)
            if rows < queries or (complete and rows > queries):
                raise InputError(
                    f"{self._argument} has {rows:,} rows for {'' if complete else 'at least '}"
                    f"{queries:,} queries. Give one row for each query, or one flat list for all "
                    "of them."
                )

    def for_all(self, count: int, labels_of: Callable[[Ids], Array]) -> Exclusions:
        """For a whole batch. Its queries are known by their rows, unless `expect` named them."""
        if self._by_label is None:
            self.check_count(count)
        elif self._names is None and (key := self._stray_key(count)) is not None:
            # A key that is passed over would let a user's seen items come back unnoticed.
            raise InputError(
                f"{self._argument} has the key {key[0]!r}, which is not a row of the {count:,} "
                "queries. Key it by row number, or give the queries as a table with their ids."
            )
        lists = self.for_queries(0, count, self._names, labels_of)
        if self._names is not None and self._by_label is not None and count > 1:
            self.check_count(count)
        return lists

    def for_queries(
        self, start: int, count: int, names: Ids | None, labels_of: Callable[[Ids], Array]
    ) -> Exclusions:
        """For queries `start` onwards, whose ids are `names` if they have any."""
        if self.shared is not None:
            labels = np.sort(labels_of(self.shared))
            return Exclusions(np.tile([0, len(labels)], (count, 1)), labels)
        keys: Sequence[Any] = range(start, start + count)
        if self._by_label is not None:
            keys = self._keys(np.arange(start, start + count) if names is None else names)
            self._has_matched = self._has_matched or any(map(self._by_label.__contains__, keys))
        if isinstance(self._rows, PackedLists):
            return self._packed_lists(keys, labels_of)
        if self._by_label is None:
            rows = self._rows[start : start + count]
        else:
            rows = list(map(self._by_label.get, keys))
        if isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype == object:
            # The spare slots of an earlier search's string ids.
            rows = [[id_ for id_ in row if id_ is not None] for row in rows]
        elif isinstance(rows, np.ndarray) and rows.ndim == 2:
            labels = labels_of(as_ids(rows.ravel(), self._id_type))
            return _sorted_spans(np.arange(count + 1) * rows.shape[1], labels)
        bounds, ids = self._joined(rows, keys)
        if not isinstance(ids, list):
            return _sorted_spans(bounds, labels_of(ids))
        distinct = list(set(ids))
        known = dict(zip(distinct, labels_of(distinct).tolist(), strict=True))
        return _sorted_spans(bounds, np.fromiter(map(known.__getitem__, ids), np.int64, len(ids)))

    def _keys(self, names: Ids) -> list[Any]:
        """The queries' ids as the labels spell them: JSON's keys, for one, are always text."""
        keys, label = as_list(names), next(iter(self._by_label or ()), None)
        if isinstance(label, str):
            return keys if isinstance(names, list) else list(map(str, keys))
        if isinstance(label, numbers.Number) and isinstance(names, list):
            return [int(key) if spells_integer(key) else key for key in keys]
        if hasattr(label, "urn"):
            uuids = {str(uuid): uuid for uuid in self._by_label or ()}
            return [uuids.get(key) for key in keys]
        return keys

    def _stray_key(self, count: int) -> tuple[Any] | None:
        """A label that is not the number of a row, in a tuple, since it may be None."""
        for key in self._by_label or ():
            row = int(key) if isinstance(key, str) and spells_integer(key) else key
            if not isinstance(row, numbers.Integral) or not 0 <= int(row) < count:
                return (key,)
        return None

    def _packed_lists(self, keys: Sequence[Any], labels_of: Callable[[Ids], Array]) -> Exclusions:
        places = keys if self._by_label is None else map(self._by_label.get, keys, repeat(-1))
        bounds, values = self._rows.take(np.fromiter(places, np.int64, len(keys)))
        if self._rows.vocabulary is None:
            return _sorted_spans(bounds, labels_of(values))
        if self._vocabulary_labels is None:
            self._vocabulary_labels = self._rows.vocabulary.mapped(labels_of)
        return _sorted_spans(bounds, self._vocabulary_labels[values])

    def _joined(self, rows: Sequence[Any], keys: Sequence[Any]) -> tuple[Array, Ids]:
        if set(map(type, rows)) <= {list, tuple, set}:
            try:
                ids = as_ids(list(chain.from_iterable(rows)), self._id_type)
                return np.cumsum([0, *map(len, rows)]), ids
            except InputError:
                pass  # Row by row, the error names the query.
        lists = list(map(self._row, rows, keys))
        joined = join_ids([ids for ids in lists if len(ids)], self._id_type)
        return np.cumsum([0, *map(len, lists)]), joined

    def _row(self, row: Any, query: Any) -> Ids:
        try:
            return as_ids(() if _is_blank(row) else row, self._id_type)
        except InputError as error:
            noun = _NOUNS[self._argument]
            raise type(error)(f"In the {noun} of query {query}: {error}") from None


def _is_blank(row: Any) -> bool:
    """pandas fills with NaN where a user has no list."""
    return row is None or (isinstance(row, float) and row != row)


def _has_labels(frame: Any) -> bool:
    index = frame.index
    return index.name is not None or not np.array_equal(index, np.arange(len(index)))


def _sparse_lists(matrix: Any, id_type: IdType | None) -> PackedLists:
    if id_type == "str":
        raise InputTypeError(
            "The columns of a sparse matrix are integer ids, and this index's ids are "
            "strings. Pass a list of ids for each query."
        )
    matrix = (matrix if matrix.ndim == 2 else matrix.reshape(1, -1)).tocsr()
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return PackedLists(matrix.indptr, matrix.indices)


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
