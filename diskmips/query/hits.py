"""What a search returns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np

from diskmips.errors import InputTypeError, NoSuchQueryError, import_extra
from diskmips.items.arrays import Array
from diskmips.items.batch import CodedIds
from diskmips.kernels.interface import COUNT, PROBED, RERANKED

if TYPE_CHECKING:
    import pandas
    import pyarrow

Count = TypeVar("Count")
"""`int` for the hits of one query, and an array for those of a batch."""


class Hits(Generic[Count]):
    """The best items for one query, or for each query of a batch.

    For one query, `ids` and `scores` are 1-D and hold real hits only. For a batch they are
    (queries, k): row i has `counts[i]` real hits, and its spare slots hold score -inf and id -1,
    or None where ids are strings. Scores are float64 inner products, in descending order.

    `query_ids` names the queries of a batch from `search_batches` or `similar`: their own ids
    where they have them, else their row numbers. `search` sets it for a table that has ids.

    Example:
        >>> hits = index.search([[1, 0], [0, 1]], k=2)
        >>> hits.ids.shape, hits.counts.tolist(), hits[0].ids.tolist()
        ((2, 2), [2, 2], ['giant', 'voodoo'])
    """

    __slots__ = ("_coded", "_stats", "ids", "query_ids", "scores")

    def __init__(
        self,
        ids: Array,
        scores: Array,
        stats: Any,
        query_ids: Array | list[str] | None = None,
        coded: CodedIds | None = None,
    ) -> None:
        self.ids, self.scores, self._stats, self.query_ids = ids, scores, stats, query_ids
        self._coded = coded

    def _stat(self, column: int) -> Any:
        return int(self._stats[column]) if self.ids.ndim == 1 else self._stats[:, column]

    @property
    def counts(self) -> Count:
        """The number of real hits."""
        return self._stat(COUNT)

    @property
    def probed(self) -> Count:
        """The number of items in the buckets that were read, or that were scanned exactly."""
        return self._stat(PROBED)

    @property
    def reranked(self) -> Count:
        """The number of vectors read."""
        return self._stat(RERANKED)

    def __len__(self) -> int:
        """The number of queries of a batch, or of hits of one query."""
        return len(self.ids)

    def _require_batch(self) -> None:
        if self.ids.ndim == 1:
            raise InputTypeError("These are the hits of one query. Use their .ids and .scores.")

    @overload
    def __getitem__(self, query: int) -> Hits[int]: ...
    @overload
    def __getitem__(self, query: slice) -> Hits[Array]: ...
    def __getitem__(self, query: int | slice) -> Hits[Any]:
        """One query's real hits, or a smaller batch."""
        self._require_batch()
        if isinstance(query, slice):
            names = np.arange(len(self)) if self.query_ids is None else self.query_ids
            return Hits(self.ids[query], self.scores[query], self._stats[query], names[query])
        if isinstance(query, bool) or not isinstance(query, int | np.integer):
            raise InputTypeError(
                f"Hits take a query's place or a slice, not {query!r}. Use .ids and .scores."
            )
        if not -len(self) <= query < len(self):
            raise NoSuchQueryError(f"There is no query {query} in a batch of {len(self):,}.")
        stats = self._stats[query]
        return Hits(self.ids[query, : stats[COUNT]], self.scores[query, : stats[COUNT]], stats)

    def __iter__(self) -> Iterator[Hits[int]]:
        self._require_batch()
        return (self[query] for query in range(len(self)))

    def __repr__(self) -> str:
        return f"Hits(ids={self.ids!r}, scores={self.scores!r})"

    def _columns(self) -> dict[str, Array]:
        ids, scores = np.atleast_2d(self.ids), np.atleast_2d(self.scores)
        queries, ranks = np.nonzero(
            np.arange(ids.shape[1]) < np.reshape(self._stat(COUNT), (-1, 1))
        )
        names = queries
        if self.query_ids is not None:
            kind = object if isinstance(self.query_ids, list) else None
            names = np.asarray(self.query_ids, kind)[queries]
        ids, scores = ids[queries, ranks], scores[queries, ranks]
        return {"query": names, "rank": ranks + 1, "id": ids, "score": scores}

    def to_arrow(self) -> pyarrow.Table:
        """Turn the hits into an Arrow table.

        Returns:
            A row for each real hit, with the columns query, rank (from 1), id and score.

        Raises:
            MissingExtraError: pyarrow is not installed.

        Example:
            >>> index.search([1, 0], k=1).to_arrow().to_pylist()
            [{'query': 0, 'rank': 1, 'id': 'giant', 'score': 10.0}]
        """
        arrow = import_extra("pyarrow", "arrow", "Hits.to_arrow")
        return arrow.table(
            {
                name: arrow.array(values, arrow.string() if values.dtype == object else None)
                for name, values in self._columns().items()
            }
        )

    def to_pandas(self) -> pandas.DataFrame:
        """Turn the hits into a DataFrame.

        Returns:
            The table that `to_arrow` gives.

        Raises:
            MissingExtraError: pandas is not installed.

        Example:
            >>> index.search([1, 0], k=2).to_pandas()["id"].tolist()
            ['giant', 'voodoo']
        """
        return import_extra("pandas", "pandas", "Hits.to_pandas").DataFrame(self._columns())
