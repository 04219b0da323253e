"""Where the hits of `query` and `similar` go, and the options that say so."""

import functools
import os
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated

import diskmips
from diskmips.cli.parameters import Quiet, Raw, UsageError, option, option_group
from diskmips.cli.terminal import counted, note
from diskmips.formats.results import (
    RESULT_FORMATS,
    TEXT_FORMATS,
    result_format,
    save_results,
    write_results,
)
from diskmips.formats.results.rows import Results, Schema
from diskmips.items.batch import IdType
from diskmips.items.ids import as_list
from diskmips.progress import stage

_output = functools.partial(option, section="Output")


@dataclass(frozen=True)
class Destination:
    """`file` is None for standard output."""

    file: str | None
    format: str
    metadata: bool
    raw: bool
    quiet: bool
    started: float = field(default_factory=time.monotonic)

    def write(
        self,
        index: diskmips.Index,
        answers: Iterable[diskmips.Hits],
        query_type: IdType,
        expected: int | None,
    ) -> None:
        keys = list(index.info()["columns"]) if self.metadata else None
        # An index that never held an item has no id type, and any id can be read as a string.
        schema, queries, hits = Schema(query_type, index.id_type or "str", keys), 0, 0
        with stage(not self.quiet and self._is_file, "Searching", expected, "queries") as advance:

            def results() -> Iterator[Results]:
                nonlocal queries, hits
                for own in answers:
                    assert own.query_ids is not None
                    batch = Results.without_padding(
                        own.query_ids, own.counts, own.ids, own.scores, own._coded
                    )
                    yield _with_metadata(batch, index) if self.metadata else batch
                    queries, hits = queries + len(own), hits + len(batch.scores)
                    advance(len(own))

            if self.file is None:
                encoding = sys.stdout.encoding if sys.stdout.isatty() else None
                write_results(
                    sys.stdout.buffer,
                    results(),
                    schema,
                    self.format,
                    raw=self.raw,
                    terminal_encoding=encoding,
                )
                return
            save_results(self.file, results(), schema, self.format, raw=self.raw)
        note(
            f"Wrote {counted(hits, 'hit')} for {counted(queries, 'query')} to {self.file} "
            f"in {time.monotonic() - self.started:.1f} s.",
            self.quiet,
        )

    @property
    def _is_file(self) -> bool:
        """A bar would garble results on the terminal, or the screen of a pager that shows them."""
        if self.file is not None:
            return True
        return sys.stderr.isatty() and stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)


def _destination(
    *,
    output: Annotated[
        str | None, _output("--output -o FILE", "Write to a file; its extension gives the format.")
    ] = None,
    format: Annotated[
        str | None,
        _output("--format NAME", "A table on a terminal, else jsonl.", choices=RESULT_FORMATS),
    ] = None,
    metadata: Annotated[bool, _output("--metadata", "Give each hit's metadata too.")] = False,
    raw: Raw = False,
    quiet: Quiet = False,
) -> Destination:
    if output not in (None, "-"):
        return Destination(output, result_format(str(output), format), metadata, raw, quiet)
    on_terminal = sys.stdout.isatty()
    format = result_format("-", format or ("table" if on_terminal else "jsonl"))
    if on_terminal and format not in TEXT_FORMATS:
        raise UsageError(f"{format} is not text. Write it to a file with -o.")
    return Destination(None, format, metadata, raw, quiet)


takes_destination = option_group("destination", _destination)


def _with_metadata(batch: Results, index: diskmips.Index) -> Results:
    """A popular item is a hit of many queries, and is read once."""
    ids = as_list(batch.ids)
    distinct = list(set(ids))
    rows = dict(zip(distinct, index.metadata(distinct), strict=True))
    return replace(batch, metadata=[rows[id_] for id_ in ids])
