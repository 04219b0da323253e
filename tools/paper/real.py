"""Measurements through real indexes: `learned`, the check of the direct curves, and speed."""

import numpy as np
from threadpoolctl import threadpool_limits

import diskmips
from diskmips.evaluation.curves import build_for_probing, probe_curve, true_hits
from diskmips.schemes.hashed.scheme import HashScheme
from diskmips.schemes.hashed.variants import RangeLSH
from diskmips.schemes.scheme import Scheme
from tools.bench.measure import least_effort, scratch_index, take_turns
from tools.bench.truth import recall_of

from . import QUERY_COUNT, TARGET, K
from .direct import Run, Workload, direct_runs

TIMED_SCHEME = RangeLSH(bits=64)


def real_run(work: Workload, scheme: Scheme) -> Run:
    with scratch_index() as path:
        searcher = build_for_probing(path, work.data.vectors, scheme)
        curve = probe_curve(
            searcher, work.queries, true_hits(searcher, work.queries, K, None), None
        )
        buckets = diskmips.open(path).info()["segment_details"][0]["buckets"]
    return Run(curve, buckets["count"], buckets["largest"])


def check_direct(work: Workload, scheme: HashScheme) -> dict[str, float]:
    """How far the direct curve lies from a real index's, over all the budgets searched."""
    real, (direct,) = real_run(work, scheme), direct_runs(work, scheme, [0])
    searched = len(real.curve.probed) - 1
    ours, theirs = (
        np.array([r.curve.probed, r.curve.recall])[:, :searched] for r in (direct, real)
    )
    probed, recall = np.abs(ours - theirs).max(axis=1).round(9).tolist()
    if probed > 0.5 or recall > 0.002:
        raise SystemExit(f"A real index of {scheme} differs by {probed} items, recall {recall}.")
    return {"budgets": searched, "items probed differ by": probed, "recall differs by": recall}


def single_query_speed(work: Workload) -> dict[str, float]:
    with scratch_index() as path:
        build_for_probing(path, work.data.vectors, TIMED_SCHEME)
        return time_queries(work, diskmips.open(path))


def time_queries(work: Workload, index: diskmips.Index) -> dict[str, float]:
    """Microseconds a query on one thread, with the least probe that reaches the target."""
    vectors, queries = work.data.vectors, work.queries

    def recall_at(probe: int) -> float:
        ids = index.search(queries, K, probe=probe).ids
        return recall_of(ids, vectors, queries, work.truth[:QUERY_COUNT])

    probe = least_effort(lambda p: recall_at(p) >= TARGET, len(vectors), len(vectors) // 20)

    def scan(query: np.ndarray) -> np.ndarray:
        scores = vectors @ query
        best = np.argpartition(scores, -K)[-K:]
        return best[np.argsort(-scores[best])]

    ways = {
        "range-lsh": lambda query: index.search(query, K, probe=probe, threads=1),
        "scan": scan,
        "product": lambda query: vectors @ query,
    }
    with threadpool_limits(1):
        seconds = take_turns(
            {name: lambda way=way: [way(query) for query in queries] for name, way in ways.items()}
        )
    micros = {name: 1e6 * taken / len(queries) for name, taken in seconds.items()}
    return {"probe": probe, "recall": recall_at(probe), **micros}
