"""Everything that decides which items a query may get, and the search of a batch under it.

Queries that have the same filter are searched together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from diskmips.errors import InputError
from diskmips.items.arrays import Array
from diskmips.items.batch import Ids
from diskmips.kernels.interface import Exclusions, Found
from diskmips.query.allow_lists import AllowLists
from diskmips.query.exclusions import IdLists
from diskmips.query.found import Parts, is_hit, kept_hits
from diskmips.query.grouping import Grouping
from diskmips.query.own_conditions import OwnConditions
from diskmips.query.request import Request
from diskmips.query.scope import Scope, Scopes
from diskmips.query.selection import select_rows


class Choice(NamedTuple):
    """The arguments of a search that choose among the items, as they were given."""

    exclude: Any = None
    allow: Any = None
    where: Any = None
    match: tuple[str, ...] = ()
    group_by: str | None = None
    group_size: int = 1


class Queries(NamedTuple):
    """A run of a search's queries."""

    vectors: Array
    start: int | None = None
    """The number of the first in a stream, or None where these are all the queries."""
    names: Ids | None = None
    metadata: Sequence[dict[str, Any]] | None = None
    own_labels: Array | None = None
    """For queries that are stored items, which must not find themselves."""
    exclusions: Exclusions | None = None
    """What each one leaves out, if that was worked out ahead."""


class Filters:
    """Serves one search."""

    def __init__(self, scopes: Scopes, choice: Choice, *, of_items: bool = False) -> None:
        snapshot, id_type = scopes.snapshot, scopes.snapshot.manifest.id_type
        self._scopes, self._labels = scopes, scopes.labels
        self._conditions = OwnConditions(choice.where, choice.match, snapshot.schema)
        self._grouping = None
        if choice.group_by is not None and not snapshot.schema.is_blank:
            self._grouping = Grouping(snapshot, self._labels, choice.group_by, choice.group_size)
        elif choice.group_by is None and choice.group_size != 1:
            raise InputError("group_size counts the hits for each value of group_by. Give both.")
        self._excluded = None if choice.exclude is None else IdLists(choice.exclude, id_type)
        self._allowed = None if choice.allow is None else IdLists(choice.allow, id_type, "allow")
        allowed, masked = (x.shared if x else None for x in (self._allowed, self._excluded))
        if allowed is not None:
            self._allowed = None
        # So many ids are better looked up once than checked by every query.
        if masked is not None and (of_items or 64 * len(masked) > snapshot.count):
            self._excluded = None
        else:
            masked = None
        self._listed = None
        if allowed is not None or masked is not None:
            self._listed = select_rows(snapshot, (), allowed, masked)
        self.scope = scopes.meeting(self._conditions.shared).within(self._listed)
        """What holds for every query."""
        self.are_plain = not (self._conditions.vary or self._allowed or self._grouping)
        """Whether `scope` and `exclusions` say it all."""

    @property
    def has_packed_exclusions(self) -> bool:
        """Those take a good part of a search's time, and no code of the user's."""
        return self._excluded is not None and self._excluded.are_packed

    def check_count(self, queries: int, *, complete: bool) -> None:
        self._conditions.check_count(queries, complete=complete)
        for lists in filter(None, (self._excluded, self._allowed)):
            lists.check_count(queries, complete=complete)

    def _lists(self, lists: IdLists | None, queries: Queries) -> Exclusions | None:
        if lists is None:
            return None
        if queries.start is None:
            return lists.for_all(len(queries.vectors), self._labels.of_ids)
        return lists.for_queries(
            queries.start, len(queries.vectors), queries.names, self._labels.of_ids
        )

    def exclusions(self, queries: Queries) -> Exclusions | None:
        if queries.exclusions is not None:
            return queries.exclusions
        given = self._lists(self._excluded, queries)
        if queries.own_labels is None:
            return given
        if given is None:
            return Exclusions.one_each(queries.own_labels)
        return _with_one_more(given, queries.own_labels)

    def lots(self, queries: Queries) -> Iterator[tuple[Scope, Array]]:
        """Each scope that the conditions give, with the places of its queries."""
        count = len(queries.vectors)
        if not self._conditions.vary:
            yield self.scope, np.arange(count)
            return
        if queries.start is None:
            self._conditions.check_count(count, complete=True)
        places = self._conditions.lots(queries.start or 0, count, queries.metadata)
        for conditions, scope in self._scopes.each_meeting(places):
            yield scope.within(self._listed), places[conditions]

    def scope_of_one(self, queries: Queries) -> Scope:
        """All that holds for a lone query, but its exclusions."""
        ((scope, _),), lists = self.lots(queries), self._lists(self._allowed, queries)
        allowed = lists and AllowLists(self._scopes.snapshot, self._labels, lists)
        return scope.within(allowed.selection(0) if allowed else None)

    def search(self, queries: Queries, request: Request) -> Parts:
        vectors, exclusions = queries.vectors, self.exclusions(queries)
        parts, lists = Parts(len(vectors)), self._lists(self._allowed, queries)
        allowed = lists and AllowLists(self._scopes.snapshot, self._labels, lists)

        def search_in(scope: Scope, places: Array) -> None:
            own = vectors[places], request, exclusions and exclusions.of_queries(places)
            lots = self._grouping.find(scope, *own) if self._grouping else scope.find(*own)
            for some, found in lots:
                parts.add(places[some], found)

        for scope, places in self.lots(queries):
            if not allowed:
                search_in(scope, places)
                continue
            short, long = allowed.sort(places)
            for some, found in allowed.scored(scope, vectors, short, request.min_score, exclusions):
                parts.add(some, self._best(found, request.k))
            for some in long:
                search_in(scope.within(allowed.selection(some[0])), some)
        return parts

    def _best(self, found: Found, k: int | None) -> Found:
        return (
            self._grouping.thinned(found, k)
            if self._grouping
            else kept_hits(found, is_hit(found), k)
        )


def _with_one_more(given: Exclusions, labels: Array) -> Exclusions:
    """For lists that lie end to end, as those of single queries do."""
    starts, stops = given.spans.T
    owners = np.repeat(np.arange(len(labels)), stops - starts)
    smaller = np.bincount(owners[given.labels < labels[owners]], minlength=len(labels))
    shifts = np.arange(len(labels))[:, None] + np.array([0, 1])
    return Exclusions(given.spans + shifts, np.insert(given.labels, starts + smaller, labels))
