"""What each recall target of an index really gives and costs, measured against exact search."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from diskmips.arguments import thread_count, whole_number
from diskmips.errors import InputError
from diskmips.evaluation.report import Report, Section, new_figure, queries_used
from diskmips.evaluation.truth import recalls, sample_filtered
from diskmips.items.batch import Source
from diskmips.query.exclusions import IdLists
from diskmips.query.filters import Choice
from diskmips.query.hits import Hits
from diskmips.query.own_conditions import is_listed
from diskmips.query.request import DEFAULT_RECALL, check_request
from diskmips.query.searcher import Searcher

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TARGETS = tuple(sorted({0.8, 0.9, DEFAULT_RECALL, 0.99}))
MOST_QUERIES = 2000
# A timing is repeated until it has taken this long, or has been made this often.
_TIMING_SECONDS, _BATCH_REPEATS, _SINGLE_REPEATS = 0.3, 5, 200


@dataclass(frozen=True)
class Effort:
    """One way to search. `target` is None for exact search; `probed` is a mean over the queries.

    `queries_per_second` is for all the queries as one batch, and `single_query_ms` is the median
    of calls with one query. Both are warm.
    """

    target: float | None
    recall: float
    standard_error: float
    probed: float
    queries_per_second: float
    single_query_ms: float

    @property
    def label(self) -> str:
        if self.target is None:
            return "exact"
        return f"{self.target:g}" + " (default)" * (self.target == DEFAULT_RECALL)


@dataclass(frozen=True)
class Evaluation(Report):
    """What `Index.evaluate` measured. Print it, or call `plot(path)` or `to_dict()`.

    Attributes:
        scheme, kernel, count: The index's scheme, the kernel that ran, and the number of items.
        k, threads: How the searches were made.
        queries, queries_given: How many queries were measured, out of how many.
        targets: The measured recall, probe and speed at each recall target.
        exact: The same for exact search.

    Example:
        >>> [effort.target for effort in index.evaluate([[1, 0]]).targets]
        [0.8, 0.9, 0.95, 0.99]
    """

    scheme: str
    kernel: str
    count: int
    k: int
    threads: int
    queries: int
    queries_given: int
    targets: list[Effort]
    exact: Effort

    @property
    def recall(self) -> float:
        """The measured recall of a search with no options."""
        return next(effort.recall for effort in self.targets if effort.target == DEFAULT_RECALL)

    @property
    def _title(self) -> str:
        return (
            f"Recall@{self.k} on {queries_used(self.queries, self.queries_given)}: "
            f"{self.count:,} items, {self.scheme}, {self.threads} thread{'s' * (self.threads > 1)}"
        )

    def tables(self) -> list[Section]:
        """What printing shows, as a title, headers and rows of strings for each table."""
        headers = ["target", "recall", "probed", "of items", "queries/s", "vs exact", "one query"]
        rows = [
            [
                effort.label,
                f"{effort.recall:.3f} ± {effort.standard_error:.3f}",
                f"{effort.probed:,.0f}",
                f"{effort.probed / self.count:.1%}",
                f"{effort.queries_per_second:,.0f}",
                f"{effort.queries_per_second / self.exact.queries_per_second:.1f}x",
                f"{effort.single_query_ms:.3f} ms",
            ]
            for effort in [*self.targets, self.exact]
        ]
        return [Section(self._title, headers, rows)]

    def figure(self) -> Figure:
        """The plot. It needs matplotlib, and raises MissingExtraError without it."""
        figure = new_figure(9, 3.8)
        figure.suptitle(self._title)
        promise, speed = figure.subplots(1, 2)
        asked = [effort.target for effort in self.targets]
        measured = [effort.recall for effort in self.targets]
        errors = [effort.standard_error for effort in self.targets]
        promise.plot([TARGETS[0], 1], [TARGETS[0], 1], ":", color="grey", label="as asked")
        promise.errorbar(asked, measured, errors, marker="o", capsize=3, label="measured")
        promise.set(xlabel="recall asked for", ylabel="recall measured")
        rates = [effort.queries_per_second for effort in self.targets]
        speed.plot(measured, rates, marker="o", label="recall targets")
        speed.plot(1, self.exact.queries_per_second, "s", color="black", label="exact")
        speed.set(xlabel="recall measured", ylabel="queries a second", ylim=0)
        for axes in (promise, speed):
            axes.grid(alpha=0.3)
            axes.legend()
        return figure


def evaluate(
    searcher: Searcher, source: Source, k: int, choice: Choice, *, threads: int | None = None
) -> Evaluation:
    """Search the queries, or a sample of `MOST_QUERIES`, at each of `TARGETS` and exactly."""
    snapshot = searcher.snapshot
    k, threads = min(whole_number("k", k), snapshot.count), thread_count(threads)
    if not k:
        raise InputError(f"{snapshot.root} holds no items, so there is no recall to measure.")
    listed = (
        isinstance(choice.exclude, IdLists),
        isinstance(choice.allow, IdLists),
        is_listed(choice.where),
    )
    queries, choice, given = sample_filtered(
        source, MOST_QUERIES, k, choice, searcher.scopes.labels
    )

    def search(target: float | None, places: int | slice) -> Hits:
        own = slice(places, places + 1) if isinstance(places, int) else places
        pairs = zip(choice[:3], listed, strict=True)
        exclude, allow, where = (x[own] if by_query else x for x, by_query in pairs)
        request = check_request(k, target, None, target is None, None, threads)
        return searcher.search(queries[places], request, exclude, allow, where)

    truth, exact = _measure(search, len(queries), None, None)
    targets = [_measure(search, len(queries), target, truth)[1] for target in TARGETS]
    scheme, kernel = snapshot.manifest.scheme["name"], searcher.coding.kernel.name
    return Evaluation(
        scheme, kernel, snapshot.count, k, threads, len(queries), given, targets, exact
    )


def _measure(
    search: Callable[[float | None, int | slice], Hits],
    count: int,
    target: float | None,
    truth: Hits | None,
) -> tuple[Hits, Effort]:
    def timed(calls: Sequence[int | slice]) -> tuple[Hits, list[float]]:
        seconds: list[float] = []
        for call in calls:
            start = time.perf_counter()
            hits = search(target, call)
            seconds.append(time.perf_counter() - start)
            if sum(seconds) > _TIMING_SECONDS:
                break
        return hits, seconds

    # Brings in the pages that most queries read.
    timed([slice(count // 8 + 1)])
    hits, batches = timed([slice(count)] * _BATCH_REPEATS)
    _, singles = timed(range(min(count, _SINGLE_REPEATS)))
    each = recalls(hits, hits if truth is None else truth)
    if not len(each):
        raise InputError("No item passes the filters, so there is no recall to measure.")
    return hits, Effort(
        target=target,
        recall=float(each.mean()),
        standard_error=float(each.std()) / math.sqrt(len(each)),
        probed=float(hits.probed.mean()),
        queries_per_second=count / min(batches),
        single_query_ms=1000 * float(np.median(singles)),
    )
