"""Builds and searches on a real cluster. One module, so that it starts once."""

import datetime as dt
import doctest
import os
import re
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import factors, true_scores
from pyspark import TaskContext
from pyspark.errors import PythonException
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions
from spark_cluster import IS_SPARK_3, connected, frame_of, running_cluster

import diskmips
import diskmips.spark
from diskmips.spark import executor, session

ITEMS, QUERIES = factors(9000), factors(120, seed=1)
IDS = 3 * np.random.default_rng(0).permutation(len(ITEMS)) - 100
YEARS = 1950 + np.arange(len(ITEMS)) % 70
COLUMNS = {"vector_col": "features", "id_col": "id"}
both_plans = pytest.mark.parametrize("plan", ["queries", "segments"])


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("spark")) as cluster:
        yield cluster


def frame(spark, vectors, ids=None, **others):
    ids = np.arange(len(vectors)) if ids is None else ids
    return frame_of(spark, pa.table({"id": ids, "features": list(vectors), **others}))


def test_the_examples_in_the_docstrings_run(spark, index_path):
    for function in (diskmips.spark.build, diskmips.spark.search):
        names = {"spark": spark, "path": index_path, function.__name__: function}
        found = doctest.DocTestParser().get_doctest(function.__doc__, names, "example", None, None)
        assert found.examples and not doctest.DocTestRunner().run(found).failed


@pytest.fixture(scope="module")
def index(spark, tmp_path_factory):
    return diskmips.spark.build(
        frame(spark, ITEMS, IDS, year=YEARS),
        tmp_path_factory.mktemp("index") / "items.dmips",
        **COLUMNS,
        segments=3,
        sample_queries=frame(spark, factors(600, seed=2)),
    )


def rows_of(table):
    if session.is_frame(table):
        return sorted(map(tuple, table.collect()))
    return sorted(zip(*table.to_pydict().values(), strict=True))


def searched(queries, index, k=10, **options):
    return rows_of(diskmips.spark.search(queries, index.path, k, **COLUMNS, **options))


def assert_holds_only(index, vectors, ids):
    index.verify()
    assert len(index) == len(ids)
    assert np.array_equal(index.get(ids), vectors)
    assert sorted(os.listdir(index.path / "segments")) == sorted(
        segment["name"] for segment in index.info()["segment_details"]
    )
    assert not (index.path / "spill").exists()


@pytest.fixture
def wrap_tasks(spark, monkeypatch):
    """`wrap_tasks(wrapper)` makes each task run `wrapper(task, batches)` in place of `task`."""
    frame_type = type(spark.range(0))
    original = frame_type.mapInArrow

    def install(wrapper):
        def wrapped(df, task, schema):
            return original(df, lambda batches: wrapper(task, batches), schema)

        monkeypatch.setattr(frame_type, "mapInArrow", wrapped)

    return install


def test_build_gives_an_ordinary_index(index):
    assert_holds_only(index, ITEMS, IDS)
    info = diskmips.open(index.path).info()
    assert (info["segments"], info["generation"], info["tuned_on"]) == (3, 1, 600)
    assert index.metadata(IDS) == [{"year": year} for year in YEARS]


def test_partitioning_does_not_change_the_index(spark, tmp_path):
    items = frame(spark, ITEMS[:3000], IDS[:3000])
    one, other = (
        diskmips.spark.build(df, tmp_path / name, **COLUMNS, seed=7)
        for name, df in (("one", items), ("other", items.repartition(5)))
    )
    assert one.info()["segments"] == 1
    hits, other_hits = (each.search(QUERIES, probe=100) for each in (one, other))
    assert np.array_equal(hits.ids, other_hits.ids)
    assert np.array_equal(hits.probed, other_hits.probed)


@both_plans
def test_exact_search_is_that_of_one_machine(spark, index, plan):
    hits = diskmips.spark.search(
        frame(spark, QUERIES), index.path, **COLUMNS, exact=True, plan=plan
    )
    assert hits.schema.simpleString() == "struct<query:bigint,rank:bigint,id:bigint,score:double>"
    rows = rows_of(hits)
    assert rows == rows_of(index.search(QUERIES, exact=True).to_arrow())
    best = IDS[np.argsort(-true_scores(ITEMS, QUERIES))[:, :10]]
    assert [row[2] for row in rows] == best.ravel().tolist()


