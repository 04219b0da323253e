"""The build adds outlines and guests where they pay, and every promise holds with them."""

import numpy as np
import pytest
from oracle import factors, recall

import diskmips

COUNT, DIM = 12_000, 384


def texts(count, seed):
    """Sums of a few words: equal norms and weak clusters."""
    words = np.random.default_rng(0).standard_normal((200, DIM))
    vectors = words[np.random.default_rng(seed).integers(len(words), size=(count, 8))].sum(axis=1)
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


ITEMS, QUERIES = texts(COUNT, 2), texts(300, 3)


def details(index):
    return index.info()["segment_details"][0]


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    metadata = {"shop": np.arange(COUNT) % 10}
    return diskmips.build(
        tmp_path_factory.mktemp("outlined") / "texts.dmips", ITEMS, metadata=metadata
    )


def test_weak_clusters_get_outlines_and_guests_within_the_size_limit(index):
    assert details(index)["outlines"] and details(index)["guests"] > COUNT // 3
    assert index.info()["bytes"] - index.info()["bytes_by_part"]["metadata"] <= 1.5 * ITEMS.nbytes


def test_small_vectors_leave_no_room_for_guests(index_path):
    own = details(diskmips.build(index_path, ITEMS, dtype="int8"))
    assert own["outlines"] and not own["guests"]


def test_strong_clusters_need_neither(index_path):
    own = details(diskmips.build(index_path, factors(6000, DIM)))
    assert not own["outlines"] and not own["guests"]


@pytest.mark.parametrize("k", [1, 10, 100])
@pytest.mark.parametrize("shops", [10, 3])
def test_the_recall_holds(index, k, shops):
    mask, where = np.arange(COUNT) % 10 < shops, f"shop < {shops}"
    alone = [index.search(query, k, where=where) for query in QUERIES]
    allowance = 0.02 if k == 1 else 0
    assert (
        recall(index.search(QUERIES, k, where=where), ITEMS, QUERIES, k, qualifying=mask)
        >= 0.94 - allowance
    )
    assert recall(alone, ITEMS, QUERIES, k, qualifying=mask) >= 0.93 - allowance


@pytest.mark.parametrize(("memory", "has_guests"), [("8MiB", True), ("4MiB", False)])
def test_guests_need_vectors_of_at_most_thrice_the_memory(index_path, memory, has_guests):
    index = diskmips.build(index_path, ITEMS, memory=memory)
    assert details(index)["outlines"] and bool(details(index)["guests"]) == has_guests
    assert recall(index.search(QUERIES), ITEMS, QUERIES, 10) >= 0.94


def test_explain_places_a_hit_in_the_first_bucket_that_holds_it(index):
    for query in QUERIES[:10]:
        explanation = index.explain(query, probe=1000)
        assert all(hit.position <= explanation.buckets_read for hit in explanation.hits)
