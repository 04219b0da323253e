"""Parquet files, and Arrow files and streams."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from diskmips.errors import import_extra
from diskmips.formats.options import Request
from diskmips.formats.streams import InputFile, reading
from diskmips.formats.tables.arrow import FAULTS, pa, parts_source, stream_source
from diskmips.formats.tables.values import SAMPLE_ROWS
from diskmips.items.batch import Source


def open_parquet(file: InputFile) -> Any:
    parquet = import_extra("pyarrow.parquet", "arrow", "Reading Parquet")
    # With a buffer size, a row group is read page by page however large it is.
    opened = parquet.ParquetFile(
        file.seekable_path(),
        pre_buffer=False,
        buffer_size=64 << 10,
        page_checksum_verification=True,
    )
    return file.resources.enter_context(opened)


def open_ipc(file: InputFile) -> tuple[Any, Iterator[Any]]:
    """The schema and the record batches of an Arrow file or stream."""
    source = file.stream if file.size is None and not file.head.startswith(b"ARROW1") else None
    source = source or pa.memory_map(file.seekable_path())
    if file.head.startswith(b"ARROW1"):
        reader = pa.ipc.open_file(source)
        parts = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader = parts = pa.ipc.open_stream(source)

    def validated() -> Iterator[Any]:
        for part in parts:
            part.validate(full=True)  # Offsets from a damaged file could point anywhere.
            yield part

    return reader.schema, validated()


def read_parquet(file: InputFile, request: Request) -> Source:
    with reading(file.origin, *FAULTS):
        opened = open_parquet(file)
        facts = opened.metadata
        groups = range(facts.num_row_groups)
        row_bytes = sum(facts.row_group(n).total_byte_size for n in groups) // max(
            1, facts.num_rows
        )

        def parts(rows: int) -> Iterator[Any]:
            rows = min(rows, request.batch_rows(row_bytes // 4))
            # A reader for each row group, since one for all holds on to what it has read.
            for group in groups:
                yield from opened.iter_batches(rows, [group], use_threads=False)

        sample = next(filter(len, parts(SAMPLE_ROWS)), None)
        return parts_source(
            opened.schema_arrow, sample, parts, facts.num_rows, file.origin, request, "Parquet"
        )


def read_arrow(file: InputFile, request: Request) -> Source:
    with reading(file.origin, *FAULTS):
        return stream_source(*open_ipc(file), None, file.origin, request, "Arrow")