@both_plans
def test_effort_reaches_the_tasks(spark, index, plan):
    best = {(row[0], row[2]) for row in rows_of(index.search(QUERIES, exact=True).to_arrow())}

    def recall(**effort):
        rows = searched(frame(spark, QUERIES), index, plan=plan, **effort)
        assert len(rows) == len(best)
        return len(best & {(row[0], row[2]) for row in rows}) / len(best)

    assert recall(probe=10) < 0.9
    assert recall() >= 0.95


def test_both_plans_keep_the_default_recall_among_copies(spark, index_path):
    points = np.random.default_rng(0).standard_normal((800, 32)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    items, queries = np.repeat(points[:500], 20, axis=0), points[500:]
    index = diskmips.spark.build(frame(spark, items), index_path, **COLUMNS, segments=2)
    scores = true_scores(items, queries)
    tenth = np.sort(scores)[:, -10]
    for plan in ("queries", "segments"):
        rows = searched(frame(spark, queries), index, plan=plan)
        good = sum(scores[query, id_] >= tenth[query] - 1e-9 for query, _, id_, _ in rows)
        assert good / (10 * len(queries)) >= 0.94


@both_plans
def test_exclusions_and_filters(spark, index, plan):
    filters = {"where": {"year": {">=": 1980}}, "min_score": 40.0, "exact": True}
    tops = index.search(QUERIES, 4, allow=IDS[::2], **filters)
    excluded = [hits.ids[: number % 5].tolist() for number, hits in enumerate(tops)]
    expected = index.search(QUERIES, None, allow=IDS[::2], exclude=excluded, **filters)
    assert expected.counts.min() < 10 < expected.counts.max()
    queries = frame(spark, QUERIES, seen=[[None, *ids] if ids else None for ids in excluded])
    allow = frame_of(spark, pa.table({"item": IDS[::2]})) if plan == "queries" else IDS[::2]
    rows = searched(queries, index, None, exclude_col="seen", allow=allow, plan=plan, **filters)
    assert rows == rows_of(expected.to_arrow())


@both_plans
def test_queries_that_share_an_id_are_answered_apart(spark, index, plan):
    vectors = QUERIES[[0, 1, 1]]
    rows = searched(frame(spark, vectors, ["ann"] * 3), index, 3, exact=True, plan=plan)
    expected = rows_of(index.search(vectors, 3, exact=True).to_arrow())
    assert rows == sorted(("ann", *row[1:]) for row in expected)


@pytest.mark.parametrize(("plan", "published"), [("queries", False), ("segments", True)])
def test_groups_and_filters_of_each_querys_own(spark, index_path, tmp_path, cache, plan, published):
    def described(row):
        return {"shop": row % 3, "by": {"artist": f"a{row % 7}"} if row % 5 else None}

    # Three parts, of which the last has no artist.
    index = diskmips.build(index_path, ITEMS[:100], metadata=map(described, range(100)))
    index.add(ITEMS[100:200], metadata=map(described, range(100, 200)))
    index.add(ITEMS[200:300], metadata=[{"shop": row % 3} for row in range(100)])
    path = index.publish(tmp_path / "published").url if published else index_path
    shops, lists = np.arange(30) % 4, [list(range(row % 2, 300 - 9 * row)) for row in range(30)]
    options = {"group_by": "by.artist", "group_size": 2, "exact": True}
    conditions = [f"shop = {shop} and not by.artist = 'a1'" for shop in shops]
    expected = index.search(QUERIES[:30], where=conditions, allow=lists, **options)
    queries = frame(spark, QUERIES[:30], shop=shops, stock=lists)
    options |= {**COLUMNS, "match_cols": "shop", "allow_col": "stock", "plan": plan}
    hits = diskmips.spark.search(queries, path, where="not by.artist = 'a1'", **options)
    assert rows_of(hits) == rows_of(expected.to_arrow())
    for mistake in ({"where": "by.artsit = 'a1'"}, {"group_by": "by.artsit"}):
        with pytest.raises(diskmips.InputError, match=r"Did you mean 'by\.artist'"):
            diskmips.spark.search(queries, path, **options | mistake)


def test_an_index_too_large_for_the_cache_is_split(spark, index):
    def passes(**options):
        hits = diskmips.spark.search(frame(spark, QUERIES), index.path, **COLUMNS, **options)
        return hits._jdf.queryExecution().optimizedPlan().toString().count("MapInArrow")

    assert (passes(), passes(cache_memory="100KiB")) == (1, 3)


def test_ml_vectors_string_ids_and_options(spark, index_path):
    day = dt.date(2024, 5, 17)
    items = spark.createDataFrame(
        [
            ("a", Vectors.dense(3, 0, 4), "jazz", day, 1),
            ("é", Vectors.sparse(3, {1: 2.0}), None, None, 2),
            ("c", Vectors.sparse(3, {2: -5.0}), "folk", day, 3),
        ],
        ["id", "features", "the.genre", "day", "unwanted"],
    )
    options = {"metric": "cosine", "dtype": "float16", "scheme": "range-lsh"}
    index = diskmips.spark.build(
        items, index_path, **COLUMNS, metadata_cols=["the.genre", "day"], segments=4, **options
    )
    assert options.items() <= index.info().items()
    assert index.metadata(["a", "é"]) == [{"the.genre": "jazz", "day": day}, {}]
    # Leaves a deletion, and a segment that lacks the column of the condition below.
    index.upsert([[0, 1, 0]], ids=["c"])
    queries = spark.createDataFrame(
        [(1, Vectors.sparse(3, {1: 9.0}), ["é"]), (2, Vectors.dense(0, -1, 0), ["c", "unknown"])],
        ["id", "features", "seen"],
    )
    rows = searched(queries, index, exclude_col="seen", where={"day": None}, plan="segments")
    assert rows == [(1, 1, "c", 1.0), (2, 1, "é", -1.0)]


def test_tasks_that_fail_once_leave_no_trace(spark, index_path, tmp_path, wrap_tasks):
    def fail_once(task, batches):
        context = TaskContext.get()

        def cut_short():
            yield next(batches)
            raise RuntimeError("lost half way")

        if context.attemptNumber():
            (tmp_path / f"retried-{context.partitionId()}").touch()
            return task(batches)
        list(task(batches if context.partitionId() else cut_short()))
        raise RuntimeError("lost with its segment complete")

    wrap_tasks(fail_once)
    ids = IDS[:500]
    index = diskmips.spark.build(frame(spark, ITEMS[:500], ids), index_path, **COLUMNS, segments=2)
    assert len(list(tmp_path.glob("retried-*"))) == 2
    assert_holds_only(index, ITEMS[:500], ids)
    assert index.add(QUERIES[:1]).tolist() == [ids.max() + 1]


def test_a_failed_build_keeps_the_old_index(spark, index_path):
    old = diskmips.build(index_path, ITEMS[:20])
    items = frame(spark, ITEMS[:50])
    with pytest.raises(diskmips.IndexExistsError):
        diskmips.spark.build(items, index_path, **COLUMNS)
    repeated = items.union(frame(spark, ITEMS[:1], [24]))
    with pytest.raises(diskmips.DuplicateIdError, match="The id 24 is in more than one row"):
        diskmips.spark.build(repeated, index_path, **COLUMNS, segments=2, overwrite=True)
    old.refresh()
    assert_holds_only(old, ITEMS[:20], range(20))
    new = diskmips.spark.build(items, index_path, **COLUMNS, overwrite=True)
    assert_holds_only(new, ITEMS[:50], range(50))


def test_a_folder_that_executors_do_not_share(spark, index_path, wrap_tasks):
    def unmounted(task, batches):
        hidden = index_path.rename(index_path.with_name("hidden"))
        outcome = list(task(list(batches)))
        hidden.rename(index_path)
        yield from outcome

    wrap_tasks(unmounted)
    with pytest.raises(diskmips.StorageError, match="must see one shared file system"):
        diskmips.spark.build(frame(spark, ITEMS[:5]), index_path, **COLUMNS, segments=1)
    assert not index_path.exists()


def test_a_search_keeps_its_snapshot_or_says_that_it_is_gone(spark, index_path):
    def search():
        return diskmips.spark.search(frame(spark, QUERIES[:1]), index_path, 1, **COLUMNS)

    index = diskmips.build(index_path, ITEMS[:50])
    expected, before = rows_of(index.search(QUERIES[:1], 1).to_arrow()), search()
    index.add(100 * QUERIES[:1])
    assert rows_of(before) == expected
    after = search()
    index.compact()
    with pytest.raises(PythonException, match=r"has changed since diskmips\.spark\.search"):
        after.collect()


def test_tasks_keep_to_their_core_and_reuse_the_open_index(spark, index, wrap_tasks):
    def observed(task, batches):
        from diskmips.schemes.buckets import Buckets

        threads, search = set(), Buckets.search
        Buckets.search = lambda *arguments, **more: (
            threads.add(arguments[4]) or search(*arguments, **more)
        )
        opened = executor.opened.cache_info().misses
        list(task(batches))
        Buckets.search = search
        opened = executor.opened.cache_info().misses - opened
        report = {"query": os.getpid(), "rank": max(threads), "id": opened, "score": 0.0}
        yield pa.RecordBatch.from_pylist([report])

    wrap_tasks(observed)
    workers, threads, opened, _ = zip(
        *searched(frame(spark, QUERIES).repartition(8), index), strict=True
    )
    assert set(threads) == {1}
    assert sum(opened) <= len(set(workers)) < 8


def test_mistakes_that_show_before_any_job(spark, index, index_path):
    df = frame(spark, QUERIES).withColumns(
        {"words": functions.array(functions.lit("a")), "price": functions.lit(1.5)}
    )
    for options, message in [
        ({"vector_col": "nope"}, "no column 'nope'. It has 'id', 'features'"),
        ({"vector_col": "words"}, "array<string>, but must hold arrays of numbers"),
        ({"vector_col": df.features}, "given by its name"),
        ({"exclude_col": "words"}, "must hold arrays of ids"),
        ({"where": {"yaer": 1}}, "Did you mean 'year'"),
        ({"allow": df}, "allow has 4 columns"),
        ({"allow": ["a"]}, "the index's ids are integers"),
        ({"recall": 0.9, "exact": True}, "one of recall, probe and exact"),
        ({"plan": "both"}, "plan must be one of"),
    ]:
        with pytest.raises(diskmips.InputError, match=message):
            diskmips.spark.search(df, index.path, **COLUMNS | options)
    with pytest.raises(diskmips.IndexNotFoundError):
        diskmips.spark.search(df, index_path, **COLUMNS)
    for options, message in [
        ({"id_col": "price"}, "double, but must hold integers or strings"),
        ({"metadata_cols": ["nope"]}, "no column 'nope'"),
        ({"segments": 0}, "segments must be at least 1"),
    ]:
        with pytest.raises(diskmips.InputError, match=message):
            diskmips.spark.build(df, index_path, **COLUMNS | options)


def test_nothing_to_index_or_to_search(spark, index, index_path):
    empty = frame(spark, QUERIES).limit(0)
    with pytest.raises(diskmips.InputError, match="holds no vectors"):
        diskmips.spark.build(empty, index_path, **COLUMNS)
    assert searched(empty, index, plan="segments") == []
    assert searched(frame(spark, QUERIES), diskmips.build(index_path, ITEMS[:0])) == []


def test_a_limit_on_address_space_is_met_on_the_driver(spark, index, index_path, monkeypatch):
    def limit_to(size):
        settings = {
            "spark.executor.pyspark.memory": f"{4 * size >> 10}k",
            "spark.executor.cores": 4,
        }
        monkeypatch.setattr(session, "setting", lambda df, name: settings.get(name))

    queries, size = frame(spark, QUERIES), index.info()["bytes"]
    limit_to(size // 2)
    diskmips.spark.search(queries, index.path, **COLUMNS)
    with pytest.raises(diskmips.StorageError, match=r"pyspark\.memory .* plan='segments'"):
        diskmips.spark.search(queries, index.path, **COLUMNS, plan="queries")
    with pytest.raises(diskmips.StorageError, match=r"pyspark\.memory .* segments or more"):
        diskmips.spark.build(frame(spark, ITEMS), index_path, **COLUMNS)


def test_a_build_to_s3_and_both_plans_give_the_answers_of_one_machine(spark, index, s3):
    options = {**COLUMNS, "storage_options": s3.options}
    built = diskmips.spark.build(
        frame(spark, ITEMS, IDS, year=YEARS), s3.url, **options, segments=3, sample_queries=QUERIES
    )
    assert len(built) == len(ITEMS) and "not fetched" in repr(built)
    assert not [get for get in s3.take("GET") if "/segments/" in get.key]
    filters = {"where": "year >= 1980", "exact": True}
    expected = rows_of(index.search(QUERIES, **filters).to_arrow())
    for plan in ("segments", "queries"):
        hits = diskmips.spark.search(frame(spark, QUERIES), s3.url, **options, **filters, plan=plan)
        assert rows_of(hits) == expected
        assert s3.options["secret"] not in hits._jdf.queryExecution().toString()
    # Both executors are on one machine, and so share one download.
    fetched = [get.key for get in s3.take("GET") if get.key.endswith("vectors.npy")]
    assert len(fetched) == len(set(fetched)) == 3
    assert rows_of(built.search(QUERIES, **filters).to_arrow()) == expected


def test_a_build_to_s3_that_is_cut_off_loses_nothing(spark, index_path, s3):
    def build(**options):
        items = frame(spark, ITEMS[:200])
        options |= {**COLUMNS, "storage_options": s3.options, "segments": 2}
        return diskmips.spark.build(items, s3.url, **options)

    def is_an_upload(method, key):
        return method == "PUT" and key.endswith("vectors.npy")

    diskmips.build(index_path, ITEMS[:20]).publish(s3.url, storage_options=s3.options)
    with pytest.raises(diskmips.IndexExistsError):
        build()
    s3.refuse(is_an_upload)
    with pytest.raises(PythonException, match=r"Can't write s3://.*vectors\.npy"):
        build(overwrite=True)
    old = diskmips.open(s3.url, storage_options=s3.options)
    assert np.array_equal(old.get(range(20)), ITEMS[:20])
    # Now only the first upload fails, and Spark tries that task again.
    once = threading.Lock()
    s3.refuse(lambda method, key: is_an_upload(method, key) and once.acquire(blocking=False))
    new = build(overwrite=True, grace=0)
    new.verify()
    assert np.array_equal(new.get(range(200)), ITEMS[:200])
    assert len({path.parent for path in s3.folder.glob("segments/*/*")}) == 2


@pytest.mark.skipif(IS_SPARK_3, reason="PySpark 3.5 comes without the Connect server")
def test_spark_connect(spark, s3, index_path):
    expected = diskmips.build(index_path, ITEMS[:300]).search(QUERIES, allow=range(0, 300, 2))
    options = {**COLUMNS, "storage_options": s3.options}
    with connected(spark) as remote:
        items, queries = frame(remote, ITEMS[:300]), frame(remote, QUERIES)
        diskmips.spark.build(items, s3.url, **options, segments=2, sample_queries=queries)
        allow = remote.range(0, 300, 2)
        for plan in ("queries", "segments"):
            hits = diskmips.spark.search(queries, s3.url, **options, allow=allow, plan=plan)
            assert rows_of(hits) == rows_of(expected.to_arrow())


def test_the_example_in_the_docs(spark, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "spark.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert names["spark"] is spark
    hits = pq.read_table(tmp_path / "recommendations").to_pydict()
    seen = set(map(tuple, names["ratings"].select("user", "item").collect()))
    assert len(hits["id"]) == 10 * len({user for user, _ in seen})
    assert seen.isdisjoint(zip(hits["query"], hits["id"], strict=True))
