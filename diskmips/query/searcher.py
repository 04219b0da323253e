"""Answers requests on one snapshot: checks the queries, applies filters, and names the hits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.items.batch import Ids, Source
from diskmips.items.ids import as_ids
from diskmips.items.vectors import as_vectors
from diskmips.kernels.interface import (
    COUNT,
    Array,
    Exclusions,
    Found,
    Kernel,
    KernelFault,
    empty_found,
)
from diskmips.query.conditions import Condition, parse_where
from diskmips.query.engine import Coding
from diskmips.query.exclusions import IdLists
from diskmips.query.hits import Hits
from diskmips.query.labels import Labels
from diskmips.query.planner import Planner, Shortcut
from diskmips.query.request import Request
from diskmips.query.selection import select_rows
from diskmips.query.thresholds import Matches
from diskmips.schemes.ranges import directions_of
from diskmips.storage.snapshot import Snapshot

_FLOAT32 = np.dtype(np.float32)
_KEPT_FILTERS, _KEPT_SHORTCUTS = 8, 256
# A k beyond the index's size only adds spare slots. Past this many they are left off.
_WIDEST_PADDING = 1 << 16
_SLOTS_A_BATCH = 1 << 20


class Searcher:
    def __init__(self, snapshot: Snapshot, kernel: Kernel) -> None:
        self.snapshot, self._coding = snapshot, Coding(snapshot, kernel)
        manifest = snapshot.manifest
        self._dim, self._id_type = manifest.dim, manifest.id_type
        self._cosine = manifest.metric == "cosine"
        # A unit vector's product with itself is 1 only to within the rounding of both.
        self._cosine_rounding = float(np.finfo(manifest.dtype).eps) / 2 + float(np.finfo("f4").eps)
        self._takes_raw = not self._cosine and self._coding.hasher is None
        self._planners: dict[tuple[Condition, ...], Planner] = {}
        self._shortcuts: dict[Request, Shortcut | None] = {}
        self._labels = Labels(snapshot)

    def search(self, queries: Any, request: Request, exclude: Any, allow: Any, where: Any) -> Hits:
        vectors = self._checked(queries)
        single = vectors.ndim == 1
        if single:
            if exclude is None and allow is None and where is None:
                hits = self._by_shortcut(vectors, request)
                if hits is not None:
                    return hits
            vectors = vectors[None]
        planner, excluded = self._filtered(exclude, allow, where)
        exclusions = None
        if excluded:
            exclusions = excluded.for_all(len(vectors), self._labels.of_ids)
        try:
            ((labels, scores, stats),) = self._found(planner, vectors, request, exclusions)
        except InputError:
            as_vectors(vectors, "the queries")  # Says more about a NaN than the kernel does.
            raise
        if not single:
            return self._batch_hits(Found(labels, scores, stats), request.k)
        stats = stats[0]
        count = stats[COUNT]
        return Hits(self._labels.ids(labels[0, :count]), scores[0, :count], stats)

    def _by_shortcut(self, query: Array, request: Request) -> Hits | None:
        """The general path costs more than a small search. None sends the query down it."""
        try:
            shortcut = self._shortcuts[request]
        except KeyError:
            if len(self._shortcuts) > _KEPT_SHORTCUTS:
                self._shortcuts = {}
            planner, _ = self._filtered(None, None, None)
            shortcut = self._shortcuts[request] = planner.shortcut(request)
        if shortcut is None:
            return None
        try:
            labels, scores, stats = shortcut(query)
        except KernelFault:
            return None
        if self._cosine:
            self._round_cosines(scores)
        return Hits(self._labels.ids(labels), scores, stats)

    def search_batches(
        self, source: Source, request: Request, exclude: Any, allow: Any, where: Any
    ) -> Iterator[Hits]:
        planner, excluded = self._filtered(exclude, allow, where)

        def answers() -> Iterator[Hits]:
            start = 0
            size = max(1, _SLOTS_A_BATCH // (request.k or 1024))
            for batch in source.batches:
                self.snapshot.manifest.check_dimension(batch.vectors.shape[1], batch.origin)
                for first in range(0, len(batch.vectors), size):
                    vectors = self._checked(batch.vectors[first : first + size])
                    names = None if batch.ids is None else batch.ids[first : first + size]
                    exclusions = None
                    if excluded:
                        excluded.check_count(start + len(vectors), complete=False)
                        exclusions = excluded.for_queries(
                            start, len(vectors), names, self._labels.of_ids
                        )
                    done = 0
                    for found in self._found(planner, vectors, request, exclusions, _SLOTS_A_BATCH):
                        hits = self._batch_hits(found, request.k)
                        rows = np.arange(start + done, start + done + len(hits))
                        hits.query_ids = rows if names is None else names[done : done + len(hits)]
                        done += len(hits)
                        yield hits
                    start += done
            if excluded:
                excluded.check_count(start)

        return answers()

    def _checked(self, queries: Any) -> Array:
        """The queries as float32: (dim,) if a lone vector was given, else (n, dim)."""
        # The kernel finds a NaN itself, and faster.
        if self._takes_raw and type(queries) is np.ndarray and queries.dtype is _FLOAT32:
            shape, flags = queries.shape, queries.flags
            if (
                1 <= len(shape) <= 2
                and shape[-1] == self._dim
                and flags.c_contiguous
                and flags.aligned
            ):
                return queries
        vectors = as_vectors(queries, "the queries")
        self.snapshot.manifest.check_dimension(vectors.shape[1], "the queries")
        if self._cosine:
            vectors = directions_of(vectors)
        return vectors[0] if len(vectors) == 1 and np.ndim(queries) == 1 else vectors

    def _filtered(self, exclude: Any, allow: Any, where: Any) -> tuple[Planner, IdLists | None]:
        conditions = () if where is None else parse_where(where, self.snapshot.columns)
        excluded = None if exclude is None else IdLists(exclude, self._id_type, "exclude")
        masked = None
        if (
            excluded
            and excluded.shared is not None
            and 64 * len(excluded.shared) > self.snapshot.count
        ):
            # So many ids are better looked up once than checked by every query.
            masked, excluded = excluded.shared, None
        if allow is not None or masked is not None:
            allowed = None if allow is None else as_ids(allow, self._id_type)
            return self._new_planner(conditions, allowed, masked), excluded
        planner = self._planners.get(conditions)
        if planner is None:
            planner = self._new_planner(conditions)
            recent = list(self._planners.items())[1 - _KEPT_FILTERS :]
            self._planners = dict([*recent, (conditions, planner)])
        return planner, excluded

    def _new_planner(
        self,
        conditions: tuple[Condition, ...],
        allowed: Ids | None = None,
        masked: Ids | None = None,
    ) -> Planner:
        selection = select_rows(self.snapshot, conditions, allowed, masked)
        return Planner(self._coding, self.snapshot.segments, selection, self._labels.firsts)

    def _found(
        self,
        planner: Planner,
        vectors: Array,
        request: Request,
        exclusions: Exclusions | None,
        slots: int | None = None,
    ) -> Iterator[Found]:
        """The hits of all the queries at once, or with `slots` in runs of about that size."""
        most = planner.qualifying if request.k is None else min(request.k, planner.qualifying)
        if not most:
            as_vectors(vectors, "the queries")
        if self._cosine and 1 - self._cosine_rounding < request.min_score <= 1:
            request = request._replace(min_score=1 - self._cosine_rounding)
        elif self._cosine and (request.min_score > 1 or -np.inf < request.min_score <= -1):
            request = request._replace(min_score=2 * request.min_score)
        parts: Iterable[Found]
        if request.min_score == -np.inf:
            parts = [planner.search(vectors, most, request, exclusions)]
        else:
            matches = Matches(planner, vectors, most, request, exclusions)
            parts = matches.in_pieces(slots) if slots else [matches.found()]
        for found in parts:
            if self._cosine:
                self._round_cosines(found.scores)
            yield found

    def _round_cosines(self, scores: Array) -> None:
        """Keeps them within ±1, and gives an exact copy of the query exactly 1."""
        scores[scores >= 1 - self._cosine_rounding] = 1
        np.maximum(scores, -1, out=scores, where=scores > -np.inf)

    def _batch_hits(self, found: Found, k: int | None) -> Hits:
        if k is None or k > max(self.snapshot.count, _WIDEST_PADDING):
            k = int(found.stats[:, COUNT].max(initial=0))
        if k != found.scores.shape[1]:
            found = _widened(found, k)
        return Hits(self._labels.ids(found.labels), found.scores, found.stats)


def _widened(found: Found, k: int) -> Found:
    """With exactly k slots a query."""
    resized = empty_found(len(found.stats), k)._replace(stats=found.stats)
    common = min(k, found.scores.shape[1])
    resized.labels[:, :common], resized.scores[:, :common] = (x[:, :common] for x in found[:2])
    return resized
