"""A task's part of a search: Arrow batches of queries in, Arrow batches of hits out."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diskmips.formats.tables.arrow import plain_values
from diskmips.items.batch import Batch, Ids, Source
from diskmips.query.request import Request
from diskmips.spark.columns import ID, checked_batch
from diskmips.spark.executor import Share, searcher_of, task_cores
from diskmips.spark.session import Shared
from diskmips.storage.manifest import Manifest

EXCLUDE, FINGERPRINT = "exclude", "fingerprint"


@dataclass(frozen=True)
class SearchTask:
    share: Share
    request: Request
    where: Any
    allow: Shared[Ids] | None
    excludes: bool

    def run(self, parts: Iterable[Any]) -> Iterator[Any]:
        """Gives query, rank, id and score, and the query's fingerprint if it came with one."""
        searcher = searcher_of(self.share)
        queries = _Queries(parts, searcher.snapshot.manifest)
        # One call for the whole task, so that `allow` is looked up once.
        for hits in searcher.search_batches(
            Source(queries.batches()),
            self.request._replace(threads=task_cores()),
            queries.excluded if self.excludes else None,
            self.allow.value if self.allow else None,
            self.where,
        ):
            for found in hits.to_arrow().to_batches():
                yield queries.named(found)


class _Queries:
    """A stream of queries. `excluded` and `named` serve the batch that was read last."""

    def __init__(self, parts: Iterable[Any], manifest: Manifest) -> None:
        self._parts, self._manifest = parts, manifest
        self.excluded: dict[int, Any] = {}

    def batches(self) -> Iterator[Batch]:
        for part in filter(len, self._parts):
            self._part = part
            if EXCLUDE in part.schema.names:
                self.excluded.clear()
                self.excluded.update(enumerate(_lists(part.column(EXCLUDE))))
            # Rows stand in for the queries' own ids, which may repeat and be of any type.
            yield replace(checked_batch(part, self._manifest), ids=np.arange(len(part)))

    def named(self, found: Any) -> Any:
        rows = found.column("query")
        found = found.set_column(0, "query", self._part.column(ID).take(rows))
        if FINGERPRINT in self._part.schema.names:
            return found.append_column(FINGERPRINT, self._part.column(FINGERPRINT).take(rows))
        return found


def _lists(column: Any) -> Iterator[Any]:
    values = plain_values(column.flatten())
    ends = itertools.accumulate(column.value_lengths().fill_null(0).to_pylist(), initial=0)
    return (values[start:stop] for start, stop in itertools.pairwise(ends))
