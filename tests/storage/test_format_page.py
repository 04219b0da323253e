"""Reads an index as docs/format.md describes it, with none of the package's own code."""

import re
import struct
from pathlib import Path

import lmdb
import msgpack
import numpy as np
import pytest
import xxhash
from oracle import factors

import diskmips

PAGE = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")
COUNT, DIM, WIDTH = 3_000, 20, 24
VECTORS = factors(COUNT, DIM)


class Plain:
    """The one segment of an index."""

    def __init__(self, root):
        envelope = msgpack.unpackb((root / "manifest.msgpack").read_bytes())
        assert envelope["format_version"] == 2
        assert envelope["checksum"] == xxhash.xxh3_64_intdigest(envelope["body"], seed=2)
        self.manifest = msgpack.unpackb(envelope["body"])
        (self.record,) = self.manifest["segments"]
        self.folder = root / "segments" / self.record["name"]
        self.transform = np.load(root / "arrays" / self.manifest["transform"][0])
        self.largest_norms = np.array([largest for _, _, largest in self.record["ranges"]])

    def __getitem__(self, name):
        return np.load(self.folder / f"{name}.npy")

    def buckets(self, name=b"buckets"):
        options = {"subdir": False, "readonly": True, "lock": False, "lib_version": 0}
        with lmdb.open(str(self.folder / "buckets.lmdb"), max_dbs=1, **options) as environment:
            database = environment.open_db(name, create=False)
            with environment.begin(database) as transaction:
                return dict(transaction.cursor())

    def blobs(self, name):
        ends = self[f"{name}_ends"].astype(int)
        return [piece.tobytes() for piece in np.split(self[f"{name}_bytes"], ends[1:-1])]


def norms_of(vectors):
    return np.linalg.norm(vectors.astype(np.float64), axis=1)


def codes_of(scheme, shares, projections):
    squared = np.square(shares).sum(axis=1, keepdims=True)
    if "U" in scheme:
        powers = (scheme["U"] ** 2 * squared) ** (2 ** np.arange(scheme["m"]))
        points = np.hstack([scheme["U"] * shares, powers if "r" in scheme else 0.5 - powers])
    else:
        points = np.hstack([shares, np.sqrt(np.maximum(1 - squared, 0))])
    projected = points @ projections[:, :-1].T
    if "r" not in scheme:
        return np.packbits(projected >= 0, axis=1)
    hashes = (np.floor((projected + projections[:, -1]) / scheme["r"]) % 16).astype(np.uint8)
    bits = np.unpackbits(hashes[..., None], axis=2)[..., 4:]
    return np.packbits(bits.reshape(len(points), -1), axis=1)


@pytest.mark.parametrize(
    "scheme",
    [
        "range-lsh",
        diskmips.RangeLSH(bits=8, ranges=7, tables=2),
        "simple-lsh",
        "sign-alsh",
        diskmips.RangeL2ALSH(bits=8, ranges=7),
    ],
    ids=["range-lsh", "two tables", "simple-lsh", "sign-alsh", "range-l2-alsh"],
)
def test_every_item_is_in_the_bucket_that_its_norm_and_hash_call_for(index_path, scheme):
    diskmips.build(index_path, VECTORS, scheme=scheme)
    plain = Plain(index_path)
    scheme, rows = plain.manifest["scheme"], plain["rows"]
    assert np.array_equal(plain["vectors"][rows], VECTORS)

    norms, range_count = norms_of(VECTORS), scheme.get("ranges", 1)
    ranked = np.argsort(-(norms / norms.max()).astype(np.float32), kind="stable")
    ranges = np.argsort(ranked) * range_count // COUNT
    assert np.allclose(plain.largest_norms, [norms[ranges == j].max() for j in range(range_count)])
    assert plain.transform.shape[1] == scheme["bits"] - np.ceil(np.log2(range_count))

    entries = []
    for table, projections in enumerate(plain.transform):
        buckets = plain.buckets(b"buckets-%d" % table if table else b"buckets")
        codes = codes_of(scheme, VECTORS / plain.largest_norms[ranges, None], projections)
        expected = {}
        for ordinal in plain["ordinals"]:
            key = struct.pack(">I", ranges[ordinal]) + codes[ordinal].tobytes()
            expected[key] = expected.get(key, b"") + struct.pack("<I", rows[ordinal])
        assert buckets == expected
        assert table or list(buckets) == list(expected)
        entries += buckets.items()

    data = (plain.folder / "buckets.lmdb").read_bytes()
    listed = zip(plain["directory"].tolist(), plain["codes"], entries, strict=True)
    for (offset, count, _), words, (key, value) in listed:
        assert data[offset : offset + 4 * count] == value
        assert words.tobytes() == key[4:].ljust(words.nbytes, b"\0")


