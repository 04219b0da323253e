"""`dtype="int8"`: what is stored, and that scores are exact products with it."""

import numpy as np
import pytest
from oracle import factors, recall

import diskmips

ROWS = np.arange(3000)


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
@pytest.mark.parametrize(("least", "most"), [(0, 255), (-128, 127)])
def test_8_bit_integers_are_kept_exactly(index_path, scheme, least, most):
    items = np.random.default_rng(0).integers(least, most + 1, (3000, 20))
    items[0], items[1], items[2] = least, most, 0
    index = diskmips.build(index_path, items, dtype="int8", scheme=scheme)
    np.testing.assert_array_equal(index.get(ROWS), items)
    queries = factors(100, 20)
    assert recall(index.search(queries, exact=True), items, queries, 10) == 1
    assert recall(index.search(queries), items, queries, 10) >= 0.94


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_floats_get_a_step_each_and_keep_it_through_changes(index_path, scale):
    items, queries = factors(3000, 64) * np.float32(scale), factors(100, 64, seed=1)
    index = diskmips.build(index_path, items[:2500], dtype="int8", memory="16MiB")
    index.add(items[2500:])
    stored = index.get(ROWS)
    assert np.all(np.abs(stored - items) <= np.abs(items).max(axis=1, keepdims=True) / 127)
    assert recall(index.search(queries), stored, queries, 10) >= 0.94
    own = [np.arange(place, 3000, 100) for place in range(100)]
    mask = np.arange(100)[:, None] == ROWS % 100
    assert recall(index.search(queries, allow=own), stored, queries, 10, qualifying=mask) == 1
    index.compact()
    index.verify()
    np.testing.assert_array_equal(diskmips.open(index_path).get(ROWS), stored)
    (vectors,) = index_path.rglob("vectors.npy")
    assert np.load(vectors).nbytes == 3000 * (64 + 4)


def test_the_ends_of_float32_stay_finite(index_path):
    most, least = np.finfo(np.float32).max, np.finfo(np.float32).smallest_subnormal
    items = np.float32([[most, -most], [most, most / 300], [least, 0], [0, 0]])
    stored = diskmips.build(index_path, items, dtype="int8").get(range(4))
    assert np.isfinite(stored).all() and np.all(np.sign(stored[:, 0]) == [1, 1, 1, 0])
    np.testing.assert_allclose(stored[:2, 0], most, rtol=1e-3)
