"""Values of any length: NAME_bytes.npy holds them end to end, and NAME_ends.npy says where."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage.arrays import HEADER_BYTES, ArrayWriter, MappedFile, damaged


class BlobWriter:
    def __init__(self, folder: Path, name: str) -> None:
        self._bytes = ArrayWriter(folder / f"{name}_bytes.npy", np.uint8)
        self._ends = ArrayWriter(folder / f"{name}_ends.npy", "<u8")
        self._ends.append([0])

    @property
    def count(self) -> int:
        return self._ends.count - 1

    def append(self, values: Sequence[bytes]) -> None:
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        self._ends.append(self._bytes.count + np.cumsum(lengths))
        self._bytes.append(np.frombuffer(b"".join(values), np.uint8))

    def finish(self) -> None:
        self._bytes.finish()
        self._ends.finish()


class Blobs:
    def __init__(self, map_file: Callable[[str], MappedFile], name: str, count: int) -> None:
        self._bytes, self._ends_file = map_file(f"{name}_bytes.npy"), map_file(f"{name}_ends.npy")
        self._ends = self._ends_file.array("<u8", (count + 1,))
        self.path = self._bytes.path
        self.mean_size = len(self._bytes.map) // count

    def take(self, ordinals: Array) -> list[bytes]:
        sequential = len(ordinals) > 1024 and ordinals[-1] - ordinals[0] == len(ordinals) - 1
        if sequential:
            self._ends_file.advise(HEADER_BYTES + 8 * int(ordinals[0]), 8 * len(ordinals))
        starts, ends = self._ends[ordinals], self._ends[ordinals + 1]
        data = self._bytes.map
        if np.any((starts > ends) | (ends > len(data) - HEADER_BYTES)):
            raise damaged(self._ends_file.path, "points outside its data")
        if sequential:
            self._bytes.advise(HEADER_BYTES + int(starts[0]), int(ends[-1]) - int(starts[0]))
        spans = zip((starts + HEADER_BYTES).tolist(), (ends + HEADER_BYTES).tolist(), strict=True)
        return [data[start:end] for start, end in spans]
