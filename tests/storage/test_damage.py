"""Files that are missing, cut short or changed."""

import contextlib
import dataclasses
import os
import re
import shutil

import msgpack
import numpy as np
import pytest
import xxhash
from life.writes import tree
from oracle import factors

import diskmips
from diskmips.storage import checksums
from diskmips.storage.manifest import FORMAT_VERSION, encode_manifest, read_manifest

DIM = 8
QUERIES = factors(3, DIM, seed=1)
# Raise it to search further than a test run has time for.
SCALE = int(os.environ.get("DISKMIPS_FUZZ_SCALE", "1"))


@pytest.fixture(
    scope="module",
    params=[("learned", str), (diskmips.RangeLSH(bits=10, ranges=4, tables=2), int)],
    ids=["learned", "hashed"],
)
def original(request, tmp_path_factory):
    """Every kind of file: buckets, ids, metadata, both forms of deletions, and real queries."""
    scheme, id_type = request.param
    path = tmp_path_factory.mktemp("original") / "items.dmips"
    ids = [id_type(3 * row) for row in range(2_160)]
    rows = [{"year": row % 50, "name": f"n{row % 7}"} for row in range(2_160)]
    vectors = factors(2_160, DIM)
    index = diskmips.build(
        path,
        vectors[:2_100],
        ids=ids[:2_100],
        metadata=rows[:2_100],
        scheme=scheme,
        sample_queries=factors(20, DIM),
    )
    index.add(vectors[2_100:], ids=ids[2_100:], metadata=rows[2_100:])
    index.delete(ids[:9] + ids[-9:])
    return path, ids[10::50]


@pytest.fixture
def path(original, index_path):
    return shutil.copytree(original[0], index_path)


@pytest.fixture
def unchecked_at_open(monkeypatch):
    """Every file is treated as a large one is."""
    monkeypatch.setattr(checksums, "_CHECKED_AT_OPEN", 0)


def files_of(path):
    """In an order that does not depend on the random names."""
    return [path / "manifest.msgpack", *(path / file for file, _ in read_manifest(path).files())]


@contextlib.contextmanager
def replaced(file, data):
    """In a new file, so that no handle's map is cut short."""
    aside = file.rename(file.with_name("aside"))
    if data is not None:
        file.write_bytes(data)
    yield
    aside.replace(file)


def scrambled(data, rng):
    """Different bytes, and as many."""
    changed = np.frombuffer(data, np.uint8).copy()
    start, kind = rng.integers(len(data)), rng.integers(4)
    span = changed[start : start + rng.choice([4, 8, 64, 4096])]
    if kind == 1:
        span[:] = rng.choice([0, 0x7F, 0x80, 0xFF])
    elif kind == 2:
        span[:] = rng.integers(256, size=len(span))
    elif kind == 3:
        changed[rng.integers(len(data), size=30)] = rng.integers(256, size=30)
    if changed.tobytes() == data:
        changed[start] ^= 1 << rng.integers(8)
    return changed.tobytes()


def naming(file):
    return pytest.raises(diskmips.DamagedIndexError, match=re.escape(str(file)))


