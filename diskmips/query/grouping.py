"""`group_by`: the best k hits, with at most so many for each value of a field.

A plain search for more than k hits is thinned out, and deepened for the queries that come up short.
A group that would crowd out the others at any depth is searched apart from them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from diskmips.arguments import whole_number
from diskmips.errors import InputTypeError
from diskmips.items.arrays import Array
from diskmips.kernels.interface import COUNT, Exclusions, Found, empty_found
from diskmips.query.condition_checks import field_named, types_of
from diskmips.query.found import (
    SLOTS_AT_ONCE,
    WORK,
    best_of,
    is_hit,
    kept_hits,
    of_queries,
    resized,
)
from diskmips.query.labels import Labels
from diskmips.query.request import Request
from diskmips.query.scope import Scope
from diskmips.query.value_rows import MISSING_KEY, OTHER_KEY, ValueRows, keys_of
from diskmips.storage.metadata_values import Kind
from diskmips.storage.snapshot import Snapshot

# The depths are multiples of k.
_FIRST_DEPTH, _GROWTH, _DEEPEST = 2, 3, 128
# An approximate search misses most among its last hits, so only this share of them can settle one.
_TRUSTED_SHARE = 0.75
# Searching groups apart pays early where there are so many queries for each.
_SHARERS = 8


class _Lot(NamedTuple):
    """Queries that are still short of hits."""

    scope: Scope
    places: Array
    held: Found
    """Their hits among the groups that have left the scope, and their work so far."""
    depth: int

    def only(self, chosen: Array) -> _Lot:
        return self._replace(places=self.places[chosen], held=of_queries(self.held, chosen))


class Grouping:
    """Items that lack the field are in no group, so any number of them may be hits."""

    def __init__(self, snapshot: Snapshot, labels: Labels, name: Any, size: Any) -> None:
        if not isinstance(name, str):
            raise InputTypeError(f"group_by takes the name of one column, not {name!r}.")
        self._snapshot, self._labels = snapshot, labels
        self._size = whole_number("group_size", size)
        self._field = field_named(name, snapshot.schema)
        inner = snapshot.schema.fields(self._field) if self._field.path else {}
        is_listed = self._field not in inner and self._field._replace(in_list=True) in inner
        if is_listed or types_of(self._field, snapshot.schema) == {Kind.OTHER.type_name}:
            raise self._unfit()

    def _unfit(self) -> InputTypeError:
        return InputTypeError(
            f"Can't group by {self._field.name!r}, which holds lists, maps or bytes. Group by a "
            "column, or a nested key, of numbers, strings, booleans or dates."
        )

    def _ranked(self, found: Found) -> tuple[Array, Array]:
        """Each hit's group, and how many better hits of its query are in that group."""
        real = is_hit(found)
        labels, inverse = np.unique(found.labels[real], return_inverse=True)
        distinct, keys = np.zeros(len(labels), np.int64), np.zeros(real.shape, np.int64)
        for segment, places, ordinals, _ in self._labels.locate(labels):
            distinct[places] = keys_of(segment.metadata.cells_at(self._field, ordinals))
        if np.any(distinct == OTHER_KEY):
            raise self._unfit()
        keys[real] = distinct[inverse]
        order, slots = np.argsort(keys, axis=1, kind="stable"), np.arange(real.shape[1])
        in_order, opens = np.take_along_axis(keys, order, 1), np.ones(keys.shape, bool)
        opens[:, 1:] = in_order[:, 1:] != in_order[:, :-1]
        ranks = np.empty(keys.shape, np.int64)
        np.put_along_axis(ranks, order, slots - np.maximum.accumulate(slots * opens, axis=1), 1)
        return keys, np.where(keys == MISSING_KEY, 0, ranks)

    def thinned(self, found: Found, k: int | None) -> Found:
        """The answer, where `found` holds every item that could be part of it."""
        return kept_hits(found, is_hit(found) & (self._ranked(found)[1] < self._size), k)

    def find(
        self, scope: Scope, queries: Array, request: Request, exclusions: Exclusions | None
    ) -> Iterator[tuple[Array, Found]]:
        """The places of some of the queries and their hits, until all have theirs."""
        if request.k is None or not scope.qualifying:
            for places, found in scope.find(queries, request, exclusions):
                yield places, self.thinned(found, None)
            return
        k = min(request.k, scope.qualifying)
        # From here on, a deeper search costs about as much as a pass over the column.
        deepest = max(_DEEPEST * k, self._snapshot.count // 256)
        lots = [
            _Lot(scope, np.arange(len(queries)), empty_found(len(queries), 0), _FIRST_DEPTH * k)
        ]
        while lots:
            lot = lots.pop()
            if len(lot.places) > 1 and len(lot.places) * lot.depth > SLOTS_AT_ONCE:
                lots += map(lot.only, np.array_split(np.arange(len(lot.places)), 2))
                continue
            own = exclusions and exclusions.of_queries(lot.places)
            best, done, crowding = self._round(lot, queries[lot.places], request, own, k)
            yield lot.places[done], of_queries(best, done)
            lot.held.stats[:, WORK] = best.stats[:, WORK]
            lot = lot.only(np.flatnonzero(~done))
            if not len(lot.places):
                continue
            if lot.depth >= deepest or _SHARERS * len(crowding) <= len(lot.places):
                own = exclusions and exclusions.of_queries(lot.places)
                lots.append(self._apart(lot, crowding, queries[lot.places], request, own, k))
            else:
                lots.append(lot._replace(depth=_GROWTH * lot.depth))

    def _round(
        self, lot: _Lot, queries: Array, request: Request, exclusions: Exclusions | None, k: int
    ) -> tuple[Found, Array, Array]:
        """The best hits so far, which queries they settle, and the groups that crowd the rest."""
        found = lot.scope.top(queries, request._replace(k=lot.depth), exclusions)
        keys, ranks = self._ranked(found)
        fitting = is_hit(found) & (ranks < self._size)
        best = best_of(lot.held, kept_hits(found, fitting, k), k)
        done = (found.stats[:, COUNT] < lot.depth) | (lot.depth >= lot.scope.qualifying)
        if not done.all():
            exact = request.recall is None and request.probe is None
            trusted = lot.depth if exact else max(k, int(_TRUSTED_SHARE * lot.depth))
            done |= resized(best, k).scores[:, k - 1] >= found.scores[:, trusted - 1]
        return best, done, np.unique(keys[is_hit(found) & ~fitting & ~done[:, None]])

    def _apart(
        self,
        lot: _Lot,
        crowding: Array,
        queries: Array,
        request: Request,
        exclusions: Exclusions | None,
        k: int,
    ) -> _Lot:
        """Takes the best of each of those groups, and leaves the other items to be searched."""
        rows = ValueRows(self._snapshot, lot.scope.selection, self._field, crowding.tolist())
        held, own = lot.held, request._replace(k=min(self._size, k))
        for key in crowding.tolist():
            group = lot.scope.of(rows.having([key]))
            held = best_of(held, group.top(queries, own, exclusions), k)
        return _Lot(lot.scope.of(rows.others()), lot.places, held, lot.depth)
