"""A catalogue's searches on real vectors with seeded metadata: their recall, and their speed."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import diskmips

from . import datasets
from .datasets import Dataset
from .measure import scratch_index, seconds_of, take_turns
from .report import Report, Row

K, QUERY_COUNT, TENANTS, TOPICS, TAGS = 10, 1000, 100, 50, 40
# Run by another release, which builds an index of its own format.
SINGLE_CALLS = """
import sys, time, numpy as np, diskmips
with np.load(sys.argv[1]) as given:
    vectors, tenants, queries, asked = (given[f"arr_{n}"] for n in range(4))
diskmips.build(sys.argv[2], vectors, metadata={"tenant": tenants}).close()
for _ in range(3):
    with diskmips.open(sys.argv[2]) as index:
        for _ in range(2):
            start = time.perf_counter()
            for query, tenant in zip(queries, asked.tolist()):
                index.search(query, 10, where={"tenant": tenant}, threads=1)
            print(time.perf_counter() - start)
"""


class Catalogue:
    """`topic` follows the vectors, and so does `document` where neighbouring rows are alike."""

    def __init__(self, data: Dataset) -> None:
        count, rng = len(data.vectors), np.random.default_rng(0)
        self.vectors, self.queries = data.vectors, data.queries[:QUERY_COUNT]
        centres = data.vectors[rng.choice(count, TOPICS, replace=False)]
        self.topic, self.query_topic = (
            np.argmax(x @ centres.T, 1) for x in (self.vectors, self.queries)
        )
        self.tenant, self.query_tenant = (
            rng.integers(TENANTS, size=len(x)) for x in (self.vectors, self.queries)
        )
        self.shop, self.year = rng.integers(1000, size=count), rng.integers(1950, 2025, count)
        self.tags = (TAGS * rng.random((count, 3)) ** 2).astype(int)
        self.document = np.arange(count) // 16

    def metadata(self) -> dict[str, Any]:
        plain = {name: getattr(self, name).tolist() for name in ("topic", "shop", "document")}
        return plain | {
            "tenant": tenant_names(self.tenant),
            "tags": [[f"tag{tag}" for tag in own] for own in self.tags.tolist()],
            "info": [{"year": year} for year in self.year.tolist()],
        }

    def filters(self) -> Iterator[tuple[str, dict[str, Any], Any]]:
        """A name, the options of a search, and which items qualify, for all queries or for each."""
        rng, tags = np.random.default_rng(1), self.tags
        for limit in 500, 50, 5:
            yield f"shop < {limit}", {"where": f"shop < {limit}"}, self.shop < limit
        for where, mask in {
            "tags contains 'tag0'": (tags == 0).any(1),
            "tags contains any ('tag3', 'tag9')": np.isin(tags, [3, 9]).any(1),
            "info.year >= 2000": self.year >= 2000,
            "topic < 10 or not (shop >= 100)": (self.topic < 10) | (self.shop < 100),
        }.items():
            yield where, {"where": where}, mask
        own = [{"tenant": name} for name in tenant_names(self.query_tenant)]
        yield "own tenant", {"where": own}, self.query_tenant[:, None] == self.tenant
        own = [{"shop": {"<": 10 * (tenant + 1)}} for tenant in self.query_tenant.tolist()]
        yield "own range", {"where": own}, 10 * (self.query_tenant[:, None] + 1) > self.shop
        own = [{"topic": {"!=": topic}} for topic in self.query_topic.tolist()]
        yield "all but own topic", {"where": own}, self.query_topic[:, None] != self.topic
        for share in 0.002, 0.2:
            mask = rng.random((len(self.queries), len(self.vectors)), np.float32) < share
            yield f"own allow list of {share:.1%}", {"allow": list(map(np.flatnonzero, mask))}, mask


def tenant_names(numbers: np.ndarray) -> list[str]:
    return [f"tenant{number}" for number in numbers.tolist()]


def grouped_best(scores: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Each query's true hits under `group_by`: the best item whose group has room, k times."""
    best = np.empty((len(scores), K), np.int64)
    for hits, own in zip(best, scores, strict=True):
        own = own.copy()
        for rank in range(K):
            hits[rank] = own.argmax()
            own[hits[rank]] = -np.inf
            if np.sum(groups[hits[: rank + 1]] == groups[hits[rank]]) == size:
                own[groups == groups[hits[rank]]] = -np.inf
    return best


