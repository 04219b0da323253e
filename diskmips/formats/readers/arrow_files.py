"""Parquet files, and Arrow files and streams."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from diskmips.errors import import_extra
from diskmips.formats.options import ReadRequest
from diskmips.formats.streams import InputFile, reading
from diskmips.formats.tables.arrow import FAULTS, batches_table, is_string, pa, stream_table
from diskmips.formats.tables.table import SAMPLE_ROWS, Table


def read_parquet(file: InputFile, request: ReadRequest) -> Table:
    parquet = import_extra("pyarrow.parquet", "arrow", "Reading Parquet")
    with reading(file.origin, *FAULTS):
        source = file.seekable()
        # Ids in pairs repeat, and the file has mostly numbered them already.
        fields = parquet.read_schema(source) if request.role == "lists" else []
        opened = parquet.ParquetFile(
            source,
            read_dictionary=[field.name for field in fields if is_string(field.type)] or None,
            pre_buffer=False,
            # With this, a row group is read page by page however large.
            buffer_size=64 << 10 if isinstance(source, str) else 512 << 10,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="us",  # As nanoseconds, Spark's year 9999 wraps round.
        )
        facts = file.resources.enter_context(opened).metadata
        groups = range(facts.num_row_groups)
        size = sum(facts.row_group(n).total_byte_size for n in groups)
        most = max(1, request.batch_bytes // max(16, size // max(1, facts.num_rows)))

        def batches(rows: int, names: list[str]) -> Iterator[Any]:
            # A reader for each row group, since one for all holds on to what it has read.
            for group in groups:
                yield from opened.iter_batches(
                    min(rows, most), [group], names or None, use_threads=request.role == "lists"
                )

        sample = next(filter(len, batches(SAMPLE_ROWS, [])), None)
        schema = opened.schema_arrow
        return batches_table(schema, sample, batches, facts.num_rows, file.origin, "Parquet")


def read_arrow(file: InputFile, request: ReadRequest) -> Table:
    with reading(file.origin, *FAULTS):
        is_stream = file.size is None and not file.head.startswith(b"ARROW1")
        opened = file.stream if is_stream else file.seekable()
        source = pa.memory_map(opened) if isinstance(opened, str) else opened
        if file.head.startswith(b"ARROW1"):
            reader = pa.ipc.open_file(source)
            parts = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = parts = pa.ipc.open_stream(source)

        def validated() -> Iterator[Any]:
            for part in parts:
                part.validate(full=True)  # Offsets from a damaged file could point anywhere.
                yield part

        return stream_table(reader.schema, validated(), None, file.origin, "Arrow")