def rotated(vectors, signs):
    hadamard = np.ones((1, 1))
    while 2 * len(hadamard) <= signs.shape[1]:
        hadamard = np.block([[hadamard, hadamard], [hadamard, -hadamard]]) / np.sqrt(2)
    size = len(hadamard)
    y = np.pad(vectors, [(0, 0), (0, signs.shape[1] - vectors.shape[1])]) * signs[0]
    y[:, :size] = y[:, :size] @ hadamard
    y *= signs[1]
    y[:, -size:] = y[:, -size:] @ hadamard
    a, b = np.split(y, 2, axis=1)
    y = np.hstack([a + b, a - b]) / np.sqrt(2) * signs[2]
    y[:, :size] = y[:, :size] @ hadamard
    return y


def decoded(blocks):
    """The residuals of all the slots."""
    blocks = np.frombuffer(blocks, np.uint8).reshape(-1, 8 * WIDTH + 64)
    packed = blocks[:, :-64].reshape(-1, WIDTH // 8, 16, 4).transpose(0, 2, 1, 3)
    levels = np.concatenate([packed & 15, packed >> 4], axis=3).reshape(-1, WIDTH)
    return blocks[:, -64:].copy().view("<f4").reshape(-1, 1) * (levels - 7.5)


def test_an_outlined_bucket_has_signs_guests_and_sketches():
    plain = Plain(Path(__file__).parents[1] / "frozen" / "format-2" / "outlined.dmips")
    data, width = (plain.folder / "buckets.lmdb").read_bytes(), 8
    items = rotated(plain["vectors"] * plain.record["scale"] - plain["centre"], plain.transform)
    levels = plain["centroids"].transpose(0, 2, 1, 3).reshape(-1, width) - 64.0
    (centre,) = rotated(plain["centre"][None], plain.transform)
    for bucket, (offset, count, first) in enumerate(plain["directory"].tolist()):
        guests = int(plain["guests"][bucket])
        entries = count + guests
        sizes = -(-entries // 16) * (2 * width + 64), 4 * guests, entries * (width // 2 + 4), 64
        parts = np.split(np.frombuffer(data, np.uint8, offset=offset), np.cumsum(sizes))
        blocks, sketches = parts[0].reshape(-1, 2 * width + 64), parts[2].reshape(entries, -1)
        codes = np.hstack([sketches[:, :4] & 15, sketches[:, :4] >> 4])
        factors = sketches[:, 4:].copy().view("<f4")
        rows = [*range(first, first + count), *parts[1].view("<u4")]
        residuals = items[rows] - levels[bucket] * plain["statistics"][0, bucket]
        assert np.linalg.norm(factors * (codes - 7.5) - residuals) <= 0.2 * np.linalg.norm(
            residuals
        )
        signs = np.unpackbits(blocks[:, :16].reshape(-1, 1), axis=1, bitorder="little")
        halves = (blocks[:, 16:].copy().view("<u2").astype("<u4") << 16).view("<f4")
        widened, leans = halves[:, :16].ravel()[:entries], halves[:, 16:].ravel()[:entries]
        assert np.array_equal(signs[:entries], codes >> 3) and not parts[3].any()
        assert np.allclose(widened, 3.7 * factors.ravel(), rtol=0.01)
        axis = levels[bucket] * plain["statistics"][0, bucket] + centre
        assert np.isclose(plain["axes"][bucket], np.linalg.norm(axis), rtol=1e-5)
        excesses = factors * (3.7 * (2.0 * signs[:entries] - 1) - (codes - 7.5))
        assert np.allclose(leans, excesses @ axis / np.linalg.norm(axis), rtol=0.01, atol=1e-6)
    assert plain["guests"].sum() > 100


@pytest.mark.parametrize("count", [500, COUNT], ids=["one bucket", "many"])
def test_every_item_is_in_its_norms_range_with_a_sketch_close_to_it(index_path, count):
    diskmips.build(index_path, VECTORS[:count])
    plain = Plain(index_path)
    vectors, buckets = plain["vectors"], plain.buckets()
    assert np.array_equal(vectors, VECTORS[plain["ordinals"]])
    assert (len(buckets) == 1) == (count == 500)
    assert list(buckets) == [
        struct.pack(">II", number, code)
        for number, (_, bucket_count, _) in enumerate(plain.record["ranges"])
        for code in range(bucket_count)
    ]
    norms = norms_of(vectors)
    assert np.allclose(plain["norm_bounds"], [norms[at:].max() for at in range(0, count, 256)])

    items = rotated(vectors * plain.record["scale"] - plain["centre"], plain.transform)
    levels = plain["centroids"].transpose(0, 2, 1, 3).reshape(-1, WIDTH) - 64.0
    steps, spreads, _ = plain["statistics"]
    data, next_row = (plain.folder / "buckets.lmdb").read_bytes(), 0
    for bucket, (key, value) in enumerate(buckets.items()):
        offset, size, first_row = plain["directory"][bucket].tolist()
        assert first_row == next_row
        next_row += size
        (number,) = struct.unpack(">I", key[:4])
        floor = plain.largest_norms[number + 1 :].max(initial=-1)
        assert floor < norms[first_row:next_row].min()
        assert norms[first_row:next_row].max() <= plain.largest_norms[number] * (1 + 1e-12)

        blocks = data[offset : offset + -(-size // 16) * (8 * WIDTH + 64)]
        assert value == bytes(48 if len(blocks) > 2_048 else 0) + blocks
        residuals = items[first_row:next_row] - levels[bucket] * steps[bucket]
        assert np.all(norms_of(decoded(blocks)[:size] - residuals) < 0.4 * norms_of(residuals))
        spread = np.sqrt(np.square(residuals).sum() / size / DIM)
        assert spreads[bucket] == pytest.approx(spread, rel=1e-3)
    assert next_row == count


def integer_hash(number):
    mixed = number * 0x9E3779B97F4A7C15 % 2**64
    return (mixed ^ mixed >> 32) * 0x9E3779B97F4A7C15 % 2**64


@pytest.mark.parametrize(("id_type", "deleted"), [(int, 3), (str, 4)])
def test_ids_metadata_deletions_and_checksums(index_path, id_type, deleted):
    ids = [id_type(7 * row - 50) for row in range(100)]
    rows = [{"year": row, "tag": "jazz"} if row % 2 else {} for row in range(100)]
    diskmips.build(index_path, VECTORS[:100], ids=ids, metadata=rows).delete(ids[:deleted])
    plain = Plain(index_path)
    record = plain.record

    if id_type is int:
        assert plain["ids"].tolist() == ids
        hashes = map(integer_hash, ids)
    else:
        assert [blob.decode() for blob in plain.blobs("ids")] == ids
        hashes = map(xxhash.xxh3_64_intdigest, plain.blobs("ids"))
    keys = [hashed >> 7 << 7 | ordinal for ordinal, hashed in enumerate(hashes)]
    assert plain["id_lookup"].tolist() == sorted(keys)

    assert [msgpack.unpackb(blob) if blob else {} for blob in plain.blobs("metadata")] == rows
    cells = dict(zip(record["columns"], plain["columns"].tolist(), strict=True))
    assert cells["year"][:2] == [(0, 0), (1, 1)]
    assert (cells["tag"][1][0], cells["tag"][1][1] % 2**64) == (
        4,
        xxhash.xxh3_64_intdigest(b"jazz"),
    )

    marks = np.load(plain.folder / record["deletions"][0])
    if 32 * deleted >= 100:
        marks = np.flatnonzero(np.unpackbits(marks, bitorder="little"))
    assert marks.tolist() == sorted(plain["rows"][:deleted])

    for name, size, checksum in [*record["files"], record["deletions"]]:
        data = (plain.folder / name).read_bytes()
        assert (len(data), xxhash.xxh3_64_intdigest(data)) == (size, checksum)


def test_fields_and_updates(index_path):
    rows = [{"tags": [5, 6]}, {"info": {"year": 7}, "price": 1}, {"tags": [8]}]
    index = diskmips.build(index_path, VECTORS[:3], metadata=rows)
    index.update([2, 1], [{"stock": 4}, {"price": None}])
    plain = Plain(index_path)
    assert msgpack.unpackb(plain["metadata_fields"].tobytes()) == {
        "tags": [["", True, 3, ["number"]]],
        "info": [[".year", False, 1, ["number"]]],
    }
    assert plain["metadata_owners"].tolist() == [0, 0, 2, 1]
    assert plain["metadata_values"].tolist() == [5, 6, 8, 7]

    ((name, items, columns, _),) = plain.record["updates"]
    assert (items, plain[f"metadata-{name}_ordinals"].tolist()) == (2, [1, 2])
    changes = list(map(msgpack.unpackb, plain.blobs(f"metadata-{name}")))
    assert changes == [{"price": None}, {"stock": 4}]
    cells = dict(zip(columns, plain[f"columns-{name}"].tolist(), strict=True))
    assert cells == {"price": [(8, 0), (0, 0)], "stock": [(0, 0), (1, 4)]}


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
def test_the_page_names_every_file_and_field_and_its_example_runs(
    index_path, scheme, monkeypatch, capsys
):
    diskmips.build(
        index_path, np.eye(3), ids=list("abc"), metadata={"x": [1, 2, [3]]}, scheme=scheme
    )
    plain = Plain(index_path)
    for name in [*plain.manifest, *plain.record, *(file.name for file in plain.folder.iterdir())]:
        assert f"`{name}`" in PAGE
    monkeypatch.chdir(index_path.parent)
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert sum(int(line.split()[-1]) for line in capsys.readouterr().out.splitlines()) == 3
