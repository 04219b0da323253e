"""The commands that measure: `evaluate`, `explain` and `compare`."""

from typing import TYPE_CHECKING, Annotated, Any, cast

import diskmips
from diskmips.arguments import thread_count, whole_number
from diskmips.cli import inputs
from diskmips.cli.parameters import (
    QUERIES_HELP,
    AsJson,
    IndexPath,
    Queries,
    Quiet,
    Seed,
    Threads,
    UsageError,
    argument,
    check_one_standard_input,
    option,
    takes_read_options,
    usage_checks,
)
from diskmips.cli.searching import Allow, Exact, Exclude, Probe, Recall
from diskmips.cli.terminal import counted, show, show_json, titled_table
from diskmips.cli.where import Filters, WhereTests, check_filters, given_condition
from diskmips.errors import InputError
from diskmips.formats.sources import with_id_type
from diskmips.items.batch import Source
from diskmips.items.ids import as_list
from diskmips.items.packed_lists import PackedLists
from diskmips.query.request import check_request
from diskmips.types import Data

if TYPE_CHECKING:
    from diskmips.evaluation.report import Report

K = Annotated[int, option("-k N", "Measure the recall of this many hits.")]
Plot = Annotated[str | None, option("--plot FILE", "Draw the curves in a .png, .svg or .pdf.")]


@takes_read_options
def evaluate(
    path: IndexPath,
    queries: Queries,
    *,
    k: K = 10,
    exclude: Exclude = None,
    allow: Allow = None,
    where: WhereTests = None,
    filters: Filters = None,
    plot: Plot = None,
    as_json: AsJson = False,
    threads: Threads = None,
    read_options: diskmips.ReadOptions,
) -> None:
    """Measure recall and speed against exact search.

    \b
    Example:
      diskmips evaluate items.dmips queries.npy --plot recall.png
    """
    check_one_standard_input(queries, exclude, allow)
    check_filters(filters)
    _check_first(k, threads, plot)
    index = diskmips.open(path, progress=True)
    source, query_type = with_id_type(index._queries(queries, read_options))
    lists: dict[str, Any] = {
        name: inputs.id_lists(index, file, query_type or "int", read_options)
        for name, file in (("exclude", exclude), ("allow", allow))
    }
    evaluation = index.evaluate(
        cast(Data, source),
        k,
        **lists,
        where=given_condition(index, where, filters),
        threads=threads,
    )
    _report(evaluation, as_json, plot)


@takes_read_options
def explain(
    path: IndexPath,
    queries: Annotated[str | None, argument("QUERIES", QUERIES_HELP)] = None,
    *,
    row: Annotated[int, option("--row N", "Which of the QUERIES, from 0.")] = 0,
    vector: Annotated[str | None, option("--vector X,Y,...", "The query itself.")] = None,
    like: Annotated[str | None, option("--id ID", "A stored item, which is left out.")] = None,
    k: Annotated[int, option("-k N", "The number of hits.")] = 10,
    recall: Recall = None,
    probe: Probe = None,
    exact: Exact = False,
    exclude: Exclude = None,
    allow: Allow = None,
    where: WhereTests = None,
    filters: Filters = None,
    plot: Plot = None,
    as_json: AsJson = False,
    read_options: diskmips.ReadOptions,
) -> None:
    """Show the buckets that one query reads, and why it stops.

    \b
    Examples:
      diskmips explain items.dmips queries.npy --row 3
      diskmips explain items.dmips --id 42 --where 'year>=1990' --plot search.png
    """
    if [queries, vector, like].count(None) != 2:
        raise UsageError("Give one of QUERIES, --vector and --id.")
    check_one_standard_input(queries, exclude, allow)
    check_filters(filters)
    _check_first(k, None, plot)
    with usage_checks():
        check_request(k, recall, probe, exact, None, None)
        whole_number("--row", row, least=0)
        given = queries if vector is None else inputs.parse_vectors([vector])
    index = diskmips.open(path, progress=True)
    if like is not None:
        liked = inputs.typed_ids(index, [like])
        given = liked, index.get(liked)
    name, query = _query_at(index._queries(given, read_options), row)
    excluded, allowed = (_own_ids(index, file, name, read_options) for file in (exclude, allow))
    explanation = index.explain(
        query,
        k,
        recall=recall,
        probe=probe,
        exact=exact,
        exclude=excluded if like is None else [name, *(excluded or ())],
        allow=allowed,
        where=given_condition(index, where, filters),
    )
    _report(explanation, as_json, plot)
    if not as_json:
        show(["", explanation.reason])


def _query_at(source: Source, row: int) -> tuple[Any, Any]:
    """Its own id, or else its row number, and its vector."""
    start = 0
    for batch in source.batches:
        if row < start + len(batch.vectors):
            name = row if batch.ids is None else as_list(batch.ids)[row - start]
            return name, batch.vectors[row - start]
        start += len(batch.vectors)
    raise InputError(f"There is no row {row} among {counted(start, 'query')}. Rows count from 0.")


def _own_ids(
    index: diskmips.Index, path: str | None, query: Any, options: diskmips.ReadOptions
) -> list[Any] | None:
    lists = inputs.id_lists(index, path, "str" if isinstance(query, str) else "int", options)
    if isinstance(lists, PackedLists):
        return list(lists.lists_of([query])[0])
    return None if lists is None else as_list(lists)


@takes_read_options
def compare(
    source: Annotated[str, argument("SOURCE", "A file, folder or glob of vectors.")],
    queries: Queries,
    *,
    k: K = 10,
    bits: Annotated[int, option("--bits N", "The total code length of the hash schemes.")] = 32,
    plot: Plot = None,
    as_json: AsJson = False,
    threads: Threads = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    read_options: diskmips.ReadOptions,
) -> None:
    """Compare all schemes on your data: probes against recall.

    \b
    Example:
      diskmips compare items.npy queries.npy --plot schemes.png
    """
    from diskmips.evaluation.compare import compare as compare_schemes

    check_one_standard_input(source, queries)
    with usage_checks():
        diskmips.RangeLSH(bits=bits)
        whole_number("seed", seed, least=0)
    _check_first(k, threads, plot)
    comparison = compare_schemes(
        source,
        queries,
        k=k,
        bits=bits,
        seed=seed,
        threads=threads,
        progress=not quiet,
        read_options=read_options,
    )
    _report(comparison, as_json, plot)


def _check_first(k: int, threads: int | None, plot: str | None) -> None:
    """Measuring can take minutes, so what would fail afterwards fails now."""
    from diskmips.evaluation.report import plot_format

    with usage_checks():
        whole_number("k", k)
        thread_count(threads)
        if plot is not None:
            plot_format(plot)


def _report(measured: "Report", as_json: bool, plot: str | None) -> None:
    if as_json:
        show_json(measured.to_dict())
    else:
        for number, table in enumerate(measured.tables()):
            show([""] * (number > 0) + titled_table(*table))
    if plot is not None:
        measured.plot(plot)
