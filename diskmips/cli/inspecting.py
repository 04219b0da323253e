"""The commands that look at an index: `info`, `count`, `ids`, `get`, `export` and `verify`."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np

import diskmips
from diskmips.cli import inputs
from diskmips.cli.info_page import info_page
from diskmips.cli.parameters import (
    AsJson,
    IdArguments,
    IdFile,
    IndexPath,
    Quiet,
    Raw,
    UsageError,
    argument,
    option,
)
from diskmips.cli.terminal import counted, note, show, show_json, size_text
from diskmips.cli.where import Filters, WhereTests, check_filters, given_condition
from diskmips.formats.export import EXPORT_FORMATS, write_items
from diskmips.formats.results.display import Grid, printable_json, shortened, value_text
from diskmips.formats.text import tagged_json
from diskmips.items.batch import Batch, Ids, Source
from diskmips.items.ids import as_list

_GET_FORMATS = ("table", "jsonl")
_ID_FORMATS = ("text", "jsonl")
_IDS_AT_ONCE = 1 << 16
_GET_BATCH_VALUES = 1 << 20
_SHOWN_DIMENSIONS = 4


def info(path: IndexPath, *, as_json: AsJson = False) -> None:
    """Describe an index: items, size, norm ranges, recall.

    \b
    Examples:
      diskmips info items.dmips
      diskmips info items.dmips --json
    """
    summary = diskmips.open(path, progress=True).info()
    if as_json:
        show_json(summary)
    else:
        show(info_page(summary))


def count(path: IndexPath, *, where: WhereTests = None, filters: Filters = None) -> None:
    """Count the items that meet a condition, or all.

    \b
    Example:
      diskmips count items.dmips --filter "genre = 'jazz' or year >= 2010"
    """
    check_filters(filters)
    index = diskmips.open(path, progress=True)
    show([str(index.count(given_condition(index, where, filters)))])


def ids(
    path: IndexPath,
    *,
    where: WhereTests = None,
    filters: Filters = None,
    format: Annotated[
        str | None,
        option("--format NAME", "An id a line on a terminal, else jsonl.", None, _ID_FORMATS),
    ] = None,
) -> None:
    """List the ids of the items that meet a condition, or of all.

    \b
    Example:
      diskmips ids items.dmips --where 'year>=2019' --format text
    """
    _check_format(format, _ID_FORMATS)
    check_filters(filters)
    index = diskmips.open(path, progress=True)
    found = index.ids(given_condition(index, where, filters))
    as_text = format == "text" or (format is None and sys.stdout.isatty())
    for start in range(0, len(found), _IDS_AT_ONCE):
        some = found[start : start + _IDS_AT_ONCE].tolist()
        if as_text:
            show(map(str, some))
        else:
            lines = (f'{{"id":{json.dumps(id_)}}}\n' for id_ in some)
            sys.stdout.buffer.write("".join(lines).encode())


def get(
    path: IndexPath,
    texts: IdArguments = None,
    *,
    ids: IdFile = None,
    output: Annotated[
        str | None, option("--output -o FILE", "Write to a file, in any format of export.")
    ] = None,
    format: Annotated[
        str | None,
        option(
            "--format NAME", "Printed as a table on a terminal, else jsonl.", None, _GET_FORMATS
        ),
    ] = None,
    raw: Raw = False,
) -> None:
    """Show the stored vectors and metadata of some items.

    \b
    Examples:
      diskmips get items.dmips 42 43
      diskmips get items.dmips --ids stock.txt -o stock.npy
    """
    inputs.check_ids_given(texts, ids)
    output = None if output == "-" else output
    _check_format(format, _GET_FORMATS if output is None else EXPORT_FORMATS)
    index = diskmips.open(path, progress=True)
    wanted = inputs.given_ids(index, texts, ids)
    batches = _stored_items(index, wanted)
    if output is not None:
        write_items(output, Source(batches, len(wanted), index.dim), format=format, raw=raw)
    elif format == "table" or (format is None and sys.stdout.isatty()):
        show(_item_table(batches, list(index.info()["columns"])))
    else:
        sys.stdout.buffer.writelines(_item_json_lines(batches))


def export(
    path: IndexPath,
    file: Annotated[str, argument("FILE", "The file to write; - is standard output.")],
    *,
    format: Annotated[
        str | None, option("--format NAME", "By default, the extension's.", None, EXPORT_FORMATS)
    ] = None,
    raw: Raw = False,
    quiet: Quiet = False,
) -> None:
    """Write the items to a file that build can read.

    \b
    Example:
      diskmips export items.dmips copy.parquet
    """
    _check_format(format, EXPORT_FORMATS)
    if file == "-" and sys.stdout.isatty():
        raise UsageError("An export is not for a terminal. Name a file, or pipe it.")
    index = diskmips.open(path, progress=not quiet)
    if file != "-":
        index.export(file, format=format, raw=raw)
        note(f"Exported {counted(len(index), 'item')} to {file}.", quiet)
        return
    with tempfile.TemporaryDirectory(prefix="diskmips-") as folder:
        copy = Path(folder, "items")
        index.export(copy, format=format or "jsonl", raw=raw)
        with copy.open("rb") as exported:
            shutil.copyfileobj(exported, sys.stdout.buffer)


def verify(path: IndexPath, *, quiet: Quiet = False) -> None:
    """Check every byte of an index against its checksums.

    \b
    Example:
      diskmips verify items.dmips
    """
    index = diskmips.open(path, progress=not quiet)
    index.verify(progress=not quiet)
    size = size_text(index.info()["bytes"])
    note(f"{path} is intact: {counted(len(index), 'item')}, {size} checked.", quiet)


def _check_format(format: str | None, choices: tuple[str, ...]) -> None:
    if format not in (None, *choices):
        raise UsageError(f"Unknown format {format!r}. Choose one of: {', '.join(choices)}.")


def _stored_items(index: diskmips.Index, ids: Ids) -> Iterator[Batch]:
    step = max(1, _GET_BATCH_VALUES // index.dim)
    for start in range(0, len(ids), step):
        some = ids[start : start + step]
        yield Batch(index.get(some), some, index.metadata(some))


def _rows(batch: Batch) -> Iterator[tuple[int | str, np.ndarray, dict]]:
    assert batch.ids is not None and batch.metadata is not None
    return zip(as_list(batch.ids), batch.vectors, batch.metadata, strict=True)


def _item_json_lines(batches: Iterator[Batch]) -> Iterator[bytes]:
    for batch in batches:
        for id_, vector, metadata in _rows(batch):
            # By way of text, so that a float32 0.1 is not printed as 0.10000000149011612.
            item = {"id": id_, "vector": [float(str(x)) for x in vector], "metadata": metadata}
            yield f"{printable_json(tagged_json.dumps(item))}\n".encode()


def _item_table(batches: Iterator[Batch], keys: list[str]) -> Iterator[str]:
    table = Grid(["id", "norm", "vector", *keys])
    for batch in batches:
        rows = []
        for id_, vector, metadata in _rows(batch):
            values = [f"{x:.4g}" for x in vector[:_SHOWN_DIMENSIONS]]
            values += ["..."] * (len(vector) > _SHOWN_DIMENSIONS)
            norm = np.linalg.norm(vector.astype(np.float64))
            cells = (shortened(value_text(metadata.get(key))) for key in keys)
            rows.append([str(id_), f"{norm:.4g}", f"[{', '.join(values)}]", *cells])
        yield from table.lines(rows)
