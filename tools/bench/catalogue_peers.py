"""Filtered search beside FAISS with an id selector and LanceDB, at equal recall, on one core.

Every item gets a random `shop` from 0 to 999, and the filter is `shop < N`. Each variant of each
peer runs at the least effort that reaches the target. FAISS's selector is made beforehand, as a
handle of diskmips remembers its condition; LanceDB has a scalar index on `shop`.
"""

import argparse
import json
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import faiss
import lancedb
import numpy as np
import pyarrow as pa
from lancedb.index import BTree, IvfHnswSq, IvfSq

import diskmips

from . import CACHE, datasets
from .datasets import Dataset
from .measure import answer, knob_for, least_effort, padded, scratch_index, take_turns
from .report import Report, Row, note
from .truth import brute_force, recall_of

K, SHOPS = 10, 1000
QUERY_COUNT = 1000
# LanceDB and a flat scan take milliseconds a query, so their recall is measured on fewer, and
# calls of one query are timed on fewer.
SLOW_QUERY_COUNT, SINGLE_QUERY_COUNT = 200, 100
Search = Callable[[np.ndarray], Any]


class Variant(NamedTuple):
    peer: str
    label: str
    at: Callable[[int], Search]
    """The search, of a batch or of one query, at some effort."""
    most_effort: int


