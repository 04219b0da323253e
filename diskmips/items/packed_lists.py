"""Millions of ids, in a list for each query, held as a few arrays."""

from __future__ import annotations

import marshal
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, pairwise

import numpy as np
from numpy.typing import NDArray

from diskmips.items.batch import Ids

_OPEN_STRINGS = 1 << 18


class Vocabulary:
    """Numbers strings as they are met, so that one that repeats is held and looked up once.

    A Python string takes ten times the room of its text. So from time to time the known ones are
    packed away, and one of those that comes again gets a second number.
    """

    def __init__(self) -> None:
        self._packed: list[bytes] = []
        self._counter = count()
        self._numbers: dict[str, int] = defaultdict(self._counter.__next__)

    def numbers(self, strings: list[str]) -> NDArray[np.int64]:
        if len(self._numbers) > _OPEN_STRINGS:
            self._packed.append(marshal.dumps(list(self._numbers)))
            self._numbers.clear()
        return np.fromiter(map(self._numbers.__getitem__, strings), np.int64, len(strings))

    def pieces(self, size: int = 1 << 16) -> Iterator[list[str]]:
        """All the strings, in the order of their numbers."""
        for packed in [*self._packed, None]:
            strings = list(self._numbers) if packed is None else marshal.loads(packed)
            yield from (strings[start : start + size] for start in range(0, len(strings), size))

    def mapped(self, convert: Callable[[Ids], NDArray[np.int64]]) -> NDArray[np.int64]:
        """What `convert` makes of each string, by its number."""
        return np.concatenate([np.empty(0, np.int64), *map(convert, self.pieces())])


@dataclass(frozen=True)
class PackedLists:
    """List i is `values[bounds[i] : bounds[i + 1]]`: integer ids, or numbers in `vocabulary`."""

    bounds: NDArray[np.integer]
    values: NDArray[np.integer]
    vocabulary: Vocabulary | None = None
    places: dict[int | str, int] | None = None
    """The list of each query, by its id. None where the lists are in the order of the queries."""
    origin: str | None = None

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def take(self, lists: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The bounds and the values of these lists. -1 stands for an empty one."""
        starts = self.bounds[lists].astype(np.int64)
        lengths = np.where(lists < 0, 0, self.bounds[lists + 1] - starts)
        bounds = np.append(0, np.cumsum(lengths))
        places = np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], lengths)
        return bounds, self.values[places].astype(np.int64, copy=False)

    def lists_of(self, queries: Sequence[int | str]) -> list[list[int | str]]:
        """The lists of these queries as Python values, which suits a few of them."""
        places = [*range(len(self)), *[-1] * len(queries)][: len(queries)]
        if self.places is not None:
            places = [self.places.get(query, -1) for query in queries]
        bounds, numbers = self.take(np.array(places, np.int64))
        values = numbers.tolist()
        if self.vocabulary is not None:
            values = list(map(list(chain(*self.vocabulary.pieces())).__getitem__, values))
        return [values[start:stop] for start, stop in pairwise(bounds.tolist())]
