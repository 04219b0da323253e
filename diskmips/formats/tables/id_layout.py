"""Which column of a table holds ids, and which, if any, says for what query."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.layout import Chooser
from diskmips.formats.tables.names import (
    best_id_names,
    folded,
    id_name_rank,
    is_descriptive_name,
    is_id_list_name,
    is_query_name,
    is_vector_name,
    listed,
)
from diskmips.formats.tables.table import Column, ColumnLayout, Table, is_list
from diskmips.items.hints import hint, warn
from diskmips.items.ids import spells_integer


def choose_id_layout(table: Table, request: ReadRequest) -> ColumnLayout:
    chooser = _IdChooser(table, request)
    query, id_at = chooser.pair() if request.role == "lists" else (None, chooser.lone_id())
    if request.earlier.origin is None:
        request.earlier.origin = table.origin
        for doubt in chooser.doubts:
            warn(doubt)
    return ColumnLayout(chooser.columns, id_at, query=query, has_lists=id_at in chooser.lists)


def _holds_lists(column: Column) -> bool:
    """Lists of ids, and not vectors. In text they are spelled `[1, 2]` or `['a', 'b']`."""
    present = [value for value in column.sample if not _is_blank(value)]
    if column.is_text:
        is_bracketed = all(cell[0] + cell[-1] in ("[]", "{}") for cell in present)
        is_fractional = column.kind == "vector" and "." in "".join(present[:1])
        # Windows writes a UUID in braces.
        is_lone = all(cell[0] == "{" and "," not in cell for cell in present)
        return is_bracketed and not (is_fractional or is_lone or column.is_implicit)
    lists = [value for value in present if is_list(value) or isinstance(value, set)]
    firsts = [next(iter(value)) for value in lists if len(value)]
    return bool(lists) and not any(isinstance(v, float | np.floating | dict) for v in firsts)


class _IdChooser(Chooser):
    def __init__(self, table: Table, request: ReadRequest) -> None:
        super().__init__(table, request)
        own = [n for n in range(len(self.columns)) if n not in self.index]
        vectors = [n for n in own if self.names[n] != "values" and is_vector_name(self.names[n])]
        self.lists = [n for n in own if self.is_id_lists(n) and (n not in vectors or own == [n])]
        # A column named like ids counts whatever it holds, so as to be refused and not overlooked.
        flat = set(own) - set(self.of_kind(own, "vector")) - set(self.lists)
        labels = set(self.of_kind(flat, "int", "text", "binary"))
        labels |= {n for n in flat if id_name_rank(self.names[n]) is not None}
        labels |= {n for n in flat if len(self.names[n]) > 1 and is_query_name(self.names[n])}
        if len(self.columns) == 1 or (len(own) == 2 and not self.named):
            labels |= {n for n in flat if len(own) == 1 or self.columns[n].kind == "float"}
        self.scalars = sorted(labels)
        others = set(own) - labels - set(self.lists)
        self.is_of_items = bool(self.of_kind(others, "vector") or self.of_kind(others, "float")[1:])

    def is_id_lists(self, n: int) -> bool:
        column, holds = self.columns[n], self.request.holds
        if column.is_text and self.request.role == "ids":
            return False
        # An id may itself be in brackets, as [CLS] is.
        return _holds_lists(column) and not (column.is_text and holds and self.may_hold_ids(n))

    def lone_id(self) -> int:
        if self.request.options.id_column is not None:
            return self.find(self.request.options.id_column)
        own = [n for n in self.scalars if not self.columns[n].constant]
        found = self.best([*own, *(n for n in self.lists if id_name_rank(self.names[n]) == 0)])
        if not found and self.is_of_items:
            labels = [n for n in self.index if not _counts_rows(self.columns[n])]
            rest = [n for n in range(len(self.columns)) if n not in self.index]
            first = labels[0] if labels else self.unnamed_id(rest)
            found = [] if first is None else [first]
        if not found and self.index and all(map(self.describes_index, own)):
            found = self.index
        found = found or own or self.lists
        if len(found) != 1:
            raise InputError(
                f"Can't tell which column of {self.origin} holds the ids: {listed(self.names)}. "
                "Name it id, keep only that column, or in a build pass "
                f"{hint('id_column', self.names[(found or [0])[0]])}."
            )
        return found[0]

    def describes_index(self, n: int) -> bool:
        """Whether pandas' unnamed index has the ids, and this column only says more of them."""
        labels = self.columns[self.index[0]]
        is_remark = labels.kind == "text" and is_descriptive_name(self.names[n])
        return is_remark or (not self.may_hold_ids(n) and not _counts_rows(labels))

    def best(self, among: Sequence[int]) -> list[int]:
        found = best_id_names(self.names, among)
        if not found or id_name_rank(self.names[found[0]]) != 0:
            levels = [n for n in among if self.columns[n].is_index]
            found = levels if len(levels) == 1 else found
        return found if len(found) < 2 else [n for n in found if self.columns[n].is_unique] or found

    def pair(self) -> tuple[int | None, int]:
        """The query column, which is None where the ids are for all queries, and the id column."""
        queries = [n for n in self.scalars if is_query_name(self.names[n])]
        queries = [n for n in queries if folded(self.names[n]) == "query"] or queries
        queries = (best_id_names(self.names, queries) or queries)[:1]
        others = [n for n in self.scalars if n not in queries]
        lists = [n for n in self.lists if is_id_list_name(self.names[n])]
        if not lists and not (queries and best_id_names(self.names, others)):
            lists = [n for n in self.lists if not (others and is_descriptive_name(self.names[n]))]
        if len(lists) > 1:
            raise self.unclear()
        if lists:
            return self.key_of_lists(queries or self.best(others) or others, lists[0]), lists[0]
        if self.is_of_items:
            return None, self.lone_id()
        if len(others) == 2 and all(self.columns[n].is_implicit for n in others):
            return others[1], others[0]  # A map of query to id.
        if queries and others:
            return self.beside_queries(queries[0], others)
        own = [n for n in self.scalars if not self.columns[n].constant]
        if len(own) == 2 and not (self.index and all(map(self.describes_index, own))):
            return self.two_columns(*own)
        if len(own) > 2 and len(self.best(own)) != 1 and not self.index:
            raise self.unclear()
        return None, self.lone_id()

    def beside_queries(self, query: int, others: list[int]) -> tuple[int | None, int]:
        ids = best_id_names(self.names, others)
        if not ids:
            ids = [n for n in others if self.may_hold_ids(n)]
            ids = [n for n in ids if not is_descriptive_name(self.names[n])] or (
                ids if self.request.holds else []
            )
        # The index's items may be users, and this a list of them.
        if not ids and self.may_hold_ids(query) and not folded(self.names[query]).startswith("q"):
            return self.for_all(query, is_sure=not any(map(self.may_hold_ids, others)))
        if len(ids or others) != 1:
            raise self.unclear()
        return query, (ids or others)[0]

    def key_of_lists(self, keys: list[int], lists_at: int) -> int | None:
        if len(keys) > 1:
            raise self.unclear()
        is_plain = is_id_list_name(self.names[lists_at]) or self.columns[lists_at].is_implicit
        if keys and not is_plain and id_name_rank(self.names[keys[0]]) == 0:
            self.doubt_pairs(keys[0], lists_at)
        labels = [n for n in self.index if not _counts_rows(self.columns[n])]
        is_by_row = self.request.query_type == "int"
        return next(iter(keys or labels or self.index * is_by_row), None)

    def two_columns(self, first: int, second: int) -> tuple[int | None, int]:
        """Pairs, unless one of the columns only describes the ids in the other."""
        ranks = [id_name_rank(self.names[n]) for n in (first, second)]
        if self.may_hold_ids(first) and not is_descriptive_name(self.names[first]):
            if is_descriptive_name(self.names[second]) or not self.may_hold_ids(second):
                return self.for_all(first, is_sure=self.named)
            if ranks[0] is not None and not is_id_list_name(self.names[second]):
                return self.for_all(first, is_sure=False)
        names_queries = self.request.query_type != "int" or _holds_integers(self.columns[first])
        if ranks[1] is not None and (is_descriptive_name(self.names[first]) or not names_queries):
            return None, second
        if ranks != [None, None]:
            self.doubt_pairs(first, second)
        return first, second

    def for_all(self, ids: int, is_sure: bool) -> tuple[None, int]:
        if not is_sure:
            self.doubts.append(
                f"{self.origin} was read as ids for all queries, from the column "
                f"{self.names[ids]!r}. If its rows are pairs, name the columns query and id."
            )
        return None, ids

    def doubt_pairs(self, query: int, ids: int) -> None:
        self.doubts.append(
            f"{self.origin} was read as pairs of a query in {self.names[query]!r} and ids in "
            f"{self.names[ids]!r}. To confirm that, name the first query. For ids that apply to "
            "all queries, keep only their column."
        )

    def may_hold_ids(self, n: int) -> bool:
        column, holds = self.columns[n], self.request.holds
        if self.request.id_type == "int":
            return _holds_integers(column)
        return holds is None or not len(column.sample) or any(holds(str(v)) for v in column.sample)

    def unclear(self) -> InputError:
        return InputError(
            f"Expected one or two columns in {self.origin}, or columns named query and id, "
            f"but it has {listed(self.names)}."
        )


def _is_blank(value: Any) -> bool:
    if isinstance(value, float):
        return value != value
    return value is None or (isinstance(value, str) and not value)


def _holds_integers(column: Column) -> bool:
    """Mostly, so that one bad cell is an error and not a change of meaning."""
    spellings = (str(value).removesuffix(".0") for value in column.sample)
    return 2 * sum(map(spells_integer, spellings)) >= len(column.sample)


def _counts_rows(column: Column) -> bool:
    return all(str(label) == str(row) for row, label in enumerate(column.sample))
