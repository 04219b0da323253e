"""The types of the public interface, for programs that are checked with mypy or pyright."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Protocol, TypedDict
from uuid import UUID

import numpy as np


class SupportsArray(Protocol):
    """A NumPy array, a tensor, or anything else that NumPy can read."""

    def __array__(self) -> np.ndarray[Any, Any]: ...


class SupportsArrow(Protocol):
    """A table of Arrow, Polars, pandas or DuckDB."""

    def __arrow_c_stream__(self, requested_schema: None = None) -> object: ...


class SupportsCsr(Protocol):
    """A SciPy sparse matrix."""

    def tocsr(self) -> object: ...


PathLike = str | os.PathLike[str]
Metric = Literal["ip", "cosine"]
DtypeName = Literal["float32", "float16", "int8"]
Dtype = DtypeName | type[np.float32] | type[np.float16] | type[np.int8] | np.dtype[Any]
SchemeName = Literal["learned", "range-lsh", "simple-lsh", "l2-alsh", "range-l2-alsh", "sign-alsh"]

Id = int | str | UUID | np.integer[Any]
Ids = Id | Iterable[Id] | SupportsArray
"""One id, or a collection of them."""
Vector = Sequence[float] | SupportsArray
Data = PathLike | SupportsArray | SupportsArrow | Iterable[object]
"""An array, a table, a mapping of columns, a file, a list of files, or rows or batches."""
IdFilter = Ids | Data | SupportsCsr
"""Ids for all queries, or for each: a list, a mapping, a table of pairs or a sparse matrix."""
Metadata = dict[str, Any]
"""One item's metadata. A value is a number, text, a date, bytes, or a list or map of those."""


class RangeInfo(TypedDict):
    """The items of similar norm. Range 0 holds the largest norms."""

    range: int
    items: int
    buckets: int
    largest_norm: float


class BucketSizes(TypedDict):
    """How many buckets a segment has, and how many items they hold."""

    count: int
    smallest: int
    median: int
    largest: int


class SegmentInfo(TypedDict):
    """`optimism` is the λ in ŝ. `guests` counts the items that are also in a second bucket."""

    name: str
    count: int
    deleted: int
    optimism: float
    outlines: bool
    guests: int
    ranges: list[RangeInfo]
    buckets: BucketSizes


class CurvePoint(TypedDict):
    """How many items the calibration expects a search for k hits at that recall to probe."""

    k: int
    recall: float
    probe: int


class Info(TypedDict):
    """What `Index.info` returns. `generation` counts commits, and `tuned_on` real queries."""

    path: str
    format_version: int
    generation: int
    count: int
    deleted: int
    deleted_share: float
    dim: int
    metric: Metric
    dtype: DtypeName
    id_type: Literal["int", "str"] | None
    next_id: int
    scheme: str
    scheme_options: dict[str, int | float | str]
    segments: int
    bytes: int
    bytes_by_part: dict[str, int]
    columns: dict[str, list[str]]
    tuned_on: int
    curve: list[CurvePoint]
    segment_details: list[SegmentInfo]
    kernel: str
    compaction_helps: bool
