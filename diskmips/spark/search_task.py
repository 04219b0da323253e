"""A task's part of a search: Arrow batches of queries in, Arrow batches of hits out."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from diskmips.formats.tables.arrow import plain_values
from diskmips.formats.tables.values import column_metadata
from diskmips.items.batch import Batch, Ids, Source
from diskmips.query.condition_checks import field_named
from diskmips.query.filters import Choice
from diskmips.query.request import Request
from diskmips.query.value_rows import MISSING_KEY, keys_of
from diskmips.spark.columns import ID, checked_batch
from diskmips.spark.executor import (
    Share,
    is_out_of_address_space,
    out_of_address_space,
    searcher_of,
    task_cores,
)
from diskmips.spark.session import Shared
from diskmips.storage.manifest import Manifest
from diskmips.storage.snapshot import Snapshot

# The names under which tasks get, and give, what is not a query's id or vector.
EXCLUDE, ALLOW, MATCH, FINGERPRINT, GROUP = "exclude", "allow", "match", "fingerprint", "group"


@dataclass(frozen=True)
class SearchTask:
    share: Share
    request: Request
    choice: Choice
    """Without `exclude` and `allow`."""
    allow: Shared[Ids] | None
    lists: tuple[str, ...]
    """Which of EXCLUDE and ALLOW each query brings."""

    def run(self, parts: Iterable[Any]) -> Iterator[Any]:
        """Gives query, rank, id and score. Queries that come with a fingerprint are to be merged,
        so their hits also get that, and their group."""
        try:
            yield from self._hits(parts)
        except (OSError, MemoryError) as error:
            if not is_out_of_address_space(error):
                raise
            raise out_of_address_space("Raise the limit, or pass plan='segments'.") from None

    def _hits(self, parts: Iterable[Any]) -> Iterator[Any]:
        searcher, choice = searcher_of(self.share), self.choice
        queries = _Queries(parts, searcher.snapshot.manifest, self.lists, choice.match)
        # One call for the whole task, so that `allow` is looked up once.
        for hits in searcher.search_batches(
            Source(queries.batches()),
            self.request._replace(threads=task_cores()),
            exclude=queries.lists.get(EXCLUDE),
            allow=self.allow.value if self.allow else queries.lists.get(ALLOW),
            where=choice.where,
            group_by=choice.group_by,
            group_size=choice.group_size,
            match=choice.match,
        ):
            for found in filter(len, hits.to_arrow().to_batches()):
                found = queries.named(found)
                if choice.group_by is not None and FINGERPRINT in found.schema.names:
                    groups = _groups(searcher.snapshot, choice.group_by, found.column("id"))
                    found = found.append_column(GROUP, groups)
                yield found


def _groups(snapshot: Snapshot, name: str, ids: Any) -> Any:
    """A key that is the same in every part of the index, or null for an item in no group."""
    field, keys = field_named(name, snapshot.schema), np.zeros(len(ids), np.int64)
    wanted = ids.to_pylist() if snapshot.manifest.id_type == "str" else ids.to_numpy()
    for segment, places, ordinals, _ in snapshot.locate(wanted):
        keys[places] = keys_of(segment.metadata.cells_at(field, ordinals))
    return pa.array(keys, mask=keys == MISSING_KEY)


class _Queries:
    """A stream of queries. `lists` and `named` serve the batch that was read last."""

    def __init__(
        self, parts: Iterable[Any], manifest: Manifest, lists: Sequence[str], match: Sequence[str]
    ) -> None:
        self._parts, self._manifest, self._match = parts, manifest, match
        self.lists: dict[str, dict[int, Any]] = {name: {} for name in lists}

    def batches(self) -> Iterator[Batch]:
        for part in filter(len, self._parts):
            self._part = part
            for name, by_row in self.lists.items():
                by_row.clear()
                by_row.update(enumerate(_lists(part.column(name))))
            batch = checked_batch(part, self._manifest)
            own = {
                name: plain_values(part.column(f"{MATCH}_{number}"))
                for number, name in enumerate(self._match)
            }
            metadata = column_metadata(own, batch.place) if own else None
            # Rows stand in for the queries' own ids, which may repeat and be of any type.
            yield replace(batch, ids=np.arange(len(part)), metadata=metadata)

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
