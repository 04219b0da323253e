"""The buckets of some segments, ready to be searched. Each scheme has a subclass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from diskmips.errors import InputError
from diskmips.items.arrays import Array
from diskmips.kernels.interface import (
    Exclusions,
    Found,
    KernelFault,
    Plan,
    Problem,
    SegmentArrays,
    Shortcut,
    View,
)
from diskmips.settings import Settings
from diskmips.storage.segment import Segment

STEP = np.dtype(
    [("place", "i8"), ("bucket", "i8"), ("estimate", "f8"), ("items", "i8"), ("read", "?")]
)


class Trace(NamedTuple):
    """One query's way through the buckets."""

    steps: Array
    """A STEP for each bucket with a qualifying item, in order. `place` is its segment's."""
    step_of_row: list[Array]
    """For each segment, the step at which each qualifying row is reached."""
    rounds: list[tuple[int, float | None]]
    """At each judgement, the items probed so far and the recall that was estimated, if any."""
    gave_up: bool


class Buckets(ABC):
    can_pack = False

    def __init__(
        self, segments: Sequence[Segment], arrays: Sequence[SegmentArrays], bind: Callable[[], View]
    ) -> None:
        self.segments, self.arrays = segments, arrays
        self.count = sum(len(own.directory) for own in arrays)
        try:
            self._view = bind()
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
        try:
            codes = None if plan.budgets is None else self._codes_of(queries)
            plan = self._with_head(plan, k)
            return self._view.search(queries, k, plan, threads, min_score, exclusions, codes)
        except KernelFault as fault:
            raise self._error(fault) from None

    def _codes_of(self, queries: Array) -> Array | None:
        return None

    def _with_head(self, plan: Plan, k: int) -> Plan:
        return plan

    def shortcut(self, k: int, plan: Plan, threads: int) -> Shortcut | None:
        """`search` for one query with less overhead, if there is such a way."""
        return None

    def packed(self, threads: int) -> Buckets:
        """A copy in memory of only the qualifying items, if `can_pack`."""
        raise NotImplementedError

    def adapted(self, plan: Plan, start: int) -> Plan:
        """The plan to follow, given one with a budget for each segment and their total."""
        return plan

    def sure_plan(self) -> Plan:
        """The cheapest way to the true hits."""
        return Plan()

    @abstractmethod
    def break_even(self, k: int, qualifying: int) -> float:
        """The probe that costs as much as an exact scan of the qualifying items."""

    @abstractmethod
    def trace(self, query: Array, k: int, plan: Plan, excluded: Exclusions | None) -> Trace: ...

    @abstractmethod
    def keys(self, place: int, buckets: Array) -> list[tuple[int, int | str]]:
        """The range and the code of those buckets of one segment."""

    # The rest calibrates a lone segment, given unit queries and the rows of their true hits.

    def best_optimism(
        self, samples: Sequence[tuple[Array, Array]], settings: Settings
    ) -> float | None:
        """The λ that suits those samples, if the order has one."""
        return None

    @abstractmethod
    def locate(self, queries: Array, rows: Array, optimism: float, settings: Settings) -> Array:
        """How many items are probed before each of the rows."""

    def sketch_errors(self, rows: Array) -> Array | None:
        """The standard error of each row's sketch, if items are scored by sketches."""
        return None


def step_of_bucket(steps: Array, place: int, arrays: SegmentArrays) -> Array:
    """Where each bucket of one segment is among the steps, or -1."""
    own, result = np.flatnonzero(steps["place"] == place), np.full(len(arrays.directory), -1, "i4")
    result[steps["bucket"][own]] = own
    return result
