"""A scheme is one class: nothing else has to know of it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from oracle import factors, recall

import diskmips
from diskmips.schemes import SCHEMES
from diskmips.schemes.hashed.scheme import RangedScheme
from diskmips.schemes.scheme import Rule


@pytest.fixture
def toy():
    @dataclass(frozen=True, kw_only=True)
    class Pessimist(RangedScheme):
        """Hashes directions alone, and trusts only a share of each range's largest norm."""

        name = "pessimist"
        share: float = 0.5
        rules: ClassVar = RangedScheme.rules | {"share": Rule(float, lambda x: x > 0, "positive")}

        def transform_items(self, vectors, largest_norms):
            return self.transform_queries(vectors)

        def estimates_by_matches(self):
            return self.share * np.linspace(0, 1, self.hashes + 1)

    yield Pessimist
    del SCHEMES["pessimist"]


def test_a_new_class_is_built_opened_searched_and_explained(toy, index_path):
    items, queries = factors(6000), factors(100, seed=1)
    diskmips.build(index_path, items, scheme=toy(share=0.25)).close()
    index = diskmips.open(index_path)
    assert (index.info()["scheme"], index.info()["scheme_options"]["share"]) == ("pessimist", 0.25)
    hits = index.search(queries, recall=0.9)
    assert recall(hits, items, queries, 10) >= 0.89 and hits.probed.mean() < len(items) / 2
    best = index.explain(queries[0], probe=50).buckets[0].estimate / np.linalg.norm(queries[0])
    assert 0 < best <= 0.25 * np.linalg.norm(items, axis=1).max()


def test_it_has_a_name_and_checked_options(toy, index_path):
    assert diskmips.build(index_path, [[1, 2]], scheme="pessimist").info()["scheme"] == "pessimist"
    with pytest.raises(diskmips.InputError, match="share must be positive"):
        toy(share=0)
