"""Answers requests on one snapshot: checks the queries, applies filters, and names the hits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.items.arrays import Array, directions_of
from diskmips.items.batch import Ids, Source
from diskmips.items.overlap import read_ahead
from diskmips.items.vectors import as_vectors
from diskmips.kernels.interface import COUNT, Found, Kernel, Shortcut
from diskmips.kernels.stored import self_product_error
from diskmips.query.filters import Choice, Filters, Queries
from diskmips.query.found import SLOTS_AT_ONCE, resized
from diskmips.query.hits import Hits
from diskmips.query.own_conditions import match_columns
from diskmips.query.request import Request
from diskmips.query.scope import Scopes
from diskmips.query.similar import item_queries
from diskmips.schemes.scheme import Coding
from diskmips.storage.snapshot import Snapshot

_FLOAT32 = np.dtype(np.float32)
_KEPT_SHORTCUTS = 256
# A k beyond the index's size only adds spare slots. Past this many they are left off.
_WIDEST_PADDING = 1 << 16


class Searcher:
    def __init__(self, snapshot: Snapshot, kernel: Kernel) -> None:
        self.snapshot, self.coding = snapshot, Coding(snapshot, kernel)
        self.scopes = Scopes(snapshot, self.coding)
        manifest = snapshot.manifest
        self._dim, self._ids_of = manifest.dim, self.scopes.labels.ids
        self._cosine = manifest.metric == "cosine"
        self._cosine_rounding = self_product_error(manifest.dtype)
        self._shortcuts: dict[Request, Shortcut | None] = {}

    def search(
        self,
        queries: Any,
        request: Request,
        exclude: Any = None,
        allow: Any = None,
        where: Any = None,
        group_by: str | None = None,
        group_size: int = 1,
    ) -> Hits:
        vectors = self.checked(queries)
        single = vectors.ndim == 1
        if single:
            unfiltered = exclude is None and allow is None and where is None and group_by is None
            if unfiltered and group_size == 1:
                hits = self.by_shortcut(vectors, request, checked=True)
                if hits is not None:
                    return hits
            vectors = vectors[None]
        filters = Filters(self.scopes, Choice(exclude, allow, where, (), group_by, group_size))
        try:
            (found,) = self._found(filters, Queries(vectors), request)
        except InputError:
            as_vectors(vectors, "the queries")  # Says more about a NaN than the kernel does.
            raise
        if not single:
            return self._batch_hits(found, request.k)
        stats = found.stats[0]
        count = stats[COUNT]
        return Hits(self._ids_of(found.labels[0, :count]), found.scores[0, :count], stats)

    def by_shortcut(self, query: Array, request: Request, *, checked: bool = False) -> Hits | None:
        """For a 1-D query and no filter. The general path costs more than a small search, and None
        sends the query down it."""
        if not checked and (query.dtype is not _FLOAT32 or self._cosine):
            return None
        try:
            shortcut = self._shortcuts[request]
        except KeyError:
            if len(self._shortcuts) > _KEPT_SHORTCUTS:
                self._shortcuts = {}
            shortcut = self._shortcuts[request] = self.scopes.meeting().planner.shortcut(request)
        if shortcut is None or (found := shortcut(query)) is None:
            return None
        labels, scores, stats = found
        if self._cosine and not (scores[0] < 1 - self._cosine_rounding and scores[-1] >= -1):
            self._round_cosines(scores)
        return Hits(self._ids_of(labels), scores, stats)

    def search_batches(
        self,
        source: Source,
        request: Request,
        exclude: Any = None,
        allow: Any = None,
        where: Any = None,
        group_by: str | None = None,
        group_size: int = 1,
        match: Any = None,
    ) -> Iterator[Hits]:
        """The queries' values of the columns in `match` are in their batches' metadata."""
        choice = Choice(exclude, allow, where, match_columns(match), group_by, group_size)
        filters, runs = Filters(self.scopes, choice), self._runs(source, request)
        # A source of unknown length may be a pipe, or a generator that is tied to this thread.
        if filters.has_packed_exclusions and source.count is not None:
            runs = read_ahead(_with_exclusions(runs, filters))
        return self._answers(filters, runs, request)

    def similar(self, ids: Ids | None, request: Request, choice: Choice) -> Iterator[Hits]:
        """`ids` are known to be there."""
        filters = Filters(self.scopes, choice, of_items=True)
        runs = item_queries(
            self.snapshot, self.scopes.labels, ids, choice.match, _run_size(request)
        )
        if self._cosine:
            # Stored directions have been rounded, as float16 ones markedly.
            runs = (run._replace(vectors=directions_of(run.vectors)) for run in runs)
        return self._answers(filters, runs, request)

    def _runs(self, source: Source, request: Request) -> Iterator[Queries]:
        start, size = 0, _run_size(request)
        for batch in source.batches:
            self.snapshot.manifest.check_dimension(batch.vectors.shape[1], batch.origin)
            for first in range(0, len(batch.vectors), size):
                own = slice(first, first + size)
                vectors = self.checked(batch.vectors[own])
                names = None if batch.ids is None else batch.ids[own]
                yield Queries(vectors, start, names, batch.metadata and batch.metadata[own])
                start += len(vectors)

    def _answers(
        self, filters: Filters, runs: Iterable[Queries], request: Request
    ) -> Iterator[Hits]:
        total = 0
        for run in runs:
            filters.check_count(total + len(run.vectors), complete=False)
            done = 0
            for found in self._found(filters, run, request):
                hits = self._batch_hits(found, request.k)
                own = slice(done, done := done + len(hits))
                rows = np.arange(total + own.start, total + own.stop)
                hits.query_ids = rows if run.names is None else run.names[own]
                yield hits
            total += done
        filters.check_count(total, complete=True)

    def checked(self, queries: Any) -> Array:
        """The queries as float32: (dim,) if a lone vector was given, else (n, dim)."""
        # The kernel finds a NaN itself, and faster.
        if not self._cosine and type(queries) is np.ndarray and queries.dtype is _FLOAT32:
            shape, flags = queries.shape, queries.flags
            if (
                1 <= len(shape) <= 2
                and shape[-1] == self._dim
                and flags.c_contiguous
                and flags.aligned
            ):
                return queries
        if (
            self._cosine
            and type(queries) is np.ndarray
            and queries.dtype is _FLOAT32
            and queries.shape == (self._dim,)
        ):
            wide = queries.astype(np.float64)
            if 0 < (norm := math.sqrt(wide.dot(wide))) < math.inf:
                wide /= norm
                return wide.astype(np.float32)
        vectors = as_vectors(queries, "the queries")
        self.snapshot.manifest.check_dimension(vectors.shape[1], "the queries")
        if self._cosine:
            vectors = directions_of(vectors)
        return vectors[0] if len(vectors) == 1 and np.ndim(queries) == 1 else vectors

    def _found(self, filters: Filters, queries: Queries, request: Request) -> Iterator[Found]:
        """The hits of all the queries at once, or for a stream in pieces of bounded size."""
        if not (filters.are_plain and filters.scope.qualifying):
            as_vectors(queries.vectors, "the queries")  # No kernel may get to see them.
        if self._cosine and 1 - self._cosine_rounding < request.min_score <= 1:
            request = request._replace(min_score=1 - self._cosine_rounding)
        elif self._cosine and (request.min_score > 1 or -np.inf < request.min_score <= -1):
            request = request._replace(min_score=2 * request.min_score)
        pieces: Iterable[Found]
        if not filters.are_plain:
            parts = filters.search(queries, request)
            pieces = [parts.found()] if queries.start is None else parts.in_pieces(SLOTS_AT_ONCE)
        elif queries.start is None:
            pieces = [filters.scope.top(queries.vectors, request, filters.exclusions(queries))]
        else:
            runs = filters.scope.find(queries.vectors, request, filters.exclusions(queries))
            pieces = (found for _, found in runs)
        for found in pieces:
            if self._cosine:
                self._round_cosines(found.scores)
            yield found

    def reported(self, scores: Array) -> Array:
        """A kernel's scores as a user gets them."""
        if self._cosine:
            self._round_cosines(scores := scores.copy())
        return scores

    def _round_cosines(self, scores: Array) -> None:
        """Keeps them within ±1, and gives an exact copy of the query exactly 1."""
        scores[scores >= 1 - self._cosine_rounding] = 1
        np.maximum(scores, -1, out=scores, where=scores > -np.inf)

    def _batch_hits(self, found: Found, k: int | None) -> Hits:
        if k is None or k > max(self.snapshot.count, _WIDEST_PADDING):
            k = int(found.stats[:, COUNT].max(initial=0))
        labels, scores, stats = resized(found, k)
        coded = self.scopes.labels.coded(labels)
        return Hits(labels if coded is None else coded.decoded(), scores, stats, coded=coded)


def _with_exclusions(runs: Iterable[Queries], filters: Filters) -> Iterator[Queries]:
    for run in runs:
        filters.check_count((run.start or 0) + len(run.vectors), complete=False)
        yield run._replace(exclusions=filters.exclusions(run))


def _run_size(request: Request) -> int:
    return max(1, SLOTS_AT_ONCE // (request.k or 1024))
