"""The NumPy kernel's view of some segments, and its exact search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import (
    BOUND_ROWS,
    RERANKED,
    Exclusions,
    Found,
    HashOrder,
    KernelFault,
    LoneFound,
    Plan,
    Problem,
    SegmentArrays,
    Shortcut,
    empty_found,
)
from diskmips.kernels.stored import as_floats, dim_of
from diskmips.kernels.twin.hash import HashPlanner
from diskmips.kernels.twin.plan import SketchPlanner, is_live
from diskmips.kernels.twin.pools import search_sketches
from diskmips.kernels.twin.top import Top, pieces


class NumpyView:
    def __init__(
        self, segments: Sequence[SegmentArrays], signs: Array | None, order: HashOrder | None
    ) -> None:
        self._segments = segments
        self._sketches = None if signs is None else SketchPlanner(segments, signs)
        self._hashes = None if order is None else HashPlanner(segments, order)

    def search(
        self,
        queries: Array,
        k: int,
        plan: Plan,
        threads: int,
        min_score: float = -np.inf,
        exclusions: Exclusions | None = None,
        codes: Array | None = None,
    ) -> Found:
        finite = np.isfinite(queries).all(axis=1)
        if not finite.all():
            raise KernelFault(Problem.QUERY, int(finite.argmin()))
        spans, labels = exclusions or (np.zeros((len(queries), 2), int), np.empty(0, np.int64))
        tops = [
            Top(self._segments, query, k, min_score, labels[start:end])
            for query, (start, end) in zip(queries, spans, strict=True)
        ]
        if plan.budgets is None:
            self._scan_all(tops)
        elif self._sketches:
            search_sketches(self._sketches, queries, tops, plan)
        else:
            assert self._hashes and codes is not None
            for top, code in zip(tops, codes, strict=True):
                self._hashes.search(top, code, plan)
        found = empty_found(len(queries), k)
        for index, top in enumerate(tops):
            top.emit(found, index)
        return found

    def _scan_all(self, tops: list[Top]) -> None:
        for place, segment in enumerate(self._segments):
            for piece in pieces(len(segment.vectors), dim_of(segment.vectors)):
                bound = segment.norm_bounds[piece.start // BOUND_ROWS] * (1 + 1e-9)
                active = [top for top in tops if bound * top.norm >= top.floor]
                if not active:
                    break
                rows = np.arange(piece.start, piece.stop)
                rows = rows[is_live(segment, rows)]
                columns = as_floats(segment.vectors[rows]).astype(np.float64).T
                for some in pieces(len(active), len(rows)):
                    products = np.array([top.query for top in active[some]]) @ columns
                    for top, own in zip(active[some], products, strict=True):
                        top.screen(place, rows, own, bound)

    def shortcut(self, k: int, plan: Plan, threads: int) -> Shortcut:
        def search(query: Array) -> LoneFound | None:
            try:
                labels, scores, stats = self.search(query[None], k, plan, threads)
            except KernelFault:
                return None
            return labels[0], scores[0], tuple(stats[0, : RERANKED + 1].tolist())

        return search

    def locate(self, codes: Array, rows: Array, threads: int) -> Array:
        assert self._hashes
        positions = np.empty(rows.shape, np.int64)
        for index, code in enumerate(codes):
            positions[index] = self._hashes.locate(code, rows[index])
        return positions
