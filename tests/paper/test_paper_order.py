"""A real index probes whole buckets, in descending order of ŝ as the paper defines it."""

import numpy as np
import pytest
from oracle import factors
from paper_model import probing_steps, ranges_of, rank_items

import diskmips
from diskmips import L2ALSH, RangeL2ALSH, RangeLSH, SignALSH, SimpleLSH
from diskmips.schemes.hashed.scheme import PARTITIONS

ITEMS, QUERIES = factors(180, dim=5), factors(2, dim=5, seed=1)
SCHEMES = [
    *(kind() for kind in (RangeLSH, SimpleLSH, L2ALSH, RangeL2ALSH, SignALSH)),
    *(RangeLSH(bits=bits, ranges=4) for bits in (8, 11, 66, 67, 130, 256)),
    *(RangeL2ALSH(bits=bits, ranges=3) for bits in (8, 19, 256)),
    *(RangeLSH(bits=12, ranges=7, partition=partition) for partition in PARTITIONS),
    RangeLSH(bits=16, ranges=1000),
    RangeLSH(bits=12, ranges=8, epsilon=0),
    RangeLSH(bits=12, ranges=8, tables=4),
    RangeL2ALSH(bits=12, ranges=5, epsilon=0.1, tables=3, m=2, U=0.7, r=1.5, partition="uniform"),
    SignALSH(bits=8, tables=2, m=3, U=0.85),
]


def check_order(index, scheme, segments, query, live=None):
    estimates, buckets, _ = rank_items(index.path, scheme, segments, query)
    waiting = set(range(len(estimates)) if live is None else live)
    steps = probing_steps(index, query)
    for step in steps:
        assert estimates[step] == pytest.approx(estimates[list(waiting)].max(), rel=1e-6)
        assert any(
            step == sorted(i for i in waiting if buckets[i][table] == bucket)
            for table, bucket in enumerate(buckets[step[0]])
        )
        waiting -= set(step)
    assert len(steps) >= 10
    assert np.ptp(estimates[list(waiting)]) < 1e-9


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_every_bucket_comes_in_s_hat_order(index_path, scheme):
    index = diskmips.build(index_path, ITEMS, scheme=scheme)
    for query in QUERIES:
        check_order(index, scheme, [ITEMS], query)


@pytest.mark.parametrize(
    "scheme",
    [SimpleLSH(bits=12), L2ALSH(tables=2), SignALSH(), RangeLSH(bits=12, ranges=6, tables=3)],
    ids=repr,
)
def test_segments_merge_by_s_hat(index_path, scheme):
    segments = [ITEMS[:120], 2 * ITEMS[120:160], ITEMS[160:] / 2]
    index = diskmips.build(index_path, segments[0], scheme=scheme)
    for segment in segments[1:]:
        index.add(segment)
    index.delete(range(0, 180, 7))
    assert index.info()["segments"] == 3
    check_order(index, scheme, segments, QUERIES[0], [i for i in range(180) if i % 7])


def test_float16_items_are_hashed_as_stored(index_path):
    scheme = RangeLSH(bits=16, ranges=4)
    index = diskmips.build(index_path, ITEMS, scheme=scheme, dtype="float16")
    check_order(index, scheme, [ITEMS.astype(np.float16).astype(float)], QUERIES[0])


@pytest.mark.parametrize("kind", [RangeLSH, RangeL2ALSH])
def test_single_probe_reads_the_own_bucket_of_each_range_and_table(index_path, kind):
    scheme = kind(bits=9, ranges=4, tables=5, probing="once")
    index = diskmips.build(index_path, ITEMS, scheme=scheme)
    for query in QUERIES:
        estimates, _, collides = rank_items(index_path, scheme, [ITEMS], query)
        first, *later = probing_steps(index, query)
        assert first == np.flatnonzero(collides).tolist()
        assert np.all(np.diff([estimates[step[0]] for step in later]) < 1e-9)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_ranges_hold_the_items_that_the_partition_gives_them(index_path, partition):
    scheme = RangeLSH(ranges=7, partition=partition)
    (segment,) = diskmips.build(index_path, ITEMS, scheme=scheme).info()["segment_details"]
    norms = np.linalg.norm(ITEMS.astype(float), axis=1)
    numbers = ranges_of(scheme, norms)
    assert [found["range"] for found in segment["ranges"]] == np.unique(numbers).tolist()
    for found in segment["ranges"]:
        own = norms[numbers == found["range"]]
        assert (found["items"], found["largest_norm"]) == (len(own), pytest.approx(own.max()))


@pytest.mark.parametrize("memory", ["1GiB", "64KiB"])
def test_percentile_ranges_split_equal_norms(index_path, memory):
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2003, 4))
    index = diskmips.build(index_path, signs, scheme=RangeLSH(ranges=8), memory=memory)
    sizes = [found["items"] for found in index.info()["segment_details"][0]["ranges"]]
    assert sorted(sizes) == [250] * 5 + [251] * 3


@pytest.mark.parametrize(
    "scheme",
    [
        SimpleLSH(bits=8),
        RangeLSH(bits=100, ranges=9, tables=2),
        RangeL2ALSH(bits=12, ranges=5, partition="geometric", tables=2),
    ],
    ids=repr,
)
def test_a_build_that_spills_probes_the_same_items(tmp_path, scheme):
    # Repeated rows make buckets that span the pieces of a spilled sort.
    items = np.concatenate([factors(1400), np.repeat(factors(2), 300, axis=0)])
    roomy = diskmips.build(tmp_path / "roomy", items, scheme=scheme)
    tight = diskmips.build(tmp_path / "tight", items, scheme=scheme, memory="64KiB")
    queries = np.concatenate([factors(5, seed=1), items[-1:]])
    for k in (1, 30, 400, 1500):
        expected, found = (index.search(queries, k, probe=1) for index in (roomy, tight))
        assert np.array_equal(found.probed, expected.probed)
        assert np.array_equal(found.ids, expected.ids)
