"""Checks what diskmips promises of recall, filters and exact search, on real data.

The first half of a set's queries measure; the second half only tune.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import diskmips

from . import datasets
from .datasets import Dataset
from .measure import least_effort, scratch_index, seconds_of, take_turns
from .peers import exact_variants
from .report import Report, Row, note
from .truth import Truth, brute_force, recall_of, true_scores, truth_of

K = 10
TARGETS = (0.8, 0.9, 0.95, 0.99)
GRID_KS = (1, 10, 100, 1000)
SHARES = (0.5, 0.05, 0.001)
OWN_BEST = 100
RANDOM_EXCLUSIONS = 50


class Checks:
    """One freshly built index. Each check yields rows, and its docstring is the table's title."""

    def __init__(self, data: Dataset, index: Any) -> None:
        half = len(data.queries) // 2
        self.data, self.vectors, self.index = data, data.vectors, index
        self.queries, self.tuning_queries = data.queries[:half], data.queries[half:]
        self.truth = truth_of(data)[:half]

    def default(self) -> Iterator[Row]:
        """Recall@10 with no options"""
        hits = self.index.search(self.queries)
        probed = hits.probed.mean()
        yield {"recall": self._recall(hits), "probed": probed, "share": probed / len(self.vectors)}

    def filters(self) -> Iterator[Row]:
        """Recall@10 against the filtered truth, by default, by the share of items allowed"""
        for name, keys in self._filter_keys().items():
            row: Row = {"allowed": name, "forbidden hits": 0}
            for share in SHARES:
                allowed = np.sort(np.argsort(-keys)[: max(K, round(share * len(keys)))])
                hits = self.index.search(self.queries, K, allow=allowed)
                truth = brute_force([self.vectors[allowed]], self.queries, K)
                recall, forbidden = self._judge(hits, np.isin(hits.ids, allowed), truth)
                row |= {f"{share:.1%}": recall, f"probed at {share:.1%}": hits.probed.mean()}
                row["forbidden hits"] += forbidden
            yield row

    def seen(self) -> Iterator[Row]:
        """Recall@10 by default when each query excludes its own top 100"""
        excluded = self.truth.ids[:, :OWN_BEST]
        hits = self.index.search(self.queries, K, exclude=list(excluded))
        permitted = (hits.ids[:, :, None] != excluded[:, None, :]).all(axis=2)
        rest = Truth(self.truth.ids[:, OWN_BEST:], self.truth.scores[:, OWN_BEST:])
        recall, forbidden = self._judge(hits, permitted, rest)
        yield {"recall": recall, "probed": hits.probed.mean(), "forbidden hits": forbidden}

    def sparse(self) -> Iterator[Row]:
        """Queries a second on one thread, excluding 50 random ids a query by a sparse matrix"""
        shape = len(self.queries), len(self.vectors)
        random = np.random.default_rng(0)
        columns = [random.choice(shape[1], RANDOM_EXCLUSIONS, replace=False) for _ in self.queries]
        rows = np.repeat(np.arange(shape[0]), RANDOM_EXCLUSIONS)
        matrix = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, np.ravel(columns))), shape)
        search = partial(self.index.search, self.queries, K, threads=1)
        speeds = self._speeds({"unfiltered": search, "excluding": partial(search, exclude=matrix)})
        yield speeds | {"excluding / unfiltered": speeds["excluding"] / speeds["unfiltered"]}

    def exact(self) -> Iterator[Row]:
        """Exact search, queries a second in a batch on one thread"""
        search = partial(self.index.search, self.queries, K, exact=True, threads=1)
        jobs = {
            peer.label: partial(peer.searcher(K, 0, 0, single=False), self.queries)
            for peer in exact_variants(self.data)
        }
        speeds = self._speeds({"diskmips": search} | jobs)
        hits = search()
        errors = np.abs(hits.scores - self.truth.scores[:, :K]) / np.abs(self.truth.scores[:, :1])
        yield speeds | {
            "diskmips / best peer": speeds["diskmips"] / max(speeds[peer] for peer in jobs),
            "recall": self._recall(hits),
            "largest relative score error": f"{errors.max():.0e}",
        }

    def grid(self) -> Iterator[Row]:
        """Recall against its target, as built and after `tune` on other queries"""
        cells = [(k, target) for k in GRID_KS if k < len(self.vectors) for target in TARGETS]
        search = partial(self.index.search, self.queries)
        as_built = [self._recall(search(k, recall=target)) for k, target in cells]
        tuning = seconds_of(lambda: self.index.tune(self.tuning_queries))
        note(f"Tuned {self.data.name} in {tuning:.1f} s")
        for (k, target), built in zip(cells, as_built, strict=True):
            hits = search(k, recall=target)
            probed = hits.probed.mean()
            needed = self._probed_for(k, target, guess=round(probed))
            row = {"k": k, "target": target, "as built": built, "tuned": self._recall(hits)}
            yield row | {"probed": probed, "probed / needed": needed and probed / needed}

    def _probed_for(self, k: int, target: float, guess: int) -> float | None:
        """Items probed under the least `probe=` that reaches the target."""
        search = partial(self.index.search, self.queries, k)
        probe = least_effort(
            lambda probe: self._recall(search(probe=probe)) >= target, len(self.vectors), guess
        )
        return probe and search(probe=probe).probed.mean()

    def _filter_keys(self) -> dict[str, np.ndarray]:
        """A filter allows the items with the highest keys."""
        random = np.random.default_rng(0)
        norms = np.linalg.norm(self.vectors, axis=1)
        lengths = np.maximum(norms, np.finfo(np.float32).tiny)
        direction = random.standard_normal(self.vectors.shape[1], dtype=np.float32)
        return {
            "at random": random.random(len(norms)),
            "largest norms": norms,
            "smallest norms": -norms,
            "along a random direction": self.vectors @ direction / lengths,
            "facing away from the queries": self.vectors @ -self.queries.mean(axis=0) / lengths,
        }

    def _judge(self, hits: Any, permitted: np.ndarray, truth: Truth) -> tuple[float, int]:
        """Recall among the permitted hits, and the number of the others."""
        real = np.isfinite(hits.scores)
        ids = np.where(real & permitted, hits.ids, -1)
        scores = true_scores(self.vectors, self.queries, ids)
        return truth.recall(ids, scores, K), int((real & ~permitted).sum())

    def _recall(self, hits: Any) -> float:
        return recall_of(hits.ids, self.vectors, self.queries, self.truth)

    def _speeds(self, jobs: dict[str, Any]) -> dict[str, float]:
        with threadpool_limits(1):
            return {name: len(self.queries) / seconds for name, seconds in take_turns(jobs).items()}


# The grid comes last, because it tunes the index.
PARTS = ("default", "filters", "seen", "sparse", "exact", "grid")


def grid_summary(rows: list[Row]) -> Iterator[Row]:
    for name in dict.fromkeys(row["set"] for row in rows):
        cells = [row for row in rows if row["set"] == name]
        yield {
            "set": name,
            "as built - target": min(cell["as built"] - cell["target"] for cell in cells),
            "tuned - target": min(cell["tuned"] - cell["target"] for cell in cells),
            "probed / needed": max(cell["probed / needed"] or 0 for cell in cells) or None,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    report = Report("promises")
    tables: dict[str, list[Row]] = {part: [] for part in PARTS if part in options.parts}
    for data in map(datasets.load, options.sets):
        with scratch_index() as path, diskmips.build(path, data.vectors) as index:
            checks = Checks(data, index)
            for part, rows in tables.items():
                note(f"Checking {data.name}: {part}")
                rows += [{"set": data.name} | row for row in getattr(checks, part)()]
    for part, rows in tables.items():
        report.table(getattr(Checks, part).__doc__, rows)
    report.table("The grid's worst cells", list(grid_summary(tables.get("grid", []))))


if __name__ == "__main__":
    main()
