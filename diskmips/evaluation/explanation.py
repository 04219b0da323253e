"""How one query was searched: the buckets that it read, why it stopped, and what it missed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from diskmips.errors import InputError
from diskmips.evaluation.report import Report, Section, new_figure
from diskmips.items.arrays import Array
from diskmips.items.vectors import as_vectors
from diskmips.kernels.interface import COUNT, PROBED, RERANKED, Found
from diskmips.query.curve import TARGETS
from diskmips.query.filters import Choice, Filters, Queries
from diskmips.query.planner import EXACT
from diskmips.query.request import Request
from diskmips.query.searcher import Searcher
from diskmips.schemes.buckets import Buckets, Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Stop = Literal["recall", "probe", "exhausted", "gave up", "scan", "exact", "empty"]

_FIRST_SHOWN = 10
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Bucket:
    position: int
    """Its place in the query's order, from 1."""
    segment: int
    range: int
    code: int | str
    estimate: float
    """ŝ, the optimistic estimate of its best score."""
    items: int
    """How many of its items pass the conditions and the allow list."""
    items_before: int
    read: bool
    hits: int
    true_hits: int


@dataclass(frozen=True)
class Hit:
    rank: int
    id: int | str
    score: float
    position: int
    """That of its bucket."""
    found: bool
    """For a true hit, whether the search gave it, or another of the same score."""


@dataclass(frozen=True)
class Round:
    """A point at which the search judged its progress."""

    probed: int
    estimated_recall: float | None


@dataclass(frozen=True)
class Explanation(Report):
    """What `Index.explain` found. Print it, or call `plot(path)` or `to_dict()`.

    Attributes:
        scheme, k, target: The index's scheme, and the hits and the recall that were asked for.
        qualifying, probed, reranked: How many items passed the filters, how many lay in the
            buckets that were read, and how many vectors were read.
        recall: This query's own recall, against exact search.
        stop, reason: Why the search stopped, as one word and as a sentence.
        bucket_count, buckets_read: How many buckets hold a qualifying item, and how many were read.
        buckets: Those that were read, in order, and then the others that hold a hit.
        rounds: Each point at which the learned scheme judged its progress.
        hits, true_hits: What the search gave, and what exact search gives.

    Example:
        >>> index.explain([1, 0], k=2).to_dict()["recall"]
        1.0
    """

    scheme: str
    k: int
    target: float | None
    qualifying: int
    probed: int
    reranked: int
    recall: float
    stop: Stop
    reason: str
    bucket_count: int
    buckets_read: int
    buckets: list[Bucket]
    rounds: list[Round]
    hits: list[Hit]
    true_hits: list[Hit]

    @property
    def _title(self) -> str:
        return (
            f"Read {self.buckets_read:,} of {self.bucket_count:,} buckets, and scored "
            f"{self.probed:,} of {self.qualifying:,} items. Recall@{self.k}: {self.recall:.3g}"
        )

    def tables(self) -> list[Section]:
        """What printing shows, as a title, headers and rows of strings for each table."""
        headers = [
            "position",
            "segment",
            "range",
            "code",
            "ŝ",
            "items",
            "read",
            "hits",
            "true hits",
        ]
        rows, last = [], 0
        for x in self.buckets:
            if (
                x.position <= _FIRST_SHOWN
                or x.position == self.buckets_read
                or x.hits
                or x.true_hits
            ):
                rows += [["..."] + [""] * (len(headers) - 1)] * (x.position > last + 1)
                cells = x.segment, x.range, x.code, f"{x.estimate:.4g}", f"{x.items:,}"
                counts = "yes" if x.read else "no", x.hits or "", x.true_hits or ""
                rows.append([f"{x.position:,}", *map(str, cells), *map(str, counts)])
                last = x.position
        by_position = {bucket.position: bucket for bucket in self.buckets}
        truth = [
            [
                str(hit.rank),
                str(hit.id),
                f"{hit.score:.6g}",
                f"{hit.position:,}",
                f"{by_position[hit.position].items_before:,}",
                "found" if hit.found else _MISSED[by_position[hit.position].read],
            ]
            for hit in self.true_hits
        ]
        judged = [
            [str(number), f"{own.probed:,}", "too early to say" if x is None else f"{x:.3f}"]
            for number, own in enumerate(self.rounds, 1)
            for x in [own.estimated_recall]
        ]
        tables = [
            Section(self._title, headers, rows),
            Section("Progress", ["round", "items scored", "estimated recall"], judged),
            Section(
                "True hits", ["rank", "id", "score", "bucket", "items before", "outcome"], truth
            ),
        ]
        return [table for table in tables if table.rows]

    def __str__(self) -> str:
        return "\n\n".join([*map(str, self.tables()), self.reason])

    def figure(self) -> Figure:
        """The plot. It needs matplotlib, and raises MissingExtraError without it."""
        figure = new_figure(8, 4.2)
        axes = figure.subplots()
        axes.set(title=self._title, xlabel="the bucket's position in the order", ylabel="score")
        read = [bucket for bucket in self.buckets if bucket.read]
        if read:
            estimates = [bucket.estimate for bucket in read]
            axes.plot(range(1, len(read) + 1), estimates, ".-", label="ŝ of the buckets read")
            axes.axvline(len(read) + 0.5, color="grey", linestyle=":", label="where it stopped")
        for found, marker, colour in (True, "o", "tab:green"), (False, "x", "tab:red"):
            own = [(hit.position, hit.score) for hit in self.true_hits if hit.found == found]
            if own:
                label = f"true hits {'found' if found else 'missed'}"
                axes.plot(*zip(*own, strict=True), marker, color=colour, label=label)
        if self.buckets:
            axes.set_xscale("log")
            axes.legend()
        axes.grid(alpha=0.3)
        return figure


