"""What needs no cluster: how work is split, and what is said when something is not installed."""

import subprocess
import sys

import pytest
from spark_cluster import require_java

import diskmips
from diskmips.query.request import check_request
from diskmips.spark import plans, session
from diskmips.spark.build_driver import segment_count
from diskmips.storage.manifest import FileRecord, Manifest, SegmentRecord


def manifest_of(*sizes, dim=64, dtype="float32"):
    """Segments of one byte an item."""
    records = [
        SegmentRecord(f"segment-{number}", size, files=[FileRecord("vectors.npy", size, 0)])
        for number, size in enumerate(sizes)
    ]
    return Manifest(dim, "ip", dtype, {}, 0, FileRecord("transform", 0, 0), segments=records)


@pytest.mark.parametrize(
    ("sizes", "plan", "cache", "expected"),
    [
        ([50, 50], "auto", 100, [[50, 50]]),
        ([50, 51], "auto", 100, [[51], [50]]),
        ([50, 51], "queries", 100, [[50, 51]]),
        ([5, 5], "segments", 100, [[5], [5]]),
        ([3, 100, 30, 90, 10], "segments", 100, [[100], [90], [30, 10, 3]]),
        ([500], "auto", 100, [[500]]),
        ([], "segments", 100, [[]]),
    ],
)
def test_split(sizes, plan, cache, expected):
    parts = plans.split(manifest_of(*sizes), plan, cache)
    assert [[record.count for record in part.segments] for part in parts] == expected


def test_a_probe_is_shared_among_the_parts():
    whole = manifest_of(750, 250)
    request = check_request(10, None, 100, False, None, 1)
    parts = plans.split(whole, "segments", 0)
    assert [plans.request_for(part, whole, request).probe for part in parts] == [75, 25]


@pytest.mark.parametrize("text", ["2g", "2G", "2gb", "2GiB", "2048m", "2048", " 2097152k"])
def test_sparks_sizes_are_binary(text):
    assert session.spark_size(text) == 2 << 30


@pytest.mark.parametrize(
    ("items", "dim", "dtype", "expected"),
    [
        (0, 64, "float32", 1),
        (1 << 24, 64, "float32", 1),
        ((1 << 24) + 1, 64, "float32", 2),
        (1 << 25, 64, "float16", 1),
        (1 << 27, 2, "float32", 4),
    ],
)
def test_segments_are_few_and_large(items, dim, dtype, expected):
    assert segment_count(items, manifest_of(dim=dim, dtype=dtype)) == expected


def test_other_tables_are_refused(index_path):
    for function in (diskmips.spark.build, diskmips.spark.search):
        with pytest.raises(diskmips.InputTypeError, match="Expected a Spark DataFrame"):
            function({"id": [1], "v": [[1.0]]}, index_path, vector_col="v", id_col="id")


def test_a_missing_pyspark_names_the_extra():
    code = "import sys; sys.modules['pyspark'] = None; import diskmips.spark"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'diskmips[spark]'" in result.stderr.splitlines()[-1]


def test_a_missing_java_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(pytest.fail.Exception, match="need Java 17"):
        require_java()
