"""docs/guarantees.md names real tests. Those that have no better home are here."""

import re
from pathlib import Path

import numpy as np
import pytest
from life.writes import no_fsync, tree  # noqa: F401

import diskmips

pytestmark = pytest.mark.usefixtures("no_fsync")
TESTS = Path(__file__).parents[1]


def test_every_guarantee_names_a_test_that_exists():
    page = (TESTS.parent / "docs" / "guarantees.md").read_text()
    code = "".join(path.read_text() for path in TESTS.rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", page))
    assert named and named - set(re.findall(r"def (test_\w+)", code)) == set()
    tables = re.findall(r"\| Guarantee \| Test \|\n.*\n((?:\|.*\n)+)", page)
    assert tables and all("`test_" in row for table in tables for row in table.splitlines())


def test_what_repeating_a_write_does(index_path):
    index = diskmips.build(index_path, np.eye(2))
    for _ in range(2):
        index.upsert([[1, 1]], ids=[7])
        index.delete([0])
        index.add([[2, 2]])
    with pytest.raises(diskmips.DuplicateIdError):
        index.add([[1, 1]], ids=[7])
    assert sorted(index.search([1, 1]).ids) == [1, 7, 8, 9]


def test_a_deleted_items_bytes_go_with_the_next_compaction(index_path):
    def on_disk():
        return any(b"forget me" in data for data in tree(index_path).values() if data)

    index = diskmips.build(index_path, np.eye(2), ids=["forget me", "b"])
    index.delete(["forget me"])
    assert on_disk()
    index.compact()
    assert not on_disk()
