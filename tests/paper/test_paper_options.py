"""Every option is checked, is kept, and works with updates, filters and the recall knob."""

import numpy as np
import pytest
from oracle import factors, recall

import diskmips
from diskmips import L2ALSH, RangeL2ALSH, RangeLSH, SignALSH, SimpleLSH
from diskmips.schemes import make_scheme
from diskmips.schemes.hashed.scheme import PARTITIONS

VARIANTS = [
    RangeLSH(bits=8),
    RangeLSH(bits=256, ranges=16, partition="uniform", epsilon=0.2),
    RangeLSH(bits=16, ranges=11, partition="geometric", tables=4, probing="once"),
    SimpleLSH(bits=64, tables=2, epsilon=0),
    L2ALSH(bits=256, m=2, U=0.8, r=2.0),
    RangeL2ALSH(bits=64, ranges=16, tables=2),
    SignALSH(bits=24, m=3, U=0.85, tables=3, probing="once"),
]


@pytest.mark.parametrize("scheme", VARIANTS, ids=repr)
def test_an_index_keeps_its_promises_through_changes(index_path, scheme):
    items, queries = factors(3000, dim=12), factors(150, dim=12, seed=1)
    groups = np.arange(3000) % 3
    diskmips.build(index_path, items[:2600], metadata={"group": groups[:2600]}, scheme=scheme)
    index = diskmips.open(index_path)
    assert make_scheme(scheme.name, **index.info()["scheme_options"]) == scheme

    loose, tight = (index.search(queries, recall=target) for target in (0.6, 0.9))
    assert recall(loose, items[:2600], queries, 10) >= 0.57
    assert recall(tight, items[:2600], queries, 10) >= 0.88
    assert loose.probed.mean() < min(tight.probed.mean(), 1300)

    items[2600:] *= 1.3
    index.add(items[2600:], metadata={"group": groups[2600:]})
    items[:30] *= -2
    index.upsert(items[:30], ids=range(30), metadata={"group": groups[:30]})
    live = np.arange(3000) % 20 != 7
    index.delete(np.flatnonzero(~live))
    best = index.search(queries, 5, exact=True).ids
    unseen = np.ones((len(queries), 3000), bool)
    np.put_along_axis(unseen, best, False, axis=1)
    for options, qualifying in [
        ({}, live),
        ({"where": {"group": 1}}, live & (groups == 1)),
        ({"allow": range(500)}, live & (np.arange(3000) < 500)),
        ({"exclude": best.tolist()}, live & unseen),
    ]:
        hits = index.search(queries, **options)
        assert recall(hits, items, queries, 10, qualifying=qualifying) >= 0.93
    assert recall(index.search(queries, probe=3000), items, queries, 10, qualifying=live) == 1

    index.compact()
    index.verify()
    assert recall(index.search(queries), items, queries, 10, qualifying=live) >= 0.93


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("kind", [RangeLSH, RangeL2ALSH])
@pytest.mark.parametrize(
    "scales", [[0], [0, 1], [1e-40, 1, 1e36]], ids=["all zero", "some zero", "extreme"]
)
def test_any_norms_can_be_ranged(index_path, kind, partition, scales):
    items = (factors(90, dim=4) * np.resize(scales, (90, 1))).astype(np.float32)
    queries = np.concatenate([factors(5, dim=4, seed=1), np.zeros((1, 4), np.float32)])
    index = diskmips.build(index_path, items, scheme=kind(partition=partition))
    assert recall(index.search(queries, 3, probe=89), items, queries, 3) > 0.9


def test_ranging_probes_fewer_items_on_a_long_tail(tmp_path):
    items = factors(2000) * np.random.default_rng(0).lognormal(0, 0.5, (2000, 1)).astype("f4")
    queries, found = factors(100, seed=1), {}
    for name in ("simple-lsh", "range-lsh", "l2-alsh", "range-l2-alsh"):
        index = diskmips.build(tmp_path / name, items, scheme=name)
        found[name] = recall(index.search(queries, probe=200), items, queries, 10)
    assert found["range-lsh"] > found["simple-lsh"] + 0.1
    assert found["range-l2-alsh"] > found["l2-alsh"] + 0.1


def test_the_range_number_is_part_of_the_code_length():
    shapes = [(s.ranges, s.hashes) for s in (RangeLSH(bits=bits) for bits in (16, 32, 64))]
    assert shapes == [(32, 11), (64, 26), (128, 57)]
    assert [RangeLSH(ranges=ranges).hashes for ranges in (1, 2, 5)] == [32, 31, 29]


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("range-lsh", {"bits": 7}, "bits must be"),
        ("range-lsh", {"bits": 257}, "bits must be"),
        ("range-lsh", {"bits": 32.0}, "bits must be"),
        ("range-lsh", {"ranges": 0}, "ranges must be"),
        ("range-lsh", {"bits": 8, "ranges": 129}, "more bits or fewer ranges"),
        ("range-lsh", {"partition": "even"}, "percentile, uniform, geometric"),
        ("range-lsh", {"epsilon": 1}, "epsilon must be"),
        ("simple-lsh", {"tables": True}, "tables must be"),
        ("simple-lsh", {"probing": "twice"}, "ranked, once"),
        ("simple-lsh", {"ranges": 4}, "no option ranges"),
        ("l2-alsh", {"U": 1}, "U must be"),
        ("l2-alsh", {"r": float("nan")}, "r must be"),
        ("sign-alsh", {"m": 0}, "m must be"),
        ("learned", {"bits": 32}, "takes none"),
        ("lsh", {}, "Unknown scheme"),
    ],
)
def test_a_bad_option_is_named(name, options, words):
    with pytest.raises(diskmips.InputError, match=words):
        make_scheme(name, **options)
