"""What every reader yields, whatever the source."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

IdType = Literal["int", "str"]
Ids = NDArray[np.int64] | list[str]


@dataclass(frozen=True)
class Batch:
    """Checked rows. `vectors` is (n, dim), C-contiguous and finite, and may be read-only."""

    vectors: NDArray[np.float32]
    ids: Ids | None = None
    metadata: list[dict[str, Any]] | None = None
    origin: str = "the vectors"
    first_row: int = 0
    lines: Sequence[int] | None = None
    """For a text file, the line on which each row starts, counted from 1."""

    def place(self, row: int) -> str:
        """Where a row of this batch came from, for error messages."""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {self.first_row + row} of {self.origin}{line}"


@dataclass(frozen=True)
class Source:
    """Batches that can be read once. All have one dimension and one id type, or none has ids.

    `count` and `dim` are None where they are not known before reading. `description` says
    what was detected: the format, and the id, vector and metadata columns.
    """

    batches: Iterator[Batch]
    count: int | None = None
    dim: int | None = None
    description: str = ""


class CodedIds(NamedTuple):
    """String ids, as places in an array that holds each once. It may start with None."""

    distinct: NDArray[np.object_]
    codes: NDArray[np.integer]

    def decoded(self) -> NDArray[np.object_]:
        return self.distinct.take(self.codes)


def put_back(taken: list[Any], rest: Iterator[Any]) -> Iterator[Any]:
    """Undo a look ahead. Unlike chain, this lets go of each taken value once it is yielded."""
    while taken:
        yield taken.pop(0)
    yield from rest
