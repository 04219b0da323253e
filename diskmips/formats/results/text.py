"""Results as a table, JSON Lines, CSV and TSV. Each yields its text a batch at a time."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from diskmips.formats.export import delimited_cell
from diskmips.formats.results.display import Grid, printable, printable_json, shortened, value_text
from diskmips.formats.results.rows import HIT_COLUMNS, Results, Schema, metadata_headers
from diskmips.formats.text import tagged_json
from diskmips.formats.text.formulas import guarded
from diskmips.items.batch import Ids
from diskmips.items.ids import as_list

_to_json = json.JSONEncoder(ensure_ascii=False).encode


def json_lines(batches: Iterable[Results]) -> Iterator[str]:
    for batch in batches:
        own = batch.ids
        ids, scores = as_list(own), batch.scores.tolist()
        # Python prints numbers, and lists of them, just as JSON does, and faster.
        query_text = _to_json if isinstance(batch.queries, list) else str
        ids_text = _to_json if isinstance(own, list) else str
        lines = []
        for query, span in zip(as_list(batch.queries), batch.spans(), strict=True):
            metadata = ""
            if batch.metadata is not None:
                metadata = f', "metadata": {tagged_json.dumps(batch.metadata[span])}'
            lines.append(
                f'{{"query": {query_text(query)}, "ids": {ids_text(ids[span])}, '
                f'"scores": {scores[span]}{metadata}}}\n'
            )
        yield printable_json("".join(lines))


def delimited_lines(
    batches: Iterable[Results], schema: Schema, delimiter: str, *, raw: bool, for_terminal: bool
) -> Iterator[str]:
    def cell(value: Any) -> str:
        text = value_text(value)
        text = guarded(text) if isinstance(value, str) and not raw else text
        # Quotes keep an empty string apart from a missing value.
        return '""' if value == "" else delimited_cell(printable(text) if for_terminal else text)

    def id_cells(ids: Ids) -> list[str]:
        if not isinstance(ids, list):
            return list(map(str, ids.tolist()))
        # Popular items are hits of many queries.
        cells = {id_: cell(id_) for id_ in set(ids)}
        return [cells[id_] for id_ in ids]

    keys = schema.metadata_keys or ()
    yield delimiter.join(map(cell, [*HIT_COLUMNS, *metadata_headers(keys)])) + "\n"
    for batch in batches:
        rows = zip(
            batch.for_each_hit(id_cells(batch.queries)),
            map(str, batch.ranks().tolist()),
            id_cells(batch.ids),
            map(str, batch.scores.tolist()),
            *_metadata_cells(batch, keys, cell),
            strict=True,
        )
        yield "".join(delimiter.join(row) + "\n" for row in rows)


def table_lines(batches: Iterable[Results], schema: Schema) -> Iterator[str]:
    keys = schema.metadata_keys or ()
    table = Grid([*HIT_COLUMNS, *metadata_headers(keys)])
    for batch in batches:
        hits = list(
            zip(
                map(str, batch.ranks().tolist()),
                map(str, as_list(batch.ids)),
                map(_score_format(batch).format, batch.scores.tolist()),
                *_metadata_cells(batch, keys, lambda value: shortened(value_text(value))),
                strict=True,
            )
        )
        no_hit = [("-", "", "", *[""] * len(keys))]
        rows = [
            (str(query), *hit)
            for query, span in zip(as_list(batch.queries), batch.spans(), strict=True)
            for hit in hits[span] or no_hit
        ]
        yield "".join(line + "\n" for line in table.lines(rows))
    yield "".join(line + "\n" for line in table.lines([]))


def _score_format(batch: Results) -> str:
    """Fixed decimals line up, but would hide very small scores and bloat very large ones."""
    largest = abs(batch.scores).max(initial=0)
    return "{:.4f}" if largest == 0 or 0.01 <= largest < 1e9 else "{:.4e}"


def _metadata_cells(
    batch: Results, keys: Iterable[str], cell: Callable[[Any], str]
) -> list[list[str]]:
    return [[cell(row.get(key)) for row in batch.metadata or ()] for key in keys]
