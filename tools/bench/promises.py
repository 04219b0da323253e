"""Checks what diskmips promises of filters and exact search, on real data."""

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
from .measure import scratch_index, take_turns
from .peers import exact_variants
from .report import Report, Row, note
from .truth import Truth, brute_force, recall_of, true_scores, truth_of

K = 10
SHARES = (0.5, 0.05, 0.001)
OWN_BEST = 100


class Checks:
    """One freshly built index. Each check yields rows, and its docstring is the table's title."""

    def __init__(self, data: Dataset, index: Any) -> None:
        half = len(data.queries) // 2
        self.data, self.vectors, self.index = data, data.vectors, index
        self.queries = data.queries[:half]
        self.truth = truth_of(data)[:half]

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

    def costs(self) -> Iterator[Row]:
        """Speed on one thread over that of an unfiltered search, by default"""
        if self.data.name != "books":
            return
        pairs = datasets.books_seen()
        pairs = pairs[pairs[:, 0] < len(self.queries)]
        shape = len(self.queries), len(self.vectors)
        seen = scipy.sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape)
        half = np.flatnonzero(np.random.default_rng(0).random(shape[1]) < 0.5)
        scores = np.where(seen.toarray(), -np.inf, self.queries @ self.vectors.T)
        for k in (K, 100):
            search = partial(self.index.search, self.queries, k, threads=1)
            filtered = {"seen": partial(search, exclude=seen), "half": partial(search, allow=half)}
            speeds, ids = self._speeds({"all": search} | filtered), filtered["seen"]().ids
            unseen = Truth(ids, -np.sort(-scores, axis=1)[:, :k])
            yield {
                "k": k,
                "unfiltered, queries/s": speeds["all"],
                "seen items left out": speeds["seen"] / speeds["all"],
                "its recall": unseen.recall(ids, np.take_along_axis(scores, ids, axis=1), k),
                "a random half allowed": speeds["half"] / speeds["all"],
            }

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

    def int8(self) -> Iterator[Row]:
        """An int8 index: its size over the float32 vectors, and recall@10 against their truth"""
        with scratch_index() as path, diskmips.build(path, self.vectors, dtype="int8") as index:
            efforts = {"default": {}, "recall=0.99": {"recall": 0.99}, "exact": {"exact": True}}
            yield {"size / raw": index.info()["bytes"] / self.vectors.nbytes} | {
                name: self._recall(index.search(self.queries, K, **effort))
                for name, effort in efforts.items()
            }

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


PARTS = ("filters", "seen", "costs", "exact", "int8")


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


if __name__ == "__main__":
    main()
