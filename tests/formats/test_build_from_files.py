"""Through the index: every format gives the same answers, and an export builds the same index."""

import datetime as dt

import numpy as np
import pytest
from format_samples import INT_IDS, STR_IDS, VECTORS, WRITERS, WRITERS_WITH_IDS, sample_file

import diskmips

QUERIES = np.random.default_rng(1).normal(size=(4, 5)).astype(np.float32)
SCORES = QUERIES.astype(np.float64) @ VECTORS.T
BEST = np.argsort(-SCORES)[:, :10]
METADATA = [
    {"year": 1990 + row, "day": dt.date(2024, 1, 1 + row % 9), "any": [row, "a", b"\xff"][row % 3]}
    if row % 4
    else {}
    for row in range(len(VECTORS))
]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_exact_answers(tmp_path, name):
    ids = None if name in WRITERS_WITH_IDS else STR_IDS
    with diskmips.build(tmp_path / "index", sample_file(tmp_path, name), ids=ids) as index:
        hits = index.search(QUERIES, k=10, exact=True)
    assert hits.ids.tolist() == np.array(STR_IDS)[BEST].tolist()
    np.testing.assert_allclose(hits.scores, np.take_along_axis(SCORES, BEST, 1), atol=1e-5)


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "jsonl", "csv", "tsv", "npz"])
@pytest.mark.parametrize("ids", [INT_IDS, list(map(str, INT_IDS))], ids=["int", "digits"])
def test_export_then_build_gives_the_same_items(tmp_path, suffix, ids):
    with diskmips.build(tmp_path / "first", VECTORS, ids=ids, metadata=METADATA) as index:
        index.export(tmp_path / f"items.{suffix}")
    with diskmips.build(tmp_path / "second", tmp_path / f"items.{suffix}") as index:
        assert len(index) == len(ids)
        np.testing.assert_array_equal(index.get(ids), VECTORS)
        assert index.metadata(ids) == METADATA
