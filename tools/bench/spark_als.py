"""Top 10 items for every user: diskmips.spark.search against ALSModel.recommendForAllUsers.

The interactions are synthetic. The factors are what Spark's ALS learns from them, and both methods
get the same ones, cached, in the same local session, and write all their hits to Parquet.

    python -m tools.bench.spark_als
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.recommendation import ALS, ALSModel
from pyspark.sql import DataFrame, SparkSession

import diskmips.spark

K = 10
RECALL = 0.95
GENRES, GENRES_A_USER, DRAWS_A_USER = 200, 3, 30
ITERATIONS = 5
COLUMNS = {"vector_col": "features", "id_col": "id"}


def interactions(users: int, items: int) -> pa.Table:
    """Each user draws from a few genres, in which popularity has a long tail."""
    rng = np.random.default_rng(0)
    tastes = rng.integers(GENRES, size=(users, GENRES_A_USER))
    user = np.repeat(np.arange(users), DRAWS_A_USER)
    genre = tastes[user, rng.integers(GENRES_A_USER, size=len(user))]
    place = (items // GENRES * rng.random(len(user)) ** 3).astype(np.int64)
    item = place * GENRES + genre
    # ALS gives no factors to an item that nobody drew, so each of those goes to a fan of its genre.
    undrawn = np.setdiff1d(np.arange(items), item)
    by_genre = np.argsort(genre, kind="stable")
    bounds = np.searchsorted(genre[by_genre], np.arange(GENRES + 1))
    fans = user[by_genre[rng.integers(bounds[undrawn % GENRES], bounds[undrawn % GENRES + 1])]]
    user, item = np.append(user, fans), np.append(item, undrawn)
    return pa.table({"user": user, "item": item, "rating": np.ones(len(user), np.float32)})


def local_session(scratch: Path) -> SparkSession:
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    return (
        SparkSession.builder.master("local[*]")
        .config("spark.driver.memory", "4g")
        .config("spark.local.dir", str(scratch))
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", str(2 * (os.cpu_count() or 1)))
        .getOrCreate()
    )


def trained(spark: SparkSession, table: pa.Table, rank: int, scratch: Path) -> ALSModel:
    """ALS leaves the factors cached."""
    pq.write_table(table, scratch / "interactions.parquet")
    blocks = 2 * spark.sparkContext.defaultParallelism
    als = ALS(rank=rank, maxIter=ITERATIONS, implicitPrefs=True, alpha=10, regParam=0.01, seed=0)
    return als.setNumBlocks(blocks).fit(spark.read.parquet(str(scratch / "interactions.parquet")))


def timed(name: str, job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    seconds = time.perf_counter() - start
    print(f"{name}: {seconds:.1f} s", file=sys.stderr, flush=True)
    return seconds


def matrix_of(factors: DataFrame) -> np.ndarray:
    column = factors.toArrow().sort_by("id")["features"].combine_chunks()
    return column.flatten().to_numpy().reshape(len(column), -1).astype(np.float64)


def spark_ids(path: Path) -> np.ndarray:
    lists = pq.read_table(path).sort_by("user")["recommendations"].combine_chunks()
    return lists.flatten().field("item").to_numpy().reshape(-1, K)


def diskmips_ids(path: Path) -> np.ndarray:
    hits = pq.read_table(path).sort_by([("query", "ascending"), ("rank", "ascending")])
    return hits["id"].to_numpy().reshape(-1, K)


def recall_of(ids: np.ndarray, best: np.ndarray, users: np.ndarray, items: np.ndarray) -> float:
    """Over all users. Judged by score, since items with the same fans have the same factors."""
    scores, best_scores = (np.einsum("ud,ukd->uk", users, items[each]) for each in (ids, best))
    return float(np.mean(scores >= best_scores.min(axis=1, keepdims=True)))


def compare(model: ALSModel, scratch: Path) -> None:
    users, index = model.userFactors, scratch / "items.dmips"
    build_seconds = timed(
        "build",
        lambda: diskmips.spark.build(model.itemFactors, index, **COLUMNS, sample_queries=users),
    )

    def search(**effort: float) -> DataFrame:
        return diskmips.spark.search(users, index, K, **COLUMNS, **effort)

    methods = {
        "ALSModel.recommendForAllUsers": (lambda: model.recommendForAllUsers(K), spark_ids),
        f"diskmips.spark.search, recall={RECALL}": (lambda: search(recall=RECALL), diskmips_ids),
        "diskmips.spark.search, exact=True": (lambda: search(exact=True), diskmips_ids),
    }
    results = []
    for number, (name, (hits, read_ids)) in enumerate(methods.items()):
        path = scratch / f"hits-{number}"
        seconds = timed(name, lambda hits=hits, path=path: hits().write.parquet(str(path)))
        results.append((name, seconds, read_ids(path)))

    factors = matrix_of(users), matrix_of(model.itemFactors)
    print(
        f"{len(factors[0]):,} users, {len(factors[1]):,} items, rank {model.rank}, synthetic "
        f"interactions. Spark {users.sparkSession.version}, {os.cpu_count()} cores, "
        f"kernel {diskmips.open(index).info()['kernel']}. The build took {build_seconds:.1f} s.\n"
    )
    print("| Method | Seconds | Recall@10 | Speed-up | With the build |\n|---|---|---|---|---|")
    _, baseline, best = results[0]
    for name, seconds, ids in results:
        total = seconds + (0 if ids is best else build_seconds)
        print(
            f"| `{name}` | {seconds:.1f} | {recall_of(ids, best, *factors):.3f} "
            f"| {baseline / seconds:.1f}x | {baseline / total:.1f}x |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--users", type=int, default=100_000)
    parser.add_argument("--items", type=int, default=300_000)
    parser.add_argument("--rank", type=int, default=32)
    arguments = parser.parse_args()
    table = interactions(arguments.users, arguments.items)
    with tempfile.TemporaryDirectory() as folder, local_session(Path(folder)) as spark:
        compare(trained(spark, table, arguments.rank, Path(folder)), Path(folder))


if __name__ == "__main__":
    main()
