"""Which column of a table holds ids, and which, if any, says for what query."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.options import Request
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
from diskmips.formats.tables.table import Column, Layout, Table
from diskmips.items.hints import hint, warn
from diskmips.items.ids import spells_integer


def choose_id_layout(table: Table, request: Request) -> Layout:
    chooser = _IdChooser(table, request)
    query, id_at = chooser.pair() if request.role == "lists" else (None, chooser.lone_id())
    if request.earlier.origin is None:
        request.earlier.origin = table.origin
        for doubt in chooser.doubts:
            warn(doubt)
    return Layout(chooser.columns, id_at, query=query)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | set) or getattr(value, "ndim", None) == 1


def holds_lists(column: Column) -> bool:
    """Lists of ids, and not vectors. In text they are spelled `[1, 2]` or `['a', 'b']`."""
    present = [value for value in column.sample if value is not None and not _is_blank(value)]
    if column.is_text:
        is_bracketed = all(cell[0] + cell[-1] in ("[]", "{}") for cell in present)
        is_fractional = column.kind == "vector" and "." in "".join(present[:1])
        return bool(present) and is_bracketed and not is_fractional and not column.is_index
    lists = [value for value in present if is_list(value)]
    firsts = [next(iter(value)) for value in lists if len(value)]
    return bool(lists) and not any(
        isinstance(v, float) or getattr(v, "dtype", "") == "f4" for v in firsts
    )


class _IdChooser(Chooser):
    def __init__(self, table: Table, request: Request) -> None:
        super().__init__(table, request)
        own = [n for n in range(len(self.columns)) if n not in self.index]
        self.lists = [
            n
            for n in own
            if holds_lists(self.columns[n])
            and (
                self.columns[n].is_implicit
                or not is_vector_name(self.names[n])
                or len(own) == 1
                or self.names[n] == "values"
            )
        ]
        # Floats count under the surest name, so as to be refused as ids.
        self.scalars = [
            n
            for n in own
            if n not in self.lists
            and (
                self.columns[n].kind in ("int", "text", "binary")
                or id_name_rank(self.names[n]) == 0
            )
        ]
        if not self.scalars and not self.lists and len(own) == 1 and not self.index:
            self.scalars = own

    def lone_id(self) -> int:
        if self.request.options.id_column is not None:
            return self.find(self.request.options.id_column)
        own = [n for n in self.scalars if not self.columns[n].constant] or self.index
        found = own if len(own) == 1 else self.best(own)
        if not own and len(self.lists) == 1:
            found = self.lists
        if len(found) != 1:
            raise InputError(
                f"Can't tell which column of {self.origin} holds the ids: {listed(self.names)}. "
                "Name it id, keep only that column, or in a build pass "
                f"{hint('id_column', self.names[(found or own or [0])[0]])}."
            )
        return found[0]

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
        if len(queries) > 1:
            queries = best_id_names(self.names, queries) or queries
        others = [n for n in self.scalars if n not in queries[:1]]
        named_lists = [n for n in self.lists if is_id_list_name(self.names[n])]
        keys = queries[:1] or [n for n in others if self.columns[n].is_index]
        lists = named_lists
        if not lists and not (queries and best_id_names(self.names, others)):
            lists = [
                n
                for n in self.lists
                if not self.scalars
                or (not is_descriptive_name(self.names[n]) and (keys or self.may_hold_ids(n)))
            ]
        if len(lists) == 1:
            return self.key_of_lists(keys, lists[0]), lists[0]
        if lists:
            raise self.unclear()
        implicit = [n for n in others if self.columns[n].is_implicit]
        if len(implicit) == 2:  # A map of query to id.
            return implicit[1], implicit[0]
        if queries and others:
            ids = others if len(others) == 1 else best_id_names(self.names, others)
            ids = ids or [n for n in others if not is_descriptive_name(self.names[n])]
            is_remark = not ids or (
                id_name_rank(self.names[ids[0]]) is None and not self.may_hold_ids(ids[0])
            )
            if is_remark and self.may_hold_ids(queries[0]):
                return None, queries[0]  # The index's items are users, and this is a list of them.
            if len(ids) != 1:
                raise self.unclear()
            return queries[0], ids[0]
        own = [n for n in self.scalars if not self.columns[n].constant] or self.scalars
        if len(own) == 2:
            return self.two_columns(*own)
        if len(own) > 2 and len(self.best(own)) != 1:
            raise self.unclear()
        return None, self.lone_id()

    def key_of_lists(self, keys: list[int], lists_at: int) -> int | None:
        keys = keys or (self.scalars if len(self.scalars) < 2 else self.best(self.scalars))
        if len(keys) > 1 or (not keys and self.scalars):
            raise self.unclear()
        if (
            keys
            and not is_id_list_name(self.names[lists_at])
            and id_name_rank(self.names[keys[0]]) == 0
        ):
            self.doubt_pairs(keys[0], lists_at)
        labels = [n for n in self.index if not _counts_rows(self.columns[n])]
        is_by_row = self.request.query_type == "int"
        return next(iter(keys or labels or self.index * is_by_row), None)

    def two_columns(self, first: int, second: int) -> tuple[int | None, int]:
        """Pairs, unless one of the columns only describes the ids in the other."""
        ranks = [id_name_rank(self.names[n]) for n in (first, second)]
        if self.may_hold_ids(first) and not is_descriptive_name(self.names[first]):
            is_remark = ranks[0] is not None and ranks[1] is None
            if is_descriptive_name(self.names[second]) or not self.may_hold_ids(second):
                return None, first
            if is_remark and not is_id_list_name(self.names[second]):
                self.doubts.append(
                    f"{self.origin} was read as ids for all queries, from {self.names[first]!r}. "
                    "If its rows are pairs, name the columns query and id."
                )
                return None, first
        names_queries = self.request.query_type != "int" or _holds_integers(self.columns[first])
        if ranks[1] is not None and (is_descriptive_name(self.names[first]) or not names_queries):
            return None, second
        if self.named and ranks != [None, None]:
            self.doubt_pairs(first, second)
        return first, second

    def doubt_pairs(self, query: int, ids: int) -> None:
        self.doubts.append(
            f"{self.origin} was read as pairs of a query in {self.names[query]!r} and ids in "
            f"{self.names[ids]!r}. To confirm that, name the first query. For ids that apply to "
            "all queries, keep only their column."
        )

    def may_hold_ids(self, n: int) -> bool:
        column, holds = self.columns[n], self.request.holds
        if n in self.lists:
            return True
        if self.request.id_type == "int":
            return _holds_integers(column)
        return holds is None or not len(column.sample) or any(holds(str(v)) for v in column.sample)

    def unclear(self) -> InputError:
        return InputError(
            f"Expected one or two columns in {self.origin}, or columns named query and id, "
            f"but it has {listed(self.names)}."
        )


def _is_blank(value: Any) -> bool:
    return (isinstance(value, str) and not value) or (isinstance(value, float) and value != value)


def _holds_integers(column: Column) -> bool:
    """Mostly, so that one bad cell is an error and not a change of meaning."""
    return 2 * sum(spells_integer(str(value)) for value in column.sample) >= len(column.sample)


def _counts_rows(column: Column) -> bool:
    return all(str(label) == str(row) for row, label in enumerate(column.sample))
