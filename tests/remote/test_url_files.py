"""Sources, queries and outputs at URLs."""

import gzip
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from life.writes import no_fsync, state_of, tree  # noqa: F401
from oracle import factors

import diskmips
from diskmips.cli import run
from diskmips.formats.atomic import atomic_output
from diskmips.remote import files
from diskmips.remote.urls import Url

pytestmark = pytest.mark.usefixtures("no_fsync")
VECTORS = factors(40)


def saved(save, value):
    buffer = io.BytesIO()
    save(buffer, value)
    return buffer.getvalue()


def parquet(rows):
    table = pa.table({"id": rows, "vector": list(VECTORS[rows])})
    return saved(lambda file, table: pq.write_table(table, file), table)


def built(s3, index_path, name):
    options = diskmips.ReadOptions(storage_options=s3.options)
    return diskmips.build(index_path, f"{s3.url}/{name}", read_options=options, overwrite=True)


@pytest.mark.parametrize("name", ["a.parquet", "a.arrow", "a.npz", "a.jsonl.gz", "a b.csv"])
def test_an_export_comes_back(s3, tmp_path, name):
    ids, metadata = [f"item-{row}" for row in range(40)], {"row": range(40)}
    index = diskmips.build(tmp_path / "first", VECTORS, ids=ids, metadata=metadata)
    index.export(f"{s3.url}/{name}", storage_options=s3.options)
    assert state_of(built(s3, tmp_path / "second", name)) == state_of(index)


def test_arrays_in_either_order_and_one_that_is_cut_short(s3, index_path):
    for vectors in (VECTORS, np.asfortranarray(VECTORS)):
        s3.put("items.npy", saved(np.save, vectors))
        assert np.array_equal(built(s3, index_path, "items.npy").get(range(40)), VECTORS)
    s3.put("items.npy", saved(np.save, VECTORS)[:-4])
    with pytest.raises(diskmips.InputError, match=f"{s3.url}/items.npy is cut short"):
        built(s3, index_path, "items.npy")


def test_folders_patterns_and_partitions(s3, index_path):
    for name, data in {
        "t/lang=en/part-10.parquet": parquet([2]),
        "t/lang=en/part-2.parquet": parquet([0, 1]),
        "t/lang=fr/part-0.parquet": parquet([3]),
        "t/lang=fr/part-1.parquet": b"",
        "t/_SUCCESS": b"",
        "t/_temporary/part-0.parquet": parquet([0]),
    }.items():
        s3.put(name, data)
    for name in ("t", "t/", "t/*/part-*.parquet"):
        languages = [row["lang"] for row in built(s3, index_path, name).metadata(range(4))]
        assert languages == ["en", "en", "en", "fr"]
    assert len(built(s3, index_path, "t/lang=en/part-?.parquet")) == 2
    for name in ("absent.npy", "t/*.csv"):
        with pytest.raises(diskmips.SourceNotFoundError, match=s3.url):
            built(s3, index_path, name)
    s3.put("t/other.csv", b"1,2")
    with pytest.raises(diskmips.InputError, match="several kinds of file"):
        built(s3, index_path, "t")
    s3.put("t/_delta_log/0.json", b"{}")
    for name in ("", "t", "t/*/*.parquet", "t/lang=en"):
        with pytest.raises(diskmips.InputError, match=f"{s3.url}/t is a Delta table"):
            built(s3, index_path, name)


def test_an_output_appears_whole_or_not_at_all(s3, monkeypatch):
    monkeypatch.setattr(files, "_PART_BYTES", 5 << 20)
    data = np.random.default_rng(0).bytes(6 << 20)
    for url in (Url(f"{s3.url}/out", s3.options), Url(f"memory{s3.url[2:]}/out")):
        with atomic_output(url) as file:
            file.write(data)
        for size in (10, 6 << 20):
            with pytest.raises(KeyboardInterrupt), atomic_output(url) as file:
                file.write(bytes(size))
                raise KeyboardInterrupt
        assert list(files.listing_of(url.parent).files) == ["out"]
        assert files.open_url(url)[0].read() == data


def test_the_commands_take_urls_and_show_no_credentials(s3, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    monkeypatch.chdir(tmp_path)
    s3.put("items.npy", saved(np.save, VECTORS))
    s3.put("seen.txt", b"0\n1\n")
    index, items, seen = (f"{s3.url}/{name}" for name in ("index", "items.npy", "seen.txt"))
    for command in (
        f"build local {items}",
        f"publish local {index}",
        f"query {index} {items} --exclude {seen} -o {s3.url}/hits.jsonl.gz",
        f"get {index} 3 -o {tmp_path.as_uri()}/three.npy",
        f"verify {index}",
        f"info {index}",
    ):
        assert run(command.split()) == 0, command
    lines = gzip.decompress((s3.folder / "hits.jsonl.gz").read_bytes()).splitlines()
    expected = diskmips.open("local").search(VECTORS, exclude=[0, 1]).ids
    assert [json.loads(line)["ids"] for line in lines] == expected.tolist()
    assert np.array_equal(np.load("three.npy"), VECTORS[3:4])
    assert index in capsys.readouterr().out

    signed = f"http://ann:hunter2@{s3.endpoint[7:]}/bucket/x.npy?signature=hunter2"
    for command in (f"build other {signed}", f"export local {signed}", f"compact {signed}"):
        assert run(command.split()) == 1
        message = capsys.readouterr().err
        assert "/bucket/x.npy" in message and "hunter2" not in message