_MISSED = {True: "missed by its sketch", False: "missed: not read"}


def explain(searcher: Searcher, query: Any, request: Request, choice: Choice) -> Explanation:
    if len(given := as_vectors(query, "the query")) != 1:
        raise InputError(f"explain takes one query, and there are {len(given):,}. Choose one.")
    queries, filters = Queries(searcher.checked(given)), Filters(searcher.scopes, choice)
    excluded, scope = filters.exclusions(queries), filters.scope_of_one(queries)
    scheme, k = searcher.snapshot.manifest.scheme["name"], request.k or 0
    if not scope.qualifying:
        why = "No item qualifies, so there was nothing to search."
        return Explanation(
            scheme, k, request.recall, 0, 0, 0, 1, "empty", why, 0, 0, [], [], [], []
        )
    found = scope.top(queries.vectors, request, excluded)
    truth = scope.top(queries.vectors, request._replace(recall=None, probe=None), excluded)
    most, buckets = min(k, scope.qualifying), scope.planner.buckets
    plan = scope.planner.plan(most, request.recall, request.probe)
    plan = EXACT if scope.is_scanned(most, request) else plan
    traced = buckets.trace(queries.vectors[0], most, plan, excluded)

    def listed(own: Found, others: Found) -> list[Hit]:
        labels, scores = (array[0, : own.stats[0, COUNT]] for array in own[:2])
        positions = np.empty(len(labels), np.int64)
        for segment, places, _, rows in searcher.scopes.labels.locate(labels):
            positions[places] = traced.step_of_row[buckets.segments.index(segment)][rows] + 1
        columns = searcher.scopes.labels.ids(labels), searcher.reported(scores), positions
        shared = _paired(scores, others.scores[0]) if own is truth else [True] * len(labels)
        entries = zip(*(column.tolist() for column in columns), shared, strict=True)
        return [Hit(rank, *entry) for rank, entry in enumerate(entries, 1)]

    hits, true_hits = listed(found, truth), listed(truth, found)
    stop, reason = _stop(request, traced, is_scan=plan.budgets is None)
    return Explanation(
        scheme=scheme,
        k=k,
        target=request.recall,
        qualifying=scope.qualifying,
        probed=int(found.stats[0, PROBED]),
        reranked=int(found.stats[0, RERANKED]),
        recall=float(np.mean([hit.found for hit in true_hits] or [True])),
        stop=stop,
        reason=reason,
        bucket_count=len(traced.steps),
        buckets_read=int(traced.steps["read"].sum()),
        buckets=_listed_buckets(searcher, buckets, traced.steps, hits, true_hits),
        rounds=[Round(*own) for own in traced.rounds],
        hits=hits,
        true_hits=true_hits,
    )


def _paired(true_scores: Array, scores: Array) -> list[bool]:
    """Whether each true hit has a hit of its own with that score. Both descend."""
    slack, place, paired = _ROUNDING * np.abs(true_scores).max(initial=0), 0, []
    for score in true_scores.tolist():
        paired.append(bool(scores[place] >= score - slack))
        place += paired[-1]
    return paired


def _listed_buckets(
    searcher: Searcher, source: Buckets, steps: Array, hits: list[Hit], true_hits: list[Hit]
) -> list[Bucket]:
    found, true = (
        np.bincount(np.array([hit.position - 1 for hit in own], int), minlength=len(steps))
        for own in (hits, true_hits)
    )
    before, buckets = np.cumsum(steps["items"]) - steps["items"], []
    shown = steps["read"] | (found > 0) | (true > 0)
    for place, segment in enumerate(source.segments):
        own = np.flatnonzero(shown & (steps["place"] == place))
        number = searcher.snapshot.segments.index(segment)
        keys = source.keys(place, steps["bucket"][own])
        columns = steps["estimate"], steps["items"], before, steps["read"], found, true
        rest = zip(*(column[own].tolist() for column in columns), strict=True)
        for at, key, values in zip(own.tolist(), keys, rest, strict=True):
            buckets.append(Bucket(at + 1, number, *key, *values))
    return sorted(buckets, key=lambda bucket: bucket.position)


def _stop(request: Request, traced: Trace, *, is_scan: bool) -> tuple[Stop, str]:
    read = traced.steps["read"]
    if is_scan and request.probe is None and (request.recall or 1) > TARGETS[-1]:
        return "exact", "The true answer was asked for, so the items were scanned without buckets."
    if is_scan:
        return "scan", "So few items qualify that scanning them costs less than reading buckets."
    if traced.gave_up:
        return "gave up", (
            f"It stopped after bucket {read.sum():,}, because going on would have cost more than "
            "an exact scan. The hits come from that scan."
        )
    if read.all():
        return "exhausted", "It read every bucket that holds a qualifying item."
    if request.probe is not None:
        return "probe", (
            f"It stopped after bucket {read.sum():,}, having scored the {request.probe:,} items "
            "that probe asked for, and enough to give k hits."
        )
    return "recall", (
        f"It stopped after bucket {read.sum():,}, because the later buckets were adding so little "
        f"that it judged the recall target of {request.recall:g} to be met."
    )
