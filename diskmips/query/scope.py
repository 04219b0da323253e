"""The items that a search may return, and the planner that searches them."""

from __future__ import annotations

import threading
import weakref
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Exclusions, Found, Plan
from diskmips.kernels.stored import row_bytes
from diskmips.query.condition_tree import Comparison, Condition
from diskmips.query.curve import TARGETS
from diskmips.query.found import SLOTS_AT_ONCE
from diskmips.query.labels import Labels
from diskmips.query.packed_scan import PackedScan
from diskmips.query.planner import Planner
from diskmips.query.request import Request
from diskmips.query.selection import Selection, select_rows
from diskmips.query.thresholds import matches
from diskmips.query.value_rows import ValueRows, keys_equal_to
from diskmips.schemes.scheme import Coding
from diskmips.storage.metadata_fields import Field
from diskmips.storage.metadata_values import Kind
from diskmips.storage.snapshot import Snapshot

Conditions = tuple[Condition, ...]

_FEWEST_KEPT, _MOST_KEPT, _KEPT_BYTES = 8, 256, 64 << 20
# From this many values of one field on, one pass for all of them is the faster way.
_SHARING_A_PASS = 4
# A copy is made for scopes of at most this share of the items. All the copies take this much.
_PACKED_SHARE, _PACKED_BYTES, _LEAST_PACKED_BYTES = 1 / 8, 64 << 20, 256 << 10
# Under a narrow filter, a search reads several times the budget that it starts with.
_OVERRUN = 4
# Making one costs about as much as so many scans. So many queries of a batch cost one more scan.
_SCANS_TO_PACK, _QUERIES_A_SCAN = 12, 8


class _Maker:
    """What the scopes of one snapshot share. It refers to none of them, since a cycle would keep
    the files mapped after `close`."""

    def __init__(self, snapshot: Snapshot, coding: Coding, labels: Labels) -> None:
        self._coding, self._segments, self._firsts = coding, snapshot.segments, labels.firsts
        self._row_bytes = row_bytes(snapshot.manifest.dtype, snapshot.manifest.dim)
        self._stored = sum(segment.record.count for segment in snapshot.segments)
        self._copies: weakref.WeakSet[PackedScan] = weakref.WeakSet()
        self._lock = threading.Lock()

    def planner(self, selection: Selection) -> Planner:
        return Planner(self._coding, self._segments, selection, self._firsts)

    def suits_packing(self, planner: Planner, plan: Plan) -> bool:
        """Whether sketching only the qualifying items reads less than the plan would."""
        qualifying = planner.qualifying
        size = qualifying * self._row_bytes
        if not planner.buckets.can_pack or qualifying > _PACKED_SHARE * self._stored:
            return False
        planned = (
            self._stored if plan.budgets is None else plan.budgets.sum() * self._stored / qualifying
        )
        return (
            _LEAST_PACKED_BYTES <= size <= _PACKED_BYTES // 2 and qualifying <= _OVERRUN * planned
        )

    def packed(self, planner: Planner, threads: int) -> PackedScan | None:
        """None while there is no room, or while another thread is making one."""
        if not self._lock.acquire(blocking=False):
            return None
        try:
            taken = sum(copy.size for copy in self._copies)
            if taken + planner.qualifying * self._row_bytes > _PACKED_BYTES:
                return None
            self._copies.add(copy := PackedScan(planner.buckets, threads))
            return copy
        finally:
            self._lock.release()


