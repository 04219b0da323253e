"""The queries that a measurement uses, and the recall of an answer to them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.items.arrays import Array
from diskmips.items.batch import Batch, Ids, Source
from diskmips.items.ids import join_ids
from diskmips.items.sampling import even_sample
from diskmips.query.exclusions import IdLists
from diskmips.query.filters import Choice
from diskmips.query.hits import Hits
from diskmips.query.labels import Labels
from diskmips.query.own_conditions import check_condition_count, is_listed

# Bounds the memory of the queries, and of their hits.
_MOST_VALUES = 1 << 22
# Equal scores may differ in their last bits, by the order in which they were summed.
_ROUNDING = 1e-12


def sample_queries(source: Source, most: int, k: int, seed: int = 0) -> tuple[Array, int]:
    """An even sample of at most `most` queries, in their order, and how many the source held."""
    queries, _, seen = _sample(source, most, k, seed)
    return queries, seen


def _sample(source: Source, most: int, k: int, seed: int) -> tuple[Array, Array, int]:
    if not source.dim or source.count == 0:
        raise InputError("There are no queries to measure with. Give at least one.")
    most = max(1, min(most, _MOST_VALUES // max(k, source.dim)))
    kept, places, seen = even_sample((b.vectors for b in source.batches), source.dim, most, seed)
    return kept[np.argsort(places)], np.sort(places), seen


def sample_filtered(
    source: Source, most: int, k: int, choice: Choice, labels: Labels
) -> tuple[Array, Choice, int]:
    """Like `sample_queries`. Each filter that goes by query becomes a list for the sampled ones."""
    by_query = [x for x in (choice.exclude, choice.allow) if isinstance(x, IdLists)]
    names: list[Ids] = []

    def noting_names() -> Iterator[Batch]:
        for batch in source.batches:
            names.extend([batch.ids] if by_query and batch.ids is not None else [])
            yield batch

    queries, places, seen = _sample(replace(source, batches=noting_names()), most, k, 0)
    known = join_ids(names) if names else None

    def sampled(lists: Any) -> Any:
        if not isinstance(lists, IdLists):
            return lists
        lists.check_count(seen, complete=False)
        rows = []
        for place in places.tolist():
            name = None if known is None else known[place : place + 1]
            rows.append(
                labels.ids(lists.for_queries(place, 1, name, labels.of_ids).labels).tolist()
            )
        lists.check_count(seen)
        return [[id_ for id_ in row if id_ is not None] for row in rows]

    where = choice.where
    if is_listed(where):
        check_condition_count(len(where), seen, complete=True)
        where = [where[place] for place in places.tolist()]
    return queries, Choice(sampled(choice.exclude), sampled(choice.allow), where), seen


def recalls(hits: Hits, truth: Hits) -> Array:
    """The recall of each query that has true hits. A hit counts if it scores as well as the last
    of them, so ties do."""
    asked = truth.counts > 0
    scores, counts = truth.scores[asked], truth.counts[asked]
    last = scores[np.arange(len(counts)), counts - 1]
    slack = _ROUNDING * np.maximum(np.abs(scores[:, 0]), np.abs(last))
    return np.sum(hits.scores[asked] >= (last - slack)[:, None], axis=1) / counts
