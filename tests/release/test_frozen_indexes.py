"""Indexes that a release stored open, whole, in every later one. tools/freeze.py made these."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from oracle import SCHEMES

import diskmips
from diskmips.kernels import available_kernels
from diskmips.storage.manifest import FORMAT_VERSION

FROZEN = Path(__file__).parents[1] / "frozen"
INDEXES = sorted(FROZEN.glob("format-*/*.dmips"))
every_index = pytest.mark.parametrize("path", INDEXES, ids=lambda p: f"{p.parent.name}/{p.stem}")


def expected_of(path):
    return json.loads(path.with_suffix(".json").read_text())


def check_items(index, expected):
    vectors, rounding = np.array(expected["vectors"], float), 0
    if index.info()["metric"] == "cosine":
        vectors, rounding = vectors / np.linalg.norm(vectors, axis=1, keepdims=True), 1e-3
    np.testing.assert_allclose(index.get(expected["ids"]), vectors, rtol=rounding)
    if expected["metadata"]:
        assert list(map(repr, index.metadata(expected["ids"]))) == expected["metadata"]


def test_every_format_version_is_frozen_under_every_scheme():
    for version in range(1, FORMAT_VERSION + 1):
        paths = FROZEN.glob(f"format-{version}/*.dmips")
        assert {diskmips.open(path).info()["scheme"] for path in paths} >= set(SCHEMES)


@every_index
def test_a_frozen_index_is_whole(path):
    index, expected = diskmips.open(path), expected_of(path)
    index.verify()
    assert len(index) == len(expected["ids"])
    check_items(index, expected)


@every_index
@pytest.mark.parametrize("kernel", available_kernels())
def test_a_frozen_index_gives_its_answers(path, kernel, monkeypatch):
    monkeypatch.setenv("DISKMIPS_KERNEL", kernel)
    index, expected = diskmips.open(path), expected_of(path)
    for search in expected["searches"]:
        scores = np.array(search["scores"])
        hits = index.search(expected["queries"], scores.shape[1], **search["options"])
        # A later release may find better hits for the same effort, but no worse ones.
        assert np.all(hits.scores >= scores - 1e-9)
        if search["options"].keys() & {"exact", "where"}:
            np.testing.assert_allclose(hits.scores, scores)


@every_index
def test_a_frozen_index_takes_writes(path, index_path):
    shutil.copytree(path, index_path)
    index, expected = diskmips.open(index_path), expected_of(path)
    new_id = "new" if index.id_type == "str" else 1 << 60
    query = np.array(expected["queries"][0])
    index.add([1000 * query], ids=[new_id])
    assert index.search(query, 1).ids.tolist() == [new_id]
    index.delete([new_id])
    index.compact()
    assert len(index) == len(expected["ids"])
    check_items(index, expected)


def test_compact_brings_a_segment_up_to_the_current_format(index_path):
    shutil.copytree(FROZEN / "format-1" / "learned.dmips", index_path)
    index, names = diskmips.open(index_path), []
    for _ in range(3):
        names.append(index.info()["segment_details"][0]["name"])
        index.compact()
    assert names[0] != names[1] == names[2] and index.info()["format_version"] == FORMAT_VERSION
