"""What the result writers take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diskmips.items.batch import CodedIds, Ids, IdType

HIT_COLUMNS = ("query", "rank", "id", "score")


@dataclass(frozen=True)
class Results:
    """The real hits of some queries, end to end: query i has the next `counts[i]` of them."""

    queries: Ids
    counts: NDArray[np.int64]
    hit_ids: Ids | NDArray[np.object_]
    scores: NDArray[np.float64]
    metadata: list[dict[str, Any]] | None = None
    coded: CodedIds | None = None
    """The same ids, in the form that Parquet stores."""

    @classmethod
    def without_padding(
        cls,
        queries: Ids,
        counts: NDArray[Any],
        ids: NDArray[Any],
        scores: NDArray[Any],
        coded: CodedIds | None = None,
    ) -> Results:
        """From (queries, k) arrays whose rows end in spare slots."""
        counts = counts.astype(np.int64)
        real: Any = slice(None)
        if counts.sum() < ids.size:
            real = (np.arange(ids.shape[1]) < counts[:, None]).ravel()
        coded = coded and coded._replace(codes=coded.codes.ravel()[real])
        return cls(queries, counts, ids.ravel()[real], scores.ravel()[real], coded=coded)

    @property
    def ids(self) -> Ids:
        ids: Any = self.hit_ids
        return ids.tolist() if isinstance(ids, np.ndarray) and ids.dtype == object else ids

    def pieces(self, hits: int) -> Iterator[Results]:
        """The same queries in groups of about that many hits."""
        starts = np.append(0, np.cumsum(self.counts))
        step = max(1, hits * len(self.counts) // max(1, len(self.scores)))
        for first in range(0, len(self.counts), step):
            own = slice(first, first + step)
            span = slice(starts[first], starts[min(first + step, len(self.counts))])
            metadata = None if self.metadata is None else self.metadata[span]
            yield Results(
                self.queries[own], self.counts[own], self.hit_ids[span], self.scores[span], metadata
            )

    def spans(self) -> list[slice]:
        """Where each query's hits lie."""
        stops = np.cumsum(self.counts).tolist()
        return list(map(slice, [0, *stops], stops))

    def ranks(self) -> NDArray[np.int64]:
        starts = np.cumsum(self.counts) - self.counts
        return np.arange(1, len(self.scores) + 1) - np.repeat(starts, self.counts)

    def for_each_hit(self, by_query: Any) -> Any:
        """A list or an array with a value for each query, repeated for each of its hits."""
        if isinstance(by_query, list):
            return np.repeat(np.array(by_query, object), self.counts).tolist()
        return np.repeat(by_query, self.counts)


@dataclass(frozen=True)
class Schema:
    """What a writer has to know before the first hit, and even if there is none."""

    query_type: IdType = "int"
    id_type: IdType = "int"
    metadata_keys: Sequence[str] | None = None
    """None where the hits come without their metadata."""


def metadata_headers(keys: Sequence[str]) -> list[str]:
    """A column name for each key, moved aside where the key is `score` or the like."""
    taken, headers = {*HIT_COLUMNS, *keys}, []
    for key in keys:
        if key in HIT_COLUMNS:
            while key in taken:
                key = f"metadata.{key}"
        headers.append(key)
    return headers
