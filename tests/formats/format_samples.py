"""One small data set, a writer for each format, and a way to read a source whole."""

import gzip
import json
import struct
from dataclasses import dataclass

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from safetensors.numpy import save_file

from diskmips.formats.id_sources import read_id_lists
from diskmips.formats.options import ReadOptions
from diskmips.formats.sources import open_source
from diskmips.items.ids import as_list
from diskmips.items.packed_lists import PackedLists

VECTORS = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
INT_IDS = [(7919 * row) % 1000 - 20 for row in range(len(VECTORS))]
STR_IDS = ["007", "café", "日本", "=1+1", *(f"item-{row}" for row in range(4, len(VECTORS)))]


@dataclass
class Rows:
    vectors: np.ndarray
    ids: list | None
    metadata: list
    description: str


def read(source, *, options=None, **arguments):
    opened = open_source(source, options=ReadOptions(**options or {}), **arguments)
    batches = list(opened.batches)
    for batch in batches:
        assert batch.vectors.dtype == np.float32
        assert batch.vectors.flags.c_contiguous
        assert batch.vectors.shape[1] == opened.dim
        assert np.isfinite(batch.vectors).all()
    vectors = np.concatenate([b.vectors for b in batches] or [np.empty((0, opened.dim or 0))])
    assert opened.count in (None, len(vectors))
    ids = [id_ for batch in batches if batch.ids is not None for id_ in as_list(batch.ids)]
    metadata = [row for batch in batches for row in batch.metadata or [{}] * len(batch.vectors)]
    return Rows(vectors, ids or None, metadata, opened.description)


def read_lists(source, id_type="int", query_type="int", known=None):
    """A list of the ids for all queries, or a dict of each query's, sorted."""
    lists = read_id_lists(source, id_type, query_type, known and known.__contains__)
    if not isinstance(lists, PackedLists):
        return as_list(lists)
    keys = list(lists.places or range(len(lists)))
    return {key: sorted(ids) for key, ids in zip(keys, lists.lists_of(keys), strict=True) if ids}


def written(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def spell(vector, separator):
    return separator.join(map(str, vector))


def _table(ids, vectors):
    return pa.table({"id": ids, "embedding": list(vectors)})


def _arrow(opener):
    def write(path, ids, vectors):
        table = _table(ids, vectors)
        with opener(str(path), table.schema) as writer:
            writer.write_table(table, max_chunksize=7)

    return write


def _text(line, header=lambda count, dim: ""):
    def write(path, ids, vectors):
        text = header(*vectors.shape) + "".join(map(line, ids, vectors))
        written(path, gzip.compress(text.encode()) if path.suffix == ".gz" else text)

    return write


def _word_binary(row_end):
    def write(path, ids, vectors):
        rows = (f"{i} ".encode() + v.tobytes() + row_end for i, v in zip(ids, vectors, strict=True))
        written(path, b"%d %d\n" % vectors.shape + b"".join(rows))

    return write


def _objects(ids, vectors):
    return [{"id": id_, "vector": v} for id_, v in zip(ids, vectors.tolist(), strict=True)]


def _hdf5(path, ids, vectors):
    with h5py.File(path, "w") as file:
        file["train"], file["test"], file["ids"] = vectors, vectors[:3] + 1, ids
        file["neighbors"] = np.zeros((3, 2), int)


def write_vecs(path, _, vectors):
    written(path, b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in vectors))


def write_bin(path, _, vectors):
    written(path, struct.pack("<II", *vectors.shape) + vectors.tobytes())


_wide_csv = _text(
    lambda id_, v: f"{id_},{spell(v, ',')}\n",
    lambda _, dim: "id," + ",".join(f"d{n}" for n in range(dim)) + "\n",
)
_json_lines = _text(lambda id_, v: json.dumps({"id": id_, "vector": v.tolist()}) + "\n")

WRITERS_WITH_IDS = {
    "a.npz": lambda path, ids, vectors: np.savez(path, ids=ids, vectors=vectors),
    "deflated.npz": lambda path, ids, v: np.savez_compressed(path, x=np.asfortranarray(v), id=ids),
    "a.parquet": lambda path, ids, v: pq.write_table(_table(ids, v), path, row_group_size=16),
    "a.arrow": _arrow(pa.ipc.new_file),
    "a.arrows": _arrow(pa.ipc.new_stream),
    "a.h5": _hdf5,
    "wide.csv": _wide_csv,
    "wide.csv.gz": _wide_csv,
    "cell.csv": _text(lambda id_, v: f'{id_},"[{spell(v, ", ")}]"\n', lambda *_: "id,embedding\n"),
    "cell.tsv": _text(lambda id_, v: f"{id_}\t{spell(v, ' ')}\n", lambda *_: "id\tvector\n"),
    "a.jsonl": _json_lines,
    "a.jsonl.gz": _json_lines,
    "a.json": lambda path, ids, v: written(path, json.dumps(_objects(ids, v), indent=1)),
    "map.json": lambda path, ids, v: written(
        path, json.dumps(dict(zip(ids, v.tolist(), strict=True)))
    ),
    "columns.json": lambda path, ids, v: written(
        path, json.dumps({"ids": ids, "embeddings": v.tolist()})
    ),
    "a.vec": _text(lambda id_, v: f"{id_} {spell(v, ' ')} \n", lambda n, d: f"{n} {d}\n"),
    "a.glove": _text(lambda id_, v: f"{id_} {spell(v, ' ')}\n"),
    "a.bin": _word_binary(b""),
    "newlines.bin": _word_binary(b"\n"),
}
WRITERS_WITHOUT_IDS = {
    "a.npy": lambda path, _, vectors: np.save(path, vectors),
    "fortran.npy": lambda path, _, v: np.save(path, np.asfortranarray(v.astype(">f8"))),
    "a.fvecs": write_vecs,
    "a.fbin": write_bin,
    "a.safetensors": lambda path, _, vectors: save_file({"weight": vectors}, path),
    "savetxt.txt": lambda path, _, vectors: np.savetxt(path, vectors, header="made by hand"),
    "savetxt.csv": lambda path, _, vectors: np.savetxt(path, vectors, delimiter=","),
    "lists.json": lambda path, _, vectors: written(path, json.dumps(vectors.tolist())),
    "lists.jsonl": _text(lambda _, vector: json.dumps(vector.tolist()) + "\n"),
}
WRITERS = WRITERS_WITH_IDS | WRITERS_WITHOUT_IDS


def sample_file(folder, name, ids=STR_IDS, vectors=VECTORS):
    WRITERS[name](folder / name, ids, vectors)
    return folder / name
