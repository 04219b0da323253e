"""What a scheme is. A subclass that has a `name` can be built and opened under that name."""

from __future__ import annotations

import dataclasses
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.items.arrays import Array
from diskmips.kernels.interface import Kernel, SegmentArrays
from diskmips.schemes.buckets import Buckets
from diskmips.settings import Settings
from diskmips.storage.arrays import damaged
from diskmips.storage.manifest import MANIFEST, RangeRecord
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.staging import Rows, Staged

SCHEMES: dict[str, type[Scheme]] = {}
_ACCEPTED = {int: numbers.Integral, float: numbers.Real, str: str}


class Rule(NamedTuple):
    """What an option may be, and the words for that in an error."""

    kind: type
    test: Callable[[Any], bool]
    words: str


class NewSegment(NamedTuple):
    """A segment whose items have been read, and are waiting to be laid out."""

    folder: Path
    staged: Staged
    real_queries: Array | None
    settings: Settings
    rng: np.random.Generator


class Layout(Protocol):
    """Divides a new segment's rows into cells, orders each cell, and writes the buckets."""

    scale: float
    cell_sizes: Array
    """About how many rows each cell will get."""

    def cells_of(self, rows: Rows) -> Array: ...

    def arrange(self, cell: int, rows: Rows, members: Array) -> Array:
        """The members of a cell, in their final order. Cells come in ascending order."""

    def finish(self, arranged: SegmentArrays, rows: Array) -> list[RangeRecord]:
        """Write whatever is left, given the vectors in their final order and each ordinal's row."""


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """How items are put in buckets, and in which order a query reads them. Fields are options."""

    name: ClassVar[str]
    rules: ClassVar[dict[str, Rule]] = {}
    calibration_sets_order: ClassVar[bool] = False
    """Whether even a search by `probe` depends on the calibration."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            SCHEMES[cls.name] = cls

    def __post_init__(self) -> None:
        for field, value in dataclasses.asdict(self).items():
            kind, test, words = self.rules[field]
            if isinstance(value, bool) or not isinstance(value, _ACCEPTED[kind]) or not test(value):
                raise InputError(f"{self.name}: {field} must be {words}, not {value!r}.")
            object.__setattr__(self, field, kind(value))

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, **dataclasses.asdict(self)}

    @abstractmethod
    def transform_shape(self, dim: int) -> tuple[int, ...]:
        """The transform is the random array that all the segments of an index share."""

    @abstractmethod
    def draw_transform(self, dim: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def bucket_bytes(self, dim: int) -> int:
        """About how much disk an item needs beside its vector, while its buckets are written."""

    @abstractmethod
    def layout(self, transform: Array, new: NewSegment) -> Layout: ...

    @abstractmethod
    def arrays(self, segment: Segment) -> SegmentArrays:
        """The segment's common arrays, with those that the layout wrote."""

    @abstractmethod
    def buckets(
        self, coding: Coding, segments: Sequence[Segment], arrays: Sequence[SegmentArrays]
    ) -> Buckets: ...


class Coding:
    """An index's scheme, with its transform and the kernel that runs it."""

    def __init__(self, snapshot: Snapshot, kernel: Kernel) -> None:
        self.kernel, self.dim = kernel, snapshot.manifest.dim
        try:
            self.scheme = make_scheme(**snapshot.manifest.scheme)
        except InputError as error:
            raise damaged(snapshot.root / MANIFEST, "names no scheme that can be used") from error
        self.transform = snapshot.transform.array("<f4", self.scheme.transform_shape(self.dim))
        self.warmth = np.zeros(1, np.uintp)

    def buckets(self, segments: Sequence[Segment], arrays: Sequence[SegmentArrays]) -> Buckets:
        return self.scheme.buckets(self, segments, arrays)


def make_scheme(name: str | Scheme, **options: Any) -> Scheme:
    """The scheme of that name with those options. An options object passes through."""
    if isinstance(name, Scheme) and type(name) in SCHEMES.values():
        return dataclasses.replace(name, **options)
    if not isinstance(name, str):
        raise InputTypeError(f"scheme must be a name or an options object, not {name!r}.")
    if name not in SCHEMES:
        raise InputError(f"Unknown scheme {name!r}. Choose one of: {', '.join(SCHEMES)}.")
    known = SCHEMES[name].option_names()
    for option in options:
        if option not in known:
            offer = f"Its options are: {', '.join(known)}." if known else "It takes none."
            raise InputError(f"The scheme {name} has no option {option}. {offer}")
    return SCHEMES[name](**options)
