"""The condition of each query: from `where`, which may be a list, and from `match`."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.items.arrays import Array
from diskmips.items.hints import warn
from diskmips.query.condition_checks import field_named, holds_lists, types_of
from diskmips.query.condition_tree import AnyOf, Clause
from diskmips.query.conditions import parse_where
from diskmips.query.scope import Conditions
from diskmips.storage.columns import Columns
from diskmips.storage.metadata_values import Kind

_NOTHING = (AnyOf(()),)
_SIMPLE = (str, int, float, np.number, dt.date)
_REMEMBERED = 1 << 14


def match_columns(match: Any) -> tuple[str, ...]:
    names = () if match is None else (match,) if isinstance(match, str) else match
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"match takes a column's name, or a list of names, not {match!r}.")
    return tuple(dict.fromkeys(names))


def match_types(match: Sequence[str], columns: Columns) -> dict[str, list[str]]:
    """The types as which the queries' own values are read from text."""
    types = {}
    for name in () if columns.is_blank else match:
        field = field_named(name, columns)
        own = types_of(field, columns) | types_of(field._replace(in_list=True), columns)
        types[name] = sorted(own - {Kind.OTHER.type_name})
    return types


def is_listed(where: Any) -> bool:
    """Whether this holds a condition for each query."""
    return isinstance(where, list | tuple | np.ndarray)


def check_condition_count(conditions: int, queries: int, *, complete: bool) -> None:
    if conditions < queries or (complete and conditions > queries):
        raise InputError(
            f"where has {conditions:,} conditions for {'' if complete else 'at least '}{queries:,} "
            "queries. Give one for each query, or one for all. To ask for several conditions at "
            "once, write {'$and': [...]}."
        )


class OwnConditions:
    def __init__(self, where: Any, match: Sequence[str], columns: Columns) -> None:
        self._columns = columns
        is_list = is_listed(where)
        self._listed: Sequence[Any] | None = where if is_list else None
        self.shared: Conditions = () if is_list or where is None else parse_where(where, columns)
        # An item with a list, such as of locales, matches a query that has any of its elements.
        self._tests = {
            name: "contains" if holds_lists(field_named(name, columns), columns) else "in"
            for name in (() if columns.is_blank else match)
        }
        self.vary = is_list or bool(self._tests)
        self._parsed: dict[Any, Conditions] = {}
        self._has_warned = False

    def check_count(self, queries: int, *, complete: bool) -> None:
        if self._listed is not None:
            check_condition_count(len(self._listed), queries, complete=complete)

    def lots(
        self, start: int, count: int, metadata: Sequence[dict[str, Any]] | None
    ) -> dict[Conditions, Array]:
        """The places of the queries that have each condition. The first query is number `start`."""
        lots: dict[Conditions, list[int]] = defaultdict(list)
        if len(self._parsed) > _REMEMBERED:
            self._parsed = {}
        for place in range(count):
            try:
                own = self.shared if self._listed is None else self._given(start + place)
                for name in self._tests:
                    own += self._matching(name, metadata[place].get(name) if metadata else None)
            except InputError as error:
                raise type(error)(f"In the condition of query {start + place}: {error}") from None
            lots[own].append(place)
        return {conditions: np.array(places) for conditions, places in lots.items()}

    def _given(self, number: int) -> Conditions:
        assert self._listed is not None
        where = self._listed[number]
        if where is None:
            return ()
        key = _frozen(where)
        if key not in self._parsed:
            self._parsed[key] = parse_where(where, self._columns)
        return self._parsed[key]

    def _matching(self, name: str, value: Any) -> Conditions:
        if value is None:
            if not self._has_warned:
                warn(f"Some queries have no value of {name!r} to match, and so get no hits.")
            self._has_warned = True
            return _NOTHING
        key = name, _frozen(value)
        if key not in self._parsed:
            values = [x for x in value if x is not None] if isinstance(value, list) else [value]
            clause = Clause(name, self._tests[name], tuple(values))
            self._parsed[key] = parse_where(clause, self._columns)
        return self._parsed[key]


def _frozen(value: Any, depth: int = 0) -> Any:
    """Equal for values that mean the same. Types are part of it, as True equals 1 to Python."""
    if isinstance(value, _SIMPLE):
        return type(value), value
    if type(value) is dict and depth < 4:
        return dict, *((key, _frozen(inner, depth + 1)) for key, inner in value.items())
    return _Identity(value)


class _Identity:
    """Holds on to its value, so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value