def recalls(index: diskmips.Index, catalogue: Catalogue, targets: list[float]) -> list[Row]:
    queries, rows = catalogue.queries, []
    scores = queries @ catalogue.vectors.T

    def measure(name: str, options: dict[str, Any], is_true: Any) -> None:
        row: Row = {"search": name}
        for target in targets:
            hits = index.search(queries, K, recall=target, **options)
            assert (hits.counts == K).all()
            row[f"target {target}"] = float(is_true(hits.ids).mean())
        rows.append(row)

    def among_best(masked: np.ndarray, ids: np.ndarray) -> np.ndarray:
        found = np.take_along_axis(masked, ids, 1)
        assert np.isfinite(found).all()
        return found >= np.partition(masked, -K)[:, [-K]] - 1e-6

    def among(best: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """The very item counts, or one of its score. A group's second best does not."""
        found, true = (np.take_along_axis(scores, each, 1) for each in (ids, best))
        return np.isclose(found[:, :, None], true[:, None, :], rtol=0, atol=1e-6).any(axis=2)

    for name, options, mask in catalogue.filters():
        measure(name, options, partial(among_best, np.where(mask, scores, -np.inf)))
    for column, size in ("document", 1), ("document", 3), ("topic", 1), ("topic", 2):
        best = grouped_best(scores, getattr(catalogue, column), size)
        options = {"group_by": column, "group_size": size}
        measure(f"group_by {column}, {size} each", options, partial(among, best))
    return rows


def tenants(path: Path, catalogue: Catalogue, release: str | None) -> list[Row]:
    """A first pass is on a new handle, which has mapped no page and remembers no condition."""
    asked = tenant_names(catalogue.query_tenant)
    where = [{"tenant": name} for name in asked]

    def batch(index: diskmips.Index) -> None:
        index.search(catalogue.queries, K, where=where, threads=1)

    def loop(index: diskmips.Index) -> None:
        for query, own in zip(catalogue.queries, where, strict=True):
            index.search(query, K, where=own, threads=1)

    def passes(job: Callable[[diskmips.Index], None]) -> list[float]:
        with diskmips.open(path) as index:
            return [seconds_of(partial(job, index)) for _ in range(2)]

    seconds = {
        "one batch": np.median([passes(batch) for _ in range(5)], axis=0),
        "single calls": np.median([passes(loop) for _ in range(3)], axis=0),
    }
    if release:
        with scratch_index() as other:
            given = other.with_suffix(".npz")
            names = tenant_names(catalogue.tenant)
            np.savez(given, catalogue.vectors, names, catalogue.queries, asked)
            command = [sys.executable, "-P", "-c", SINGLE_CALLS, given, other]
            printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": release})
            timings = np.array(printed.split(), float).reshape(-1, 2)
            seconds["single calls, other release"] = np.median(timings, axis=0)
    return [
        {"how": how, "first pass, s": taken[0], "second pass, s": taken[1]}
        | {"first / batch": ratios[0], "second / batch": ratios[1]}
        for how, taken in seconds.items()
        for ratios in [taken / seconds["one batch"]]
    ]


def similar(index: diskmips.Index, catalogue: Catalogue) -> list[Row]:
    """Beside one batch of the same items, already in memory, and one of the set's own queries."""
    search, found = partial(index.search, threads=1), {}
    items, itself = catalogue.vectors, np.arange(len(index))[:, None]
    step = len(items) // QUERY_COUNT + 1
    jobs = {
        "similar, all items": lambda: np.vstack([x.scores for x in index.similar(threads=1)])[
            ::step
        ],
        "search, all items": lambda: search(items, exclude=itself).scores[::step],
        "search, the set's queries": lambda: search(catalogue.queries).scores,
    }
    turns: dict[str, list[float]] = {name: [] for name in jobs}
    for name in 3 * [*jobs]:
        turns[name].append(seconds_of(lambda name=name: found.update({name: jobs[name]()})))
    of_items = search(items[::step], exclude=itself[::step], exact=True).scores[:, -1:]
    of_queries = search(catalogue.queries, exact=True).scores[:, -1:]
    return [
        {"search": name, "queries/s": count / float(np.median(turns[name]))}
        | {"recall": float(np.mean(found[name] >= last - 1e-9))}
        for name, count, last in zip(
            jobs,
            (len(items), len(items), len(catalogue.queries)),
            (of_items, of_items, of_queries),
            strict=True,
        )
    ]


def group_speeds(index: diskmips.Index, catalogue: Catalogue) -> list[Row]:
    search = partial(index.search, catalogue.queries, threads=1)
    seconds = take_turns({x: partial(search, group_by=x) for x in (None, "document", "topic")})
    return [{"group_by": x, "queries/s": len(catalogue.queries) / seconds[x]} for x in seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser, default=("glosses",))
    parts = "recall", "tenants", "similar", "groups"
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--targets", nargs="+", type=float, default=[0.8, 0.95, 0.99])
    parser.add_argument("--scheme", default="learned")
    parser.add_argument("--release", metavar="FOLDER", help="a built checkout, for tenants")
    options = parser.parse_args()
    report = Report("catalogue")
    for name in options.sets:
        data = datasets.load(name)
        catalogue = Catalogue(data)
        with scratch_index() as path:
            index = diskmips.build(
                path, data.vectors, metadata=catalogue.metadata(), scheme=options.scheme
            )
            tables = {
                "recall": partial(recalls, index, catalogue, options.targets),
                "tenants": partial(tenants, path, catalogue, options.release),
                "similar": partial(similar, index, catalogue),
                "groups": partial(group_speeds, index, catalogue),
            }
            for part in options.parts:
                report.table(f"{data.name}: {part}", tables[part]())


if __name__ == "__main__":
    main()