class Scope:
    """One that is `lasting` is remembered, so it may pay to make its searches faster."""

    def __init__(self, selection: Selection, maker: _Maker, *, lasting: bool = False) -> None:
        self.selection, self._maker, self._lasting = selection, maker, lasting
        self._planner: Planner | None = None
        self._packed: PackedScan | None = None
        self._scans = 0.0

    @property
    def planner(self) -> Planner:
        if self._planner is None:
            self._planner = self._maker.planner(self.selection)
        return self._planner

    @property
    def qualifying(self) -> int:
        return self.planner.qualifying

    def of(self, selection: Selection) -> Scope:
        """Other rows of the same snapshot."""
        return Scope(selection, self._maker)

    def is_scanned(self, k: int, request: Request) -> bool:
        """Whether this request passes the planner by, and gets the answer of an exact scan."""
        if not (self._lasting and k and request.recall and request.recall <= TARGETS[-1]):
            return False
        plan = self.planner.plan(k, request.recall, None)
        return self._maker.suits_packing(self.planner, plan)

    def search(
        self, queries: Array, k: int, request: Request, exclusions: Exclusions | None
    ) -> Found:
        """`k` is at most the number of qualifying items."""
        if not self.is_scanned(k, request):
            return self.planner.search(queries, k, request, exclusions)
        self._scans += 1 + len(queries) / _QUERIES_A_SCAN
        if self._packed is None and self._scans >= _SCANS_TO_PACK:
            self._packed = self._maker.packed(self.planner, request.threads)
        if self._packed:
            return self._packed.search(queries, k, request, exclusions)
        return self.planner.search(queries, k, request._replace(recall=None), exclusions)

    def within(self, other: Selection | None) -> Scope:
        if other is None:
            return self
        pairs = zip(self.selection, other, strict=True)
        return self.of([b if a is None else a if b is None else a & b for a, b in pairs])

    def _most(self, request: Request) -> int:
        return self.qualifying if request.k is None else min(request.k, self.qualifying)

    def top(self, queries: Array, request: Request, exclusions: Exclusions | None) -> Found:
        """The hits of all the queries at once."""
        if request.min_score == -np.inf:
            return self.search(queries, self._most(request), request, exclusions)
        return matches(self.search, queries, self._most(request), request, exclusions).found()

    def find(
        self, queries: Array, request: Request, exclusions: Exclusions | None
    ) -> Iterator[tuple[Array, Found]]:
        """The places of a run of the queries and their hits, in order. A threshold can give a few
        queries very many hits, and those get short runs."""
        if request.min_score == -np.inf:
            yield np.arange(len(queries)), self.top(queries, request, exclusions)
            return
        done, most = 0, self._most(request)
        for found in matches(self.search, queries, most, request, exclusions).in_pieces(
            SLOTS_AT_ONCE
        ):
            yield np.arange(done, done := done + len(found.stats)), found


class Scopes:
    """Gives the scopes of conditions on one snapshot, and remembers the latest."""

    def __init__(self, snapshot: Snapshot, coding: Coding) -> None:
        self.snapshot, self.labels = snapshot, Labels(snapshot)
        self._maker = _Maker(snapshot, coding, self.labels)
        # A scope takes a bit an item, and its planner about 60 bytes a bucket.
        size = sum(s.record.count // 8 + 60 * len(s.arrays.directory) for s in snapshot.segments)
        self._room = min(max(_KEPT_BYTES // (size + 1), _FEWEST_KEPT), _MOST_KEPT)
        self._kept: dict[Conditions, Scope] = {}

    def meeting(self, conditions: Conditions = ()) -> Scope:
        return self._kept.get(conditions) or self._keep(
            conditions, select_rows(self.snapshot, conditions)
        )

    def _keep(self, conditions: Conditions, selection: Selection) -> Scope:
        scope, kept = Scope(selection, self._maker, lasting=True), self._kept
        # Replaced whole when it is full, since other threads may be reading it.
        if len(kept) >= self._room:
            kept = self._kept = dict(list(kept.copy().items())[self._room // 2 :])
        kept[conditions] = scope
        return scope

    def each_meeting(self, wanted: Collection[Conditions]) -> Iterator[tuple[Conditions, Scope]]:
        """In any order. Conditions that differ only in the value of one field share their work."""
        new = []
        for conditions in wanted:
            if scope := self._kept.get(conditions):
                yield conditions, scope
            else:
                new.append(conditions)
        field = _most_varied(new)
        by_rest: dict[Conditions, dict[Conditions, list[int]]] = defaultdict(dict)
        for conditions in new:
            own = next((x for x in _equalities(conditions) if x.field == field), None)
            if own is None:
                yield conditions, self.meeting(conditions)
            else:
                rest = tuple(part for part in conditions if part is not own)
                by_rest[rest][conditions] = keys_equal_to(own.operands)
        for rest, keys_of in by_rest.items():
            keys = {key for own_keys in keys_of.values() for key in own_keys}
            if field is None or len(keys) < _SHARING_A_PASS:
                yield from ((conditions, self.meeting(conditions)) for conditions in keys_of)
                continue
            rows = ValueRows(self.snapshot, self.meeting(rest).selection, field, keys)
            for conditions, own_keys in keys_of.items():
                yield conditions, self._keep(conditions, rows.having(own_keys))


def _equalities(conditions: Conditions) -> Iterator[Comparison]:
    comparisons = (part for part in conditions if isinstance(part, Comparison))
    for part in comparisons:
        if part.operator == "in" and all(x.kind != Kind.MISSING for x in part.operands):
            yield part


def _most_varied(wanted: Collection[Conditions]) -> Field | None:
    seen: dict[Field, set[Comparison]] = defaultdict(set)
    for conditions in wanted:
        for equality in _equalities(conditions):
            seen[equality.field].add(equality)
    return max(seen, key=lambda field: len(seen[field]), default=None)
