"""Files to tables: each goes to the reader of its format, one after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.readers.detect import detect_format
from diskmips.formats.readers.paths import expand_paths, size_of
from diskmips.formats.registry import format_named, load
from diskmips.formats.streams import open_input
from diskmips.formats.tables.table import Column, Table, describe_column, empty_table
from diskmips.formats.tables.values import table_source
from diskmips.formats.text.cell_types import CellType, with_settled_types
from diskmips.items.batch import Batch, Source
from diskmips.items.overlap import read_ahead
from diskmips.remote.urls import is_url


class Files:
    """The files that some paths, folders and patterns stand for."""

    def __init__(self, patterns: Sequence[Any], request: ReadRequest) -> None:
        shards = expand_paths(patterns, request.role, request.options.storage_options)
        self.are_remote = any(is_url(path) for path, _ in shards)
        self.are_rereadable = all(is_url(path) or size_of(path) is not None for path, _ in shards)
        if self.are_rereadable:
            # Spark and Hadoop write an empty shard for an empty partition.
            shards = [shard for shard in shards if size_of(shard.path) != 0] or shards[:1]
        self._paths = [shard.path for shard in shards]
        self._partitions: list[list[Column]] = [[] for _ in shards]
        for name in dict.fromkeys(name for shard in shards for name in shard.partition):
            cells = [shard.partition.get(name, "") for shard in shards]
            cell_type = CellType(False, request.column_types.get(name, ()), name)
            cell_type.observe(cells, self._paths.__getitem__)
            for columns, value in zip(self._partitions, cell_type.values(cells), strict=True):
                columns.append(describe_column(name, [value], constant=(value,)))

    def __len__(self) -> int:
        return len(self._paths)

    @contextmanager
    def open(self, number: int, request: ReadRequest) -> Iterator[Table]:
        with open_input(self._paths[number]) as file:
            if not file.head and not request.wants_only_ids:
                raise InputError(f"{file.origin} is empty.")
            table = empty_table(file.origin, "text")
            if file.head:
                if request.role == "lists" and _is_surely_utf8(file.head):
                    # The encoding that was given may be meant for the queries alone.
                    request = replace(request, options=replace(request.options, encoding=None))
                known = detect_format(file, request)
                if format_named(known.name):
                    request = replace(request, options=replace(request.options, format=known.name))
                table = load(known.reader)(file, request)
            own = {column.name for column in table.columns}
            added = [
                column for column in self._partitions[number] if own and column.name not in own
            ]
            yield replace(table, columns=[*table.columns, *added])

    def tables(self, request: ReadRequest, first: int = 0) -> Iterator[Table]:
        for number in range(first, len(self)):
            with self.open(number, request) as table:
                yield table


def files_source(patterns: Sequence[Any], request: ReadRequest) -> Source:
    files = Files(patterns, request)
    with ExitStack() as resources:
        first = table_source(resources.enter_context(files.open(0, request)), request)
        # The first shard's dimension settles the layout of one that is too short to show it.
        later = replace(request, dim=request.dim or first.dim)
        # Counting the rows of remote shards could mean fetching each twice.
        countable = len(files) == 1 or (files.are_rereadable and not files.are_remote)
        count = first.count if countable else None
        for table in files.tables(later, 1) if count is not None else ():
            if count is None or table.count is None:
                count = None
                break
            count += table.count
        first_file = resources.pop_all()

    def batches() -> Iterator[Batch]:
        with first_file:
            yield from first.batches
        for table in files.tables(later, 1):
            yield from table_source(table, later).batches

    def reread() -> Iterator[Batch]:
        again = replace(later, skip_numbers=True, earlier=replace(request.earlier, rows=0))
        for table in files.tables(again):
            yield from table_source(table, again).batches

    typed = with_settled_types(batches(), request, reread if files.are_rereadable else None)
    if request.role == "queries" and files.are_rereadable:
        typed = read_ahead(typed)
    description = f"{len(files):,} files of " * (len(files) > 1) + first.description
    return Source(typed, count, first.dim, description)


def _is_surely_utf8(head: bytes) -> bool:
    return not head.isascii() and "\ufffd" not in head.decode(errors="replace")[:-1]
