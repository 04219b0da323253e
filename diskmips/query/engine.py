"""Binds segments to a kernel under the index's scheme, and words the kernel's faults."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from diskmips.errors import InputError
from diskmips.kernels.interface import (
    ROTATION_ROUNDS,
    Array,
    Exclusions,
    Found,
    HashOrder,
    Kernel,
    KernelFault,
    Plan,
    Problem,
    SegmentArrays,
    width_of,
)
from diskmips.schemes.hashes import ORDER, Hasher, projection_shape
from diskmips.schemes.options import HashScheme, make_scheme
from diskmips.storage.arrays import damaged
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot


class Coding:
    """What the segments of an index share: the rotation's signs, or else the hashes."""

    def __init__(self, snapshot: Snapshot, kernel: Kernel) -> None:
        self.kernel, self.dim = kernel, snapshot.manifest.dim
        self.scheme = make_scheme(**snapshot.manifest.scheme)
        self.warmth = np.zeros(1, np.uintp)
        self.signs: Array | None = None
        self.hasher: Hasher | None = None
        if isinstance(self.scheme, HashScheme):
            shape = projection_shape(self.scheme, self.dim)
            self.hasher = Hasher(self.scheme, snapshot.transform.array("<f4", shape))
        else:
            self.signs = snapshot.transform.array("<f4", (ROTATION_ROUNDS, width_of(self.dim)))


def merge_orders(hasher: Hasher, segments: Sequence[Segment]) -> HashOrder:
    """The (U_j, l) tables of all segments and hash tables as one order."""
    scheme = hasher.scheme
    estimates, cells = [], []
    for place, segment in enumerate(segments):
        file = segment.file("order.npy")
        order = np.repeat(file.array(ORDER, (-1,)), scheme.tables)
        if np.any(order["range"] >= scheme.range_count) or np.any(order["matches"] > scheme.hashes):
            raise damaged(file.path, "holds a value that is out of range")
        groups = np.arange(len(order)) % scheme.tables * scheme.range_count + order["range"]
        distances = scheme.hashes - order["matches"]
        cells.append(np.column_stack([np.full(len(order), place), groups, distances]))
        own_bucket = (distances == 0) & (scheme.probing == "once")
        estimates.append(np.where(own_bucket, np.inf, order["estimate"]))
    merged = np.concatenate(estimates)
    ranked = np.concatenate(cells)[np.argsort(-merged, kind="stable")].astype(np.uint32)
    required = int(np.isposinf(merged).sum())
    return HashOrder(ranked, required, scheme.tables, hasher.words, hasher.hash_bits)


class Engine:
    def __init__(
        self, coding: Coding, segments: Sequence[Segment], arrays: Sequence[SegmentArrays]
    ) -> None:
        self._hasher, self.segments, self.arrays = coding.hasher, segments, arrays
        order = merge_orders(coding.hasher, segments) if coding.hasher else None
        try:
            self.view = coding.kernel.bind(coding.dim, arrays, coding.signs, order, coding.warmth)
        except KernelFault as fault:
            raise self._error(fault) from None

    def _error(self, fault: KernelFault) -> Exception:
        if fault.problem == Problem.QUERY:
            return InputError(f"Row {fault.where} of the queries holds NaN or infinity.")
        return self.segments[fault.where].blame(fault.problem)

    def search(
        self,
        queries: Array,
        k: int,
        plan: Plan,
        threads: int,
        min_score: float = -np.inf,
        exclusions: Exclusions | None = None,
    ) -> Found:
        codes = None
        if self._hasher and plan.budgets is not None:
            codes = self._hasher.query_codes(queries)
        try:
            return self.view.search(queries, k, plan, threads, min_score, exclusions, codes)
        except KernelFault as fault:
            raise self._error(fault) from None

    def locate(self, queries: Array, rows: Array, threads: int) -> Array:
        """How many items the hash order of a lone segment probes before each query's rows."""
        assert self._hasher
        order = np.argsort(rows, axis=1)
        codes = self._hasher.query_codes(queries)
        positions = np.empty(rows.shape, np.int64)
        found = self.view.locate(codes, np.take_along_axis(rows, order, axis=1), threads)
        np.put_along_axis(positions, order, found, axis=1)
        return positions
