"""The C extension behind the kernel interface: allocates its outputs and raises its faults."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import (
    STATS,
    Exclusions,
    Found,
    Frame,
    HashOrder,
    KernelFault,
    LoneFound,
    Plan,
    SegmentArrays,
    Shortcut,
    Sketches,
    blank_sketches,
    width_of,
)
from diskmips.kernels.stored import dim_of

_INT64 = np.dtype(np.int64)

_native: Any
try:
    _native = importlib.import_module("diskmips.kernels._native")
except ImportError:
    _native = None


def native_kernels() -> list[str]:
    return _native.kernels() if _native else []


class NativeView:
    def __init__(self, capsule: object) -> None:
        self._capsule = capsule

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
        shape = (len(queries), k)
        found = Found(
            np.empty(shape, np.int64), np.empty(shape), np.empty((shape[0], STATS), np.int64)
        )
        spans, excluded = exclusions or (None, None)
        how = self._capsule, k, threads, *plan
        fault = _native.search(how, queries, min_score, codes, spans, excluded, *found)
        if fault:
            raise KernelFault(*fault)
        return found

    def shortcut(self, k: int, plan: Plan, threads: int) -> Shortcut:
        prepared = _native.prepare(self._capsule, k, threads, *plan)
        search_one, empty = _native.search_one, np.empty

        def search(query: Array) -> LoneFound | None:
            labels, scores = empty(k, _INT64), empty(k)
            try:
                stats = search_one(prepared, query, labels, scores)
            except ValueError:
                return None
            return stats and (labels, scores, stats)

        return search

    def locate(self, codes: Array, rows: Array, threads: int) -> Array:
        positions = rows.astype(np.int64, order="C")
        fault = _native.locate(self._capsule, codes, positions, *rows.shape, threads)
        if fault:
            raise KernelFault(*fault)
        return positions


class NativeKernel:
    def __init__(self, name: str) -> None:
        self.name = name

    def bind(
        self,
        dim: int,
        segments: Sequence[SegmentArrays],
        signs: Array | None = None,
        order: HashOrder | None = None,
        warmth: Array | None = None,
    ) -> NativeView:
        capsule = _native.view(self.name, dim, tuple(segments), signs, order, warmth)
        if isinstance(capsule, tuple):
            raise KernelFault(*capsule)
        return NativeView(capsule)

    def project(
        self, frame: Frame, vectors: Array, rows: Array, threads: int
    ) -> tuple[Array, Array]:
        levels = np.empty((len(rows), width_of(dim_of(vectors))), np.int8)
        steps = np.empty(len(rows), np.float32)
        _native.project(self.name, frame, vectors, rows, threads, levels, steps)
        return levels, steps

    def assign(
        self,
        points: tuple[Array, Array],
        centroids: Array,
        steps: Array,
        biases: Array,
        threads: int,
    ) -> Array:
        count, width = points[0].shape
        labels = np.empty(count, np.int32)
        _native.assign(self.name, width, *points, centroids, steps, biases, threads, labels)
        return labels

    def accumulate(self, levels: Array, weights: Array, labels: Array, sums: Array) -> None:
        _native.accumulate(self.name, levels.shape[1], levels, weights, labels, sums)

    def encode(
        self,
        frame: Frame,
        vectors: Array,
        rows: Array,
        starts: Array,
        threads: int,
        centroids: tuple[Array, Array] | None = None,
    ) -> Sketches:
        sketches = blank_sketches(starts, width_of(dim_of(vectors)), centroids)
        blocks, first_blocks, *summaries = sketches
        _native.encode(
            self.name,
            frame,
            vectors,
            rows,
            starts,
            first_blocks,
            threads,
            bool(centroids),
            blocks,
            *summaries,
        )
        return sketches