def faiss_index(data: Dataset, recipe: str) -> Any:
    path = CACHE / "catalogue" / data.key / f"{recipe}.faiss"
    if not path.exists():
        note(f"Building FAISS {recipe}")
        index = faiss.index_factory(data.vectors.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(data.vectors)
        index.add(data.vectors)
        path.parent.mkdir(parents=True, exist_ok=True)
        faiss.write_index(index, str(path))
    return faiss.read_index(str(path))


def faiss_variants(data: Dataset, passing: np.ndarray) -> Iterator[Variant]:
    bits = np.packbits(passing, bitorder="little")
    selector = faiss.IDSelectorBitmap(len(bits), faiss.swig_ptr(bits))
    lists, dim = round(2 * math.sqrt(len(passing))), data.vectors.shape[1]

    def variant(recipe: str, settings: Callable[[int], Any], most: int, label: str = "") -> Variant:
        index = faiss_index(data, recipe)

        def at(effort: int) -> Search:
            # FAISS has bare pointers, so this keeps what they point at alive.
            held = bits, settings(effort)

            def search(queries: np.ndarray) -> np.ndarray:
                ids = index.search(np.atleast_2d(queries), K, params=held[1])[1]
                return ids[0] if queries.ndim == 1 else ids

            return search

        return Variant("FAISS", recipe + label, at, most)

    def inverted(effort: int) -> Any:
        return faiss.SearchParametersIVF(sel=selector, nprobe=effort)

    def refined(factor: int, effort: int) -> Any:
        return faiss.IndexRefineSearchParameters(
            k_factor=factor, base_index_params=inverted(effort)
        )

    yield variant("Flat", lambda _: faiss.SearchParameters(sel=selector), 1)
    yield variant(f"IVF{lists},Flat", inverted, lists)
    yield variant(f"IVF{lists},SQ8", inverted, lists)
    for factor in 3, 10:
        recipe = f"IVF{lists},PQ{dim if dim % 2 else dim // 2}x4fs,RFlat"
        yield variant(recipe, partial(refined, factor), lists, f" x{factor}")
    yield variant("HNSW32", lambda e: faiss.SearchParametersHNSW(sel=selector, efSearch=e), 2048)


def lance_table(data: Dataset, shops: np.ndarray, name: str, config: Any) -> Any:
    folder = CACHE / "catalogue" / data.key / f"lance-{name}"
    if not (folder / "built").exists():
        note(f"Building LanceDB {name}")
        vectors = pa.FixedSizeListArray.from_arrays(data.vectors.ravel(), data.vectors.shape[1])
        rows = pa.table({"id": np.arange(len(shops)), "shop": shops, "vector": vectors})
        table = lancedb.connect(folder).create_table("items", rows, mode="overwrite")
        table.create_index("vector", config=config)
        table.create_index("shop", config=BTree())
        (folder / "built").touch()
    return lancedb.connect(folder).open_table("items")


def lance_variants(data: Dataset, shops: np.ndarray, where: str) -> Iterator[Variant]:
    lists = round(math.sqrt(len(shops)))
    inverted = lance_table(data, shops, "IvfSq", IvfSq("dot", lists, max_iterations=15))
    graph = lance_table(data, shops, "IvfHnswSq", IvfHnswSq("dot", 1, ef_construction=100))

    def searching(table: Any, tuned: Callable[[Any, int], Any]) -> Callable[[int], Search]:
        def search(effort: int, query: np.ndarray) -> np.ndarray:
            request = table.search(query).distance_type("dot").where(where, prefilter=True)
            request = tuned(request.limit(K).select(["id", "_distance"]), effort)
            return request.to_arrow()["id"].to_numpy()

        return lambda effort: partial(search, effort)

    for label, table, tuned, most in [
        ("scan", inverted, lambda request, _: request.bypass_vector_index(), 1),
        ("IvfSq", inverted, lambda request, e: request.nprobes(e), lists),
        ("IvfSq x2", inverted, lambda request, e: request.nprobes(e).refine_factor(2), lists),
        ("IvfHnswSq", graph, lambda request, e: request.ef(K + e), 2048),
    ]:
        yield Variant("LanceDB", label, searching(table, tuned), most)


def compared(
    data: Dataset, index: diskmips.Index, shops: np.ndarray, share: float, options: Any
) -> list[Row]:
    limit, target = round(share * SHOPS), options.recall
    where, passing = f"shop < {limit}", shops < limit
    queries = data.queries[:QUERY_COUNT]
    vectors = data.vectors[passing]
    truth = brute_force([vectors], queries, 2 * K)
    places = np.where(passing, np.cumsum(passing) - 1, -1)

    def recall(search: Search, single: bool, count: int) -> float:
        ids = padded(answer(search, queries[:count], single), K)
        ids = np.where(ids >= 0, places[ids], -1)
        return recall_of(ids, vectors, queries[:count], truth[:count])

    def ours(knob: float) -> Search:
        return lambda rows: index.search(rows, K, where=where, recall=knob, threads=1).ids

    # Each entry: the search, whether it takes one query a call, and how many it is timed on.
    entries: dict[tuple[str, str, bool], tuple[Search, int]] = {}
    for single in False, True:
        knob = knob_for(target, lambda x, single=single: recall(ours(x), single, len(queries)))
        entries["diskmips", "", single] = ours(knob), len(queries)
    variants = [*faiss_variants(data, passing)] if "faiss" in options.peers else []
    variants += lance_variants(data, shops, where) if "lancedb" in options.peers else []
    for peer, label, at, most in variants:
        lance = peer == "LanceDB"
        count = SLOW_QUERY_COUNT if lance or most == 1 else len(queries)

        def is_enough(effort: int, at: Any = at, lance: bool = lance, count: int = count) -> bool:
            return recall(at(effort), lance, count) >= target

        # The sweep takes far longer than the timing, and gives the same effort every time.
        kept = CACHE / "catalogue" / data.key / f"effort {peer} {label} {limit} {target}.json"
        if not kept.exists():
            note(f"Sweeping {peer} {label} under {where}")
            kept.write_text(json.dumps(least_effort(is_enough, most, min(most, 100))))
        if effort := json.loads(kept.read_text()):
            for single in [True] if lance else [False, True]:
                entries[peer, f"{label}, effort {effort}", single] = at(effort), count
    for key, (search, count) in entries.items():
        if key[2] and key[0] != "diskmips":
            entries[key] = search, min(count, SINGLE_QUERY_COUNT)
    seconds = take_turns(
        {
            key: partial(answer, search, queries[:count], key[2])
            for key, (search, count) in entries.items()
        },
        rounds=3,
    )
    speeds = {key: entries[key][1] / taken for key, taken in seconds.items()}
    rows = []
    for single in False, True:
        row: Row = {"share that passes": share, "calls": "one query" if single else "a batch"}
        own = speeds["diskmips", "", single]
        row |= {"recall": recall(entries["diskmips", "", single][0], single, len(queries))}
        row |= {"diskmips, queries/s": own}
        for peer in "FAISS", "LanceDB":
            # A batch can always be run one query a call.
            rivals = [key for key in speeds if key[0] == peer and key[2] >= single]
            if best := max(rivals, key=speeds.__getitem__, default=None):
                row |= {f"best {peer}": best[1], f"{peer}, queries/s": speeds[best]}
                row |= {f"over {peer}": own / speeds[best]}
        rows.append(row)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser, default=("glosses",))
    parser.add_argument("--shares", nargs="+", type=float, default=[0.5, 0.05, 0.005])
    parser.add_argument("--recall", type=float, default=0.95)
    peers = ["faiss", "lancedb"]
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    options = parser.parse_args()
    report = Report("catalogue-peers")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    faiss.omp_set_num_threads(1)
    for name in options.sets:
        data = datasets.load(name)
        shops = np.random.default_rng(0).integers(SHOPS, size=len(data.vectors))
        with (
            scratch_index() as path,
            diskmips.build(path, data.vectors, metadata={"shop": shops}) as index,
        ):
            for share in options.shares:
                title = f"{data.name}: {share:.1%} of the items, at recall@{K} {options.recall}"
                report.table(title, compared(data, index, shops, share, options))


if __name__ == "__main__":
    main()
