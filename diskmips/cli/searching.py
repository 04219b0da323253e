"""`query`."""

import functools
import os
import stat
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import diskmips
from diskmips.cli import inputs
from diskmips.cli.parameters import (
    QUERIES_HELP,
    IndexPath,
    Quiet,
    Raw,
    Threads,
    UsageError,
    argument,
    check_one_standard_input,
    option,
    takes_read_options,
    usage_checks,
)
from diskmips.cli.terminal import counted, note
from diskmips.cli.where import Filters, WhereTests, check_filters, given_condition
from diskmips.formats.results import (
    RESULT_FORMATS,
    TEXT_FORMATS,
    result_format,
    save_results,
    write_results,
)
from diskmips.formats.results.rows import Results, Schema
from diskmips.formats.sources import open_source, with_id_type
from diskmips.items.ids import as_list
from diskmips.progress import stage
from diskmips.query.request import check_request

_DEFAULT_K = 10

_effort = functools.partial(option, section="Effort (one at most)")
_filter = functools.partial(option, section="Filters")
_output = functools.partial(option, section="Output")


@takes_read_options
def query(
    path: IndexPath,
    queries: Annotated[str | None, argument("QUERIES", QUERIES_HELP)] = None,
    *,
    vectors: Annotated[
        list[str] | None, option("--vector X,Y,...", "A query, in place of QUERIES. Repeatable.")
    ] = None,
    like: Annotated[
        list[str] | None,
        option("--id ID", "Query with a stored item, which is itself left out. Repeatable."),
    ] = None,
    k: Annotated[
        int | None, option("-k N", "Hits for each query: 10, or with --min-score all of them.")
    ] = None,
    recall: Annotated[
        float | None, _effort("--recall R", "The mean recall to reach (0.95).")
    ] = None,
    probe: Annotated[int | None, _effort("--probe N", "The number of items to score.")] = None,
    exact: Annotated[bool, _effort("--exact", "Give the true answer.")] = False,
    exclude: Annotated[
        str | None,
        _filter("--exclude FILE", "Ids to leave out: query,id pairs, or ids for all queries."),
    ] = None,
    allow: Annotated[str | None, _filter("--allow FILE", "The only ids to return.")] = None,
    where: WhereTests = None,
    filters: Filters = None,
    min_score: Annotated[
        float | None, _filter("--min-score S", "Keep scores at or above this.")
    ] = None,
    output: Annotated[
        str | None, _output("--output -o FILE", "Write to a file; its extension gives the format.")
    ] = None,
    format: Annotated[
        str | None,
        _output("--format NAME", "A table on a terminal, else jsonl.", choices=RESULT_FORMATS),
    ] = None,
    metadata: Annotated[bool, _output("--metadata", "Give each hit's metadata too.")] = False,
    raw: Raw = False,
    threads: Threads = None,
    quiet: Quiet = False,
    read_options: diskmips.ReadOptions,
) -> None:
    """Find the items of largest inner product with each query.

    \b
    Examples:
      diskmips query items.dmips queries.npy -k 5
      diskmips query items.dmips users.csv --exclude seen.csv -o hits.parquet
      diskmips query items.dmips --id 42 --where 'year>=1990' --metadata
    """
    if (queries is not None) + bool(vectors) + bool(like) != 1:
        raise UsageError("Give one of QUERIES, --vector and --id.")
    check_one_standard_input(queries, exclude, allow)
    check_filters(filters)
    k = _DEFAULT_K if k is None and min_score is None else k
    output = None if output == "-" else output
    with usage_checks():
        check_request(k, recall, probe, exact, min_score, threads)
        format = _standard_format(format) if output is None else result_format(output, format)
        given = inputs.parse_vectors(vectors) if vectors else queries

    started, index = time.monotonic(), diskmips.open(path, progress=not quiet)
    columns = index.info()["columns"] if metadata else {}
    conditions = given_condition(index, where, filters)
    liked = inputs.typed_ids(index, like or [])
    if like:
        given = (liked, index.get(liked))
    source, query_type = with_id_type(
        open_source(given, options=read_options, role="queries", dim=index.dim)
    )
    # An index that never held an item has no id type, and any id can be read as a string.
    schema = Schema(
        query_type or "int", index.id_type or "str", list(columns) if metadata else None
    )
    excluded = inputs.id_lists(index, exclude, schema.query_type)
    answers = index.search_batches(
        source,
        k,
        recall=recall,
        probe=probe,
        exact=exact,
        exclude=inputs.with_themselves(liked, excluded) if like else excluded,
        allow=inputs.id_lists(index, allow, schema.query_type),
        where=conditions,
        min_score=min_score,
        threads=threads,
    )

    query_count = hit_count = 0
    with stage(not quiet and _is_file(output), "Searching", source.count, "queries") as advance:

        def results() -> Iterator[Results]:
            nonlocal query_count, hit_count
            for hits in answers:
                batch = Results.without_padding(hits.query_ids, hits.counts, hits.ids, hits.scores)
                yield _with_metadata(batch, index) if metadata else batch
                query_count, hit_count = query_count + len(hits), hit_count + len(batch.ids)
                advance(len(hits))

        if output is None:
            encoding = sys.stdout.encoding if sys.stdout.isatty() else None
            write_results(
                sys.stdout.buffer, results(), schema, format, raw=raw, terminal_encoding=encoding
            )
            return
        save_results(output, results(), schema, format, raw=raw)
    note(
        f"Wrote {counted(hit_count, 'hit')} for {counted(query_count, 'query')} to {output} "
        f"in {time.monotonic() - started:.1f} s.",
        quiet,
    )


def _standard_format(given: str | None) -> str:
    on_terminal = sys.stdout.isatty()
    format = result_format("-", given or ("table" if on_terminal else "jsonl"))
    if on_terminal and format not in TEXT_FORMATS:
        raise UsageError(f"{format} is not text. Write it to a file with -o.")
    return format


def _is_file(output: str | None) -> bool:
    """A bar would garble results on the terminal, or the screen of a pager that shows them."""
    if output is not None:
        return True
    return sys.stderr.isatty() and stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)


def _with_metadata(batch: Results, index: diskmips.Index) -> Results:
    """A popular item is a hit of many queries, and is read once."""
    ids = as_list(batch.ids)
    distinct = list(set(ids))
    rows = dict(zip(distinct, index.metadata(distinct), strict=True))
    return replace(batch, metadata=[rows[id_] for id_ in ids])
