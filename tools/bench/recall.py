"""Measures the recall that an untuned index delivers, on its set's queries and on other kinds."""

import argparse
import math
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import diskmips
from diskmips.settings import Settings

from . import datasets
from .blend import Blend
from .datasets import Dataset
from .hard_cases import CASES, Case, Size
from .kinds import KINDS, queries_of
from .measure import least_effort, padded, scratch_index
from .report import Report, Row, note
from .truth import TIE_TOLERANCE, Truth, brute_force, cached, recall_of, true_scores

TARGETS, KS, QUERIES = (0.8, 0.9, 0.95, 0.99), (1, 10, 100), 1000
BATCH_ALLOWANCE, SINGLE_ALLOWANCE = 0.01, 0.02
CASE_ITEMS, THRESHOLD_HITS = 40_000, 50
PARTS = ("grid", "cases", "threshold", "blend")


def least_probes(index: diskmips.Index, queries: np.ndarray, truth: Truth) -> dict[Any, float]:
    """By (k, target), the items that the least fixed budget probes if it is to hold the true hits.

    The places of the hits in the order of the buckets give every budget's recall at once. No hit
    is lost to the shortlist here, so a real `probe=` would need a little more.
    """
    searcher = index._searcher
    (segment,) = searcher.snapshot.segments
    buckets = searcher.scopes.meeting().planner.buckets
    rows = segment.rows_of(truth.ids.ravel()).reshape(truth.ids.shape)
    units = queries / np.maximum(np.linalg.norm(queries, axis=1, keepdims=True), 1e-30)
    positions = buckets.locate(units, rows, segment.record.optimism, Settings.checked())
    budgets = {
        (k, target): int(np.quantile(positions[:, :k], target, method="inverted_cdf")) + 1
        for k in KS
        for target in TARGETS
    }
    some = queries[:: len(queries) // 100]
    return {
        (k, target): index.search(some, k, probe=budget).probed.mean()
        for (k, target), budget in budgets.items()
    }


def grid(data: Dataset, index: diskmips.Index, singles: int) -> Iterator[Row]:
    key = data.key
    for kind in KINDS:
        note(f"Searching {data.name}: {kind}")
        queries = queries_of(data, kind, QUERIES)
        find = partial(brute_force, [data.vectors], queries, KS[-1])
        truth = cached(f"{key}-{kind.replace(' ', '-')}-{QUERIES}", find)
        for (k, target), least in least_probes(index, queries, truth).items():
            hits = index.search(queries, k, recall=target)
            alone = [index.search(query, k, recall=target) for query in queries[:singles]]
            ids = padded([one.ids for one in alone], k)
            yield {
                "set": data.name,
                "kind": kind,
                "k": k,
                "target": target,
                "batch": recall_of(hits.ids, data.vectors, queries, truth),
                "single": recall_of(ids, data.vectors, queries[:singles], truth[:singles]),
                "batch probe / least": hits.probed.mean() / least,
                "single probe / least": statistics.fmean(one.probed for one in alone) / least,
            }


def falls_short(cell: Row, way: str, allowance: float, count: int) -> bool:
    """At k = 1 a query is one observation, so two standard errors of the sample are allowed too."""
    target = cell["target"]
    error = 2 * math.sqrt(target * (1 - target) / count) if cell["k"] == 1 else 0
    return cell[way] < target - allowance - error


def summary(name: str, cells: list[Row]) -> Row:
    default = [c for c in cells if (c["kind"], c["k"], c["target"]) == ("own", 10, 0.95)]
    deep = [cell for cell in cells if cell["k"] > 1]
    ratios = [cell["batch probe / least"] for cell in cells]
    return {
        "set": name,
        "default": statistics.fmean(cell["batch"] for cell in default),
        "worst batch - target, k > 1": min(cell["batch"] - cell["target"] for cell in deep),
        "worst single - target, k > 1": min(cell["single"] - cell["target"] for cell in deep),
        "batch probe / least": statistics.geometric_mean(ratios),
        "cells over 3x": sum(ratio > 3 for ratio in ratios),
        "worst": max(ratios),
        "single probe / least": statistics.geometric_mean(c["single probe / least"] for c in cells),
    }


def case_recall(case: Case, ids: np.ndarray) -> float:
    scores = case.queries @ case.items.T
    if case.qualifying is not None:
        scores = np.where(case.qualifying, scores, -np.inf)
    best = -np.sort(np.partition(-scores, ids.shape[1], axis=1)[:, : ids.shape[1]], axis=1)
    found = np.where(ids >= 0, np.take_along_axis(scores, ids, axis=1), -np.inf)
    return Truth(ids, best).recall(ids, found, ids.shape[1])


def case_row(name: str, case: Case, singles: int) -> Row:
    hits = case.index.search(case.queries, **case.filters)
    alone = hits.ids.copy()
    for place, query in enumerate(case.queries[:singles]):
        alone[place] = case.index.search(query, **case.filters_of(place)).ids
    by_query = case.qualifying is not None and case.qualifying.ndim == 2
    mask = case.qualifying[:singles] if by_query else case.qualifying
    some = Case(case.index, case.items, case.queries[:singles], mask)
    return {
        "case": name,
        "batch": case_recall(case, hits.ids),
        "single": case_recall(some, alone[:singles]),
        "share probed": hits.probed.mean() / len(case.items),
    }


def cases(scheme: str, singles: int) -> Iterator[Row]:
    for name, make in CASES.items():
        with scratch_index() as path:
            yield case_row(name, make(Size(path, CASE_ITEMS, QUERIES, scheme)), singles)
    books = datasets.load("books")
    norms = np.linalg.norm(books.vectors, axis=1)
    short = norms <= np.quantile(norms, 0.15)
    with scratch_index() as path, diskmips.build(path, books.vectors, scheme=scheme) as index:
        index.tune(books.queries[QUERIES:])
        filters = {"allow": np.flatnonzero(short)}
        case = Case(index, books.vectors, books.queries[:QUERIES], short, filters)
        yield case_row("shortest 15% of books kept", case, singles)


def threshold(data: Dataset, index: diskmips.Index) -> Row:
    """One `min_score` for all, which the median query's 50th item reaches."""
    queries = data.queries[:QUERIES]
    least = float(np.median(brute_force([data.vectors], queries, THRESHOLD_HITS).scores[:, -1]))
    sure = least + TIE_TOLERANCE * abs(least)
    blocks = np.array_split(data.vectors, len(data.vectors) // 10_000 + 1)
    wanted = sum(np.sum(queries @ block.T >= sure, axis=1) for block in blocks)
    found = np.concatenate(
        [
            np.sum(true_scores(data.vectors, queries[hits.query_ids], hits.ids) >= sure, axis=1)
            for hits in index.search_batches(queries, None, min_score=least)
        ]
    )
    shares = np.minimum(found[wanted > 0] / wanted[wanted > 0], 1)
    return {"set": data.name, "mean hits": wanted.mean(), "recall": shares.mean()}


def blend(size: str) -> Row:
    data = Blend(size)
    queries, truth = data.queries(QUERIES), data.truth(QUERIES)
    with scratch_index() as path, diskmips.build(path, iter(data)) as index:
        hits = index.search(queries)

        def enough(probe: int) -> bool:
            return data.recall(index.search(queries, probe=probe).ids, truth) >= 0.95

        probed = hits.probed.mean()
        least = least_effort(enough, data.count, round(probed / 1.5))
        recall = data.recall(hits.ids, truth)
        return {"set": data.name, "recall": recall, "probe / least": least and probed / least}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--singles", type=int, default=300, help="queries to send one a call")
    parser.add_argument("--scheme", default="learned", help="for the hard cases")
    parser.add_argument("--blend", default="10M", metavar="SIZE")
    options = parser.parse_args()
    report, cells = Report("recall"), []
    for name in options.sets if {"grid", "threshold"} & set(options.parts) else ():
        data = datasets.load(name)
        with scratch_index() as path, diskmips.build(path, data.vectors) as index:
            if "grid" in options.parts:
                cells += grid(data, index, options.singles)
                report.table("Every cell", cells, show=False)
            if "threshold" in options.parts and name == "glosses":
                report.table("Threshold search", [threshold(data, index)])
    names = dict.fromkeys(cell["set"] for cell in cells)
    rows = [summary(name, [cell for cell in cells if cell["set"] == name]) for name in names]
    report.table("The grid", [*rows, summary("all", cells)] if cells else [])
    short = [
        cell
        for cell in cells
        if falls_short(cell, "batch", BATCH_ALLOWANCE, QUERIES)
        or falls_short(cell, "single", SINGLE_ALLOWANCE, options.singles)
    ]
    report.table("Cells that fall short", short)
    if "cases" in options.parts:
        report.table("Hard cases", list(cases(options.scheme, options.singles)))
    if "blend" in options.parts:
        report.table("Beyond the cache", [blend(options.blend)])


if __name__ == "__main__":
    main()
