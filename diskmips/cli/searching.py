"""The commands that search: `query` and `similar`."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any, cast

import diskmips
from diskmips.arguments import whole_number
from diskmips.cli import inputs
from diskmips.cli.parameters import (
    QUERIES_HELP,
    IdArguments,
    IdFile,
    IndexPath,
    Threads,
    UsageError,
    argument,
    check_one_standard_input,
    option,
    option_group,
    takes_read_options,
    usage_checks,
)
from diskmips.cli.results import Destination, takes_destination
from diskmips.cli.where import Filters, WhereTests, check_filters, filter_option, given_condition
from diskmips.formats.sources import with_id_type
from diskmips.items.batch import Ids, IdType
from diskmips.query.request import check_request
from diskmips.types import Data

_DEFAULT_K = 10

_effort = functools.partial(option, section="Effort (one at most)")
Recall = Annotated[float | None, _effort("--recall R", "The mean recall to reach (0.95).")]
Probe = Annotated[int | None, _effort("--probe N", "The number of items to score.")]
Exact = Annotated[bool, _effort("--exact", "Give the true answer.")]
Exclude = Annotated[
    str | None,
    filter_option("--exclude FILE", "Ids to leave out: query,id pairs, or ids for all queries."),
]
Allow = Annotated[
    str | None, filter_option("--allow FILE", "The only ids to return, in the same forms.")
]


@dataclass(frozen=True)
class _Search:
    """The options of a search. Some can be read only once the index is open."""

    plain: dict[str, Any]
    exclude: str | None
    allow: str | None
    where: list[str] | None
    filters: list[str] | None

    def arguments(
        self, index: diskmips.Index, query_type: IdType, options: diskmips.ReadOptions | None = None
    ) -> dict[str, Any]:
        return self.plain | {
            "where": given_condition(index, self.where, self.filters),
            "exclude": inputs.id_lists(index, self.exclude, query_type, options),
            "allow": inputs.id_lists(index, self.allow, query_type, options),
        }


def _search(
    *,
    k: Annotated[
        int | None, option("-k N", "Hits for each query: 10, or with --min-score all of them.")
    ] = None,
    recall: Recall = None,
    probe: Probe = None,
    exact: Exact = False,
    exclude: Exclude = None,
    allow: Allow = None,
    where: WhereTests = None,
    filters: Filters = None,
    match: Annotated[
        list[str] | None,
        filter_option("--match COLUMN", "Keep items whose value is the query's own. Repeatable."),
    ] = None,
    min_score: Annotated[
        float | None, filter_option("--min-score S", "Keep scores at or above this.")
    ] = None,
    group_by: Annotated[
        str | None, filter_option("--group-by COLUMN", "Limit the hits that share a value.")
    ] = None,
    group_size: Annotated[
        int | None, filter_option("--group-size N", "How many hits may share one (1).")
    ] = None,
    threads: Threads = None,
) -> _Search:
    k = _DEFAULT_K if k is None and min_score is None else k
    check_request(k, recall, probe, exact, min_score, threads)
    check_filters(filters)
    if group_size is not None and group_by is None:
        raise UsageError("--group-size goes with --group-by.")
    size = whole_number("--group-size", 1 if group_size is None else group_size)
    plain = {"k": k, "recall": recall, "probe": probe, "exact": exact, "min_score": min_score}
    more = {"match": match or (), "group_by": group_by, "group_size": size, "threads": threads}
    return _Search(plain | more, exclude, allow, where, filters)


_takes_search = option_group("search", _search)


@takes_read_options
@takes_destination
@_takes_search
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
    search: _Search,
    destination: Destination,
    read_options: diskmips.ReadOptions,
) -> None:
    """Find the items of largest inner product with each query.

    \b
    Examples:
      diskmips query items.dmips queries.npy -k 5
      diskmips query items.dmips users.csv --exclude seen.csv -o hits.parquet
      diskmips query items.dmips --id 42 --where 'year>=1990' --group-by genre --metadata
    """
    if (queries is not None) + bool(vectors) + bool(like) != 1:
        raise UsageError("Give one of QUERIES, --vector and --id.")
    if vectors and search.plain["match"]:
        raise UsageError("A --vector has no columns to --match. Use --where.")
    check_one_standard_input(queries, search.exclude, search.allow)
    with usage_checks():
        given = inputs.parse_vectors(vectors) if vectors else queries
    index = diskmips.open(path, progress=not destination.quiet)
    if like:
        _write_similar(index, inputs.typed_ids(index, like), search, destination, read_options)
        return
    source, query_type = with_id_type(index._queries(given, read_options, search.plain["match"]))
    answers = index.search_batches(
        cast(Data, source), **search.arguments(index, query_type or "int", read_options)
    )
    destination.write(index, answers, query_type or "int", source.count)


@takes_destination
@_takes_search
def similar(
    path: IndexPath,
    texts: IdArguments = None,
    *,
    ids: IdFile = None,
    search: _Search,
    destination: Destination,
) -> None:
    """Find the best other items for stored items, or for all.

    \b
    Examples:
      diskmips similar items.dmips 42 43 -k 5
      diskmips similar items.dmips --match genre -o related.parquet
      diskmips similar items.dmips --min-score 40 -o duplicates.csv
    """
    check_one_standard_input(ids, search.exclude, search.allow)
    index = diskmips.open(path, progress=not destination.quiet)
    chosen = inputs.given_ids(index, texts, ids) if texts or ids is not None else None
    _write_similar(index, chosen, search, destination)


def _write_similar(
    index: diskmips.Index,
    ids: Ids | None,
    search: _Search,
    destination: Destination,
    options: diskmips.ReadOptions | None = None,
) -> None:
    id_type = index.id_type or "str"
    answers = index.similar(ids, **search.arguments(index, id_type, options))
    destination.write(index, answers, id_type, len(index if ids is None else ids))