def test_open_and_verify_name_any_file_that_is_missing_or_of_another_size(path):
    index, files = diskmips.open(path), files_of(path)
    assert len(files) > 25
    for file in files:
        data = file.read_bytes()
        for other in (None, b"", data[:-1], data[: len(data) // 2], data + b"\0"):
            no_index = other is None and file.name == "manifest.msgpack"
            for attempt in (lambda: diskmips.open(path), index.verify):
                expected = pytest.raises(diskmips.IndexNotFoundError, match="no manifest")
                with replaced(file, other), expected if no_index else naming(file):
                    attempt()
    index.verify()


@pytest.mark.parametrize("large", [False, True], ids=["small files", "large files"])
def test_every_random_mutation_is_found_and_its_file_named(path, request, large):
    if large:
        request.getfixturevalue("unchecked_at_open")
    rng, files = np.random.default_rng(large), files_of(path)
    for trial in range(600 * SCALE):
        file = files[trial % len(files)]
        with replaced(file, scrambled(file.read_bytes(), rng)), naming(file):
            diskmips.open(path).verify()


def use_in_every_way(path, ids):
    """The number of uses that were refused. Any error that is not the package's escapes."""
    try:
        index = diskmips.open(path)
    except diskmips.DiskMipsError:
        return 1
    refused = 0
    for use in (
        lambda: index.search(QUERIES, probe=600),
        lambda: index.search(QUERIES, k=1, recall=0.5, exclude=ids[:3]),
        lambda: index.search(QUERIES[0], exact=True, where={"year": {"<": 25}, "name": "n1"}),
        lambda: index.search(QUERIES, probe=10, allow=ids),
        lambda: index.search(QUERIES[0], k=None, min_score=15),
        lambda: index.get(ids),
        lambda: index.metadata(ids),
        index.info,
    ):
        try:
            use()
        except diskmips.DiskMipsError:
            refused += 1
    return refused


@pytest.mark.usefixtures("unchecked_at_open")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damage_that_open_did_not_see_gives_an_answer_or_an_error(path, original):
    rng, files, refused = np.random.default_rng(0), files_of(path)[1:], 0
    assert use_in_every_way(path, original[1]) == 0
    for trial in range(250 * SCALE):
        file = files[trial % len(files)]
        with replaced(file, scrambled(file.read_bytes(), rng)):
            refused += use_in_every_way(path, original[1])
    assert refused


def places_in(value):
    """(container, key) for everything inside; of a list, only the first three entries."""
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else ()
    for key in keys:
        yield value, key
        yield from places_in(value[key])
        if isinstance(key, int) and key >= 2:
            return


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_wrong_manifest_with_a_right_checksum_gives_an_answer_or_an_error(path, original):
    file, rng, refused = path / "manifest.msgpack", np.random.default_rng(0), 0
    fields = msgpack.unpackb(msgpack.unpackb(file.read_bytes())["body"])
    wrong = [None, True, -1, 0, 1, 7, 2**31, 2**64 - 1, 0.5, 1e308, np.nan, "", "..", "x", [], {}]
    for container, key in places_in(fields):
        right = container[key]
        for choice in rng.permutation(len(wrong))[: 3 * SCALE]:
            container[key] = wrong[choice]
            body = msgpack.packb(fields)
            checksum = xxhash.xxh3_64_intdigest(body, seed=FORMAT_VERSION)
            envelope = {"format_version": FORMAT_VERSION, "checksum": checksum, "body": body}
            with replaced(file, msgpack.packb(envelope)):
                refused += use_in_every_way(path, original[1])
        container[key] = right
    assert refused


def test_a_manifest_cannot_name_a_file_outside_its_index(path):
    manifest = read_manifest(path)
    outside = manifest.transform._replace(name=f"../arrays/{manifest.transform.name}")
    file = path / "manifest.msgpack"
    file.write_bytes(encode_manifest(dataclasses.replace(manifest, transform=outside)))
    with naming(file):
        diskmips.open(path)


@pytest.mark.usefixtures("unchecked_at_open")
@pytest.mark.parametrize("name", ["vectors", "deleted"])
def test_a_write_does_not_seal_damage_under_a_new_checksum(path, original, name):
    file = next(file for file in files_of(path) if file.name.startswith(name))
    data = bytearray(file.read_bytes())
    data[-4] ^= 1
    file.write_bytes(data)
    before, index = tree(path), diskmips.open(path)
    with naming(file):
        index.compact() if name == "vectors" else index.delete(original[1])
    assert tree(path) == before


@pytest.mark.usefixtures("unchecked_at_open")
def test_a_merge_notices_a_file_that_was_cut_short_under_its_map(path):
    index = diskmips.open(path)
    file = next(file for file in files_of(path) if file.name == "vectors.npy")
    os.truncate(file, 100)
    with naming(file):
        index.compact()


@pytest.mark.parametrize("newer", [False, True], ids=["damaged", "newer"])
def test_a_manifest_that_cannot_be_read_stops_every_write_but_overwrite(path, newer):
    index, file = diskmips.open(path), path / "manifest.msgpack"
    file.write_bytes(encode_manifest(read_manifest(path), FORMAT_VERSION + 1) if newer else b"?")
    before = tree(path)
    for attempt in (lambda: diskmips.open(path), index.refresh, index.verify, index.compact):
        upgrade = pytest.raises(diskmips.NewerFormatError, match="newer release")
        with upgrade if newer else naming(file):
            attempt()
    with pytest.raises(diskmips.DuplicateIdError):
        diskmips.build(path, np.eye(2), ids=[1, 1], overwrite=True)
    assert tree(path) == before
    diskmips.build(path, np.eye(2), overwrite=True).verify()
    assert len(list((path / "segments").iterdir())) == 1
