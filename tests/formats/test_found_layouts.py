"""Other tools' exports: labels are kept, doubtful guesses are said aloud, and advice works."""

import ast
import json
import re
import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from format_samples import read, read_lists, written

import diskmips
from diskmips import InputError, InputWarning
from diskmips.formats import registry
from diskmips.formats.arrays import matrix_table
from diskmips.formats.text import json_document, json_scan

pytestmark = pytest.mark.filterwarnings("error::diskmips.InputWarning")

NAMES, YEARS = ["oak", "elm", "ash"], [1990, 1991, 1990]
ROWS = [[0.5, -1.5], [2.5, 0.25], [-0.75, 1.5]]
BY_NAME = dict(zip(NAMES, ROWS, strict=True))
DATED = [{"year": year} for year in YEARS]
EACH = list(zip(NAMES, ROWS, DATED, strict=True))
POINTS = [{"id": name, "payload": data, "vector": row} for name, row, data in EACH]
FRAME = pd.DataFrame(ROWS, NAMES, ["d0", "d1"])
DOCUMENTS = {
    "qdrant": ({"result": {"points": POINTS, "next": None}, "time": 0.5}, DATED),
    "qdrant's named vector": (
        {"result": {"points": [p | {"vector": {"text": p["vector"]}} for p in POINTS]}},
        DATED,
    ),
    "pinecone": (
        {"vectors": {n: {"id": n, "values": v, "metadata": m} for n, v, m in EACH}, "usage": {}},
        DATED,
    ),
    "elasticsearch": (
        {"took": 3, "hits": {"hits": [{"_id": n, "_source": m | {"v": v}} for n, v, m in EACH]}},
        DATED,
    ),
    "chroma": (
        {"ids": NAMES, "embeddings": ROWS, "metadatas": DATED, "uris": None, "included": NAMES},
        DATED,
    ),
    "llama": (
        {
            "embedding_dict": BY_NAME,
            "ref_doc_id": {name: name.upper() for name in NAMES},
            "metadata_dict": dict(zip(NAMES, DATED, strict=True)),
        },
        [{"ref_doc_id": name.upper()} | data for name, _, data in EACH],
    ),
    "wrapped map": ({"embeddings": BY_NAME}, None),
    "map among settings": ({"model": "m", "dim": 2, "shape": [3, 2], "items": BY_NAME}, None),
    "deep map": ({"data": {"en": BY_NAME}, "version": 2}, None),
    "map of objects": ({name: {"embedding": row} for name, row in BY_NAME.items()}, None),
    "map of objects, any name": ({n: m | {"v": v} for n, v, m in EACH}, DATED),
    "parallel lists": ({"words": NAMES, "matrix": ROWS, "dim": 2}, None),
    "rows with no names": ([[name, *row] for name, row in BY_NAME.items()], None),
    "pairs": (list(BY_NAME.items()), None),
    **{o: (json.loads(FRAME.to_json(orient=o)), None) for o in ("columns", "index", "split")},
    "a series": (json.loads(pd.Series(BY_NAME).to_json(orient="split")), None),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_rows_are_found_by_their_shape(tmp_path, name):
    document, metadata = DOCUMENTS[name]
    rows = read(written(tmp_path / "a.json", json.dumps(document)))
    assert (rows.ids, rows.vectors.tolist(), rows.metadata) == (NAMES, ROWS, metadata or [{}] * 3)


@pytest.mark.parametrize("shape", ["rows", "columns", "maps"])
def test_a_long_object_is_streamed(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(json_scan, "_LONG_MEMBER", 1 << 16)
    monkeypatch.setattr(json_document, "MAX_LINE_BYTES", 1 << 18)
    vectors = np.random.default_rng(0).normal(size=(1200, 100)).astype(np.float32)
    ids, rows = [f"n{n}" for n in range(len(vectors))], vectors.tolist()
    notes = [id_ * 400 for id_ in ids]
    inner = {
        "rows": {
            "data": [{"id": i, "note": i * 400, "v": v} for i, v in zip(ids, rows, strict=True)]
        },
        "columns": {"embeddings": rows, "ids": ids, "note": notes},
        "maps": {
            "note": dict(zip(ids, notes, strict=True)),
            "embedding": dict(zip(ids, rows, strict=True)),
        },
    }[shape]
    found = read(written(tmp_path / "a.json", json.dumps({"result": inner, "time": 0.5})))
    assert (found.ids, found.vectors.tolist()) == (ids, rows)
    assert [row["note"] for row in found.metadata] == notes


def batch_line(name, *rows):
    body = {"data": [{"embedding": row} for row in rows]}
    return json.dumps({"id": f"req-{name}", "custom_id": name, "response": {"body": body}}) + "\n"


@pytest.mark.parametrize(
    "path", [None, "response.body.data.0.embedding", "response.body.data[0].embedding"]
)
@pytest.mark.parametrize("count", [1, 3])
def test_a_dotted_path_reaches_a_nested_vector(tmp_path, path, count):
    file = written(tmp_path / "a.jsonl", "".join(map(batch_line, NAMES[:count], ROWS)))
    rows = read(file, options={"id_column": "custom_id", "vector_column": path})
    assert (rows.ids, rows.vectors.tolist()) == (NAMES[:count], ROWS[:count])
    assert rows.metadata[0] == {"id": "req-oak"}


def test_a_row_with_several_nested_vectors_is_refused(tmp_path):
    text = batch_line("oak", ROWS[0]) + batch_line("elm", *ROWS)
    with pytest.raises(InputError, match=r"3 values of .* in row 1"):
        read(written(tmp_path / "a.jsonl", text))


def test_a_nested_vector_does_not_displace_a_plain_one():
    assert read([{"v": [0.5], "old": {"embedding": [1.5]}}]).vectors.tolist() == [[0.5]]


def test_dotted_paths_reach_into_structs():
    table = pa.table({"doc": [{"sku": n, "body": {"v": v}} | m for n, v, m in EACH]})
    rows = read(table, options={"id_column": "doc.sku"})
    assert (rows.ids, rows.vectors.tolist()) == (NAMES, ROWS)
    assert rows.metadata == [{"doc": data} for data in DATED]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ('the\t0.5\t1.5\n"\t0.5\t1.5\noak\t0.5\t1.5\n9"\t0.5\t1.5\n', ["the", '"', "oak", '9"']),
        ('the\t0.5\t1.5\n"\t0.5\t1.5\n', ["the", '"']),
        (
            '"Heroes"\t0.5\t1.5\n9"\t0.5\t1.5\n""\t0.5\t1.5\nx\t1\t1\n',
            ['"Heroes"', '9"', '""', "x"],
        ),
        ('"a\tb"\t0.5\t1.5\n"9"""\t0.5\t1.5\n"c\nd"\t0.5\t1.5\n', ["a\tb", '9"', "c\nd"]),
        ("a\t0.5\t1.5\n" * 300 + '"\t0.5\t1.5\n9"\t0.5\t1.5\n', ["a"] * 300 + ['"', '9"']),
    ],
    ids=["two", "one", "pairs", "quoted", "late"],
)
def test_a_quote_in_unquoted_tsv_is_text(tmp_path, text, ids):
    assert read(written(tmp_path / "a.tsv", text)).ids == ids


@pytest.mark.parametrize(
    "text",
    [
        '"V1" "V2"\n"red oak" 0.5 1.5\n"elm" 2.5 3.5\n',
        'id d0 d1\n"red oak" 0.5 1.5\nelm 2.5 3.5\n',
        "red oak\t\\N\t[0.5,1.5]\nelm\t\\N\t[2.5,3.5]\n\\.\n",
    ],
    ids=["R", "pandas", "Postgres"],
)
def test_tables_in_txt_files(tmp_path, text):
    rows = read(written(tmp_path / "a.txt", text))
    assert (rows.ids, rows.vectors.tolist()) == (["red oak", "elm"], [[0.5, 1.5], [2.5, 3.5]])
    assert rows.metadata == [{}, {}]


def test_a_column_that_repeats_is_not_the_id(tmp_path):
    text = 'title,shop_id,v\noak,1,"[1, 2]"\nelm,1,"[3, 4]"\n'
    rows = read(written(tmp_path / "a.csv", text))
    assert (rows.ids, rows.metadata) == (["oak", "elm"], [{"shop_id": 1}] * 2)
    with pytest.warns(InputWarning, match="'shop_id'.*--id-column"):
        assert read(written(tmp_path / "b.csv", text.replace("elm", "oak"))).ids is None


def test_shards_match_by_name_or_are_refused(tmp_path):
    written(tmp_path / "1.csv", "id,x,y\n1,0.5,1.5\n")
    written(tmp_path / "2.csv", "Y,id,X\n-0.5,2,2.25\n")
    assert read(tmp_path).vectors.tolist() == [[0.5, 1.5], [2.25, -0.5]]
    frames = (pd.read_csv(tmp_path / name) for name in ("1.csv", "2.csv"))
    assert read(frames).vectors.tolist() == [[0.5, 1.5], [2.25, -0.5]]
    written(tmp_path / "3.csv", "id,x,z\n3,0.5,1.5\n")
    with pytest.raises(InputError, match=r"3\.csv lacks the columns 'y'"):
        read(tmp_path)


def test_partition_folders_are_columns(tmp_path):
    frame = pd.DataFrame({"id": NAMES, "v": ROWS, "year": YEARS, "lang": ["e/n", "fr", None]})
    pq.write_to_dataset(pa.table(frame), tmp_path / "t", ["year", "lang"])
    expected = [{"year": 1990, "lang": "e/n"}, {"year": 1991, "lang": "fr"}, {"year": 1990}]
    for source in (tmp_path / "t", tmp_path / "t/*/*/*.parquet", [*tmp_path.rglob("*.parquet")]):
        rows = read(source)
        assert dict(zip(rows.ids, rows.metadata, strict=True)) == dict(
            zip(NAMES, expected, strict=True)
        )
    index = diskmips.build(tmp_path / "index", tmp_path / "t")
    assert index.search([1, 1], where={"lang": "fr"}).ids.tolist() == ["elm"]
    pq.write_to_dataset(pa.table({"user": [4, 4, 5], "item": NAMES}), tmp_path / "seen", ["user"])
    assert read_lists(tmp_path / "seen", "str") == {4: ["elm", "oak"], 5: ["ash"]}


def test_a_saved_hugging_face_data_set(tmp_path):
    for name in ("data-0.arrow", "cache-1.arrow"):
        pd.DataFrame({"id": NAMES, "v": ROWS}).to_feather(tmp_path / name)
    written(tmp_path / "state.json", json.dumps({"_data_files": [{"filename": "data-0.arrow"}]}))
    written(tmp_path / "dataset_info.json", "{}")
    assert read(tmp_path).ids == NAMES


@pytest.mark.parametrize(
    ("files", "advice"),
    [
        (["itemFactors/a.parquet", "userFactors/b.parquet", "metadata/part-0"], r"Give (\S+)"),
        (["x/a.parquet", "notes.txt", "schema.yaml"], r"such as '(.*)'"),
    ],
)
def test_advice_on_a_folder_works(tmp_path, files, advice):
    for name in files:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        written(tmp_path / name, "{}")
    FRAME.to_parquet(tmp_path / files[0])
    with pytest.raises(InputError) as refusal:
        read(tmp_path)
    assert read(re.search(advice, str(refusal.value))[1]).ids == NAMES


def advised(message):
    """The options of the first advice, which has to be the same for the shell and for Python."""
    flag, field, value = re.search(
        r"(--[a-z-]+(?: (?:'[^']*'|\S+))?) \(in .*?\((\w+)=(.*?)\)\)", message
    ).groups()
    assert shlex.split(flag)[1:] in ([], [ast.literal_eval(value)])
    return {field: ast.literal_eval(value)}


def table_of(header, *rows):
    return "\n".join(
        [header, *(row.format(*EACH[n][:1], *ROWS[n], n=n + 101) for n in range(3) for row in rows)]
    ).strip()


ADVISED = {
    "years.csv": (table_of("", "{0},1{n},7{n},{1},{2}"), NAMES),
    "count last.csv": (table_of("", "{0},{1},{2},{n}"), NAMES),
    "price.csv": (table_of("id,price,left,right", "{0},9.5,{1},{2}"), NAMES),
    "savetxt.csv": (table_of("", "{n:.18e},{1:.18e},{2:.18e}"), None),
    "savetxt.txt": (table_of("", "{n:.18e} {1:.18e} {2:.18e}"), None),
    "integers.csv": (table_of("", "{n},{1},{2}"), [101, 102, 103]),
    "two vectors.csv": (table_of("id,my a,my b", '{0},"[{1},{2}]",[1]'), NAMES),
    "two families.csv": (table_of("id,a:0,a:1,b0,b1", "{0},{1},{2},1,2"), NAMES),
    "two ids.csv": (table_of("a_id,b_id,x,y", "{0},{n},{1},{2}"), NAMES),
    "index and title.csv": (table_of(",title,0,1", "{n},{0},{1},{2}"), [101, 102, 103]),
    "rows.json": (FRAME.set_axis([0, 1], axis=1).to_json(orient="index"), NAMES),
    "lists.json": (json.dumps(FRAME.to_dict("list")), None),
    "year.txt": (table_of("", "{0} 1{n} {1} {2}"), NAMES),
    "two lists.json": (json.dumps({"train": POINTS, "test": POINTS[:2]}), NAMES),
    "two maps.json": (json.dumps({"en": BY_NAME, "fr": {"if": [1, 2]}, "dim": 2}), NAMES),
    "two nested.jsonl": (
        "\n".join(json.dumps({"id": n, "vector": {"a": v, "b": [1]}}) for n, v, _ in EACH),
        NAMES,
    ),
}


@pytest.mark.parametrize("name", ADVISED)
def test_advice_works_when_it_is_followed(tmp_path, name):
    text, ids = ADVISED[name]
    with pytest.raises((InputError, InputWarning)) as doubt:
        read(written(tmp_path / name, text))
    rows = read(tmp_path / name, options=advised(str(doubt.value)))
    assert (rows.ids, rows.vectors.tolist()) == (ids, ROWS)


def test_ids_that_savetxt_spelled_as_floats(tmp_path):
    path = written(tmp_path / "a.csv", ADVISED["savetxt.csv"][0])
    assert read(path, options={"id_column": "0"}).ids == read(path, dim=2).ids == [101, 102, 103]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            pa.table({"id": NAMES, "year": YEARS, "clip": list(map(bytes, np.float32(ROWS)))}),
            "'clip'.*bytes",
        ),
        (pa.table({"id": NAMES, "year": YEARS}), "no vectors.*--vector-column"),
        ([{"id": 1, "sparse": {"indices": [7], "values": [0.5]}}], "no vectors"),
        ([{"status": "ok", "took": 0.5}], "no vectors.*--vector-column"),
    ],
)
def test_a_lone_number_is_no_vector(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("pandas.csv", ",item_id\n0,12\n1,14\n", [12, 14]),
        ("series.csv", ",0\n0,12\n1,14\n", [12, 14]),
        ("series.json", '{"3": 12, "8": 14}', [12, 14]),
        ("titles.csv", "id,title\n12,Oak\n14,Elm\n", [12, 14]),
        ("titles first.csv", "title,id\nOak,12\nElm,14\n", [12, 14]),
        ("years.csv", "movie,year\n12,1990\n14,1991\n", [12, 14]),
        ("many.csv", "id,shop_id,reason\n12,1,old\n14,1,sold\n", [12, 14]),
        ("tags.jsonl", '{"id": 12, "tags": [1]}\n{"id": 14, "tags": []}\n', [12, 14]),
        ("wrapped.json", '{"blocked": [12, 14], "count": 2}', [12, 14]),
        ("title.csv", "Items to block\nid\n12\n14\n", [12, 14]),
        ("header only.csv", "user_id,item_id\n", []),
        ("points.csv", "user_id,item_id\n0.0,12.0\n", {0: [12]}),
        ("hint.csv", "sep=;\nuser;id\n0;12\n", {0: [12]}),
        ("ratings.csv", "userId,movieId,rating,timestamp\n0,12,4.5,99\n", {0: [12]}),
        ("lists.csv", 'user,seen\n0,"[12, 14]"\n1,[]\n2,[12 14]\n', {0: [12, 14], 2: [12, 14]}),
        ("map.json", '{"1": [12, 14], "0": [], "2": 12}', {1: [12, 14], 2: [12]}),
        ("by row.json", "[[12], [], [12, 14]]", {0: [12], 2: [12, 14]}),
    ],
)
def test_block_lists_and_pairs(tmp_path, name, text, expected):
    assert read_lists(written(tmp_path / name, text)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tree,reason\noak,Too old\nelm,Sold\n", ["oak", "elm"]),
        ("Lamp, blue\n", ["Lamp, blue"]),
        ("[CLS]\n", ["[CLS]"]),
        ("ann,oak\nbo,elm\n", {"ann": ["oak"], "bo": ["elm"]}),
        ("user,name\noak,Ann\n", ["oak"]),
    ],
)
def test_the_index_tells_string_ids_from_other_text(tmp_path, text, expected):
    known = {"oak", "elm", "Lamp, blue", "[CLS]"}
    assert read_lists(written(tmp_path / "a.txt", text), "str", "str", known) == expected


@pytest.mark.parametrize("text", [",12\n0,14\n", "n/a,12\n0,14\n", "user,item_id\n0,\n1,\n"])
def test_a_broken_pair_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="row 0"):
        read_lists(written(tmp_path / "a.csv", text))


@pytest.mark.parametrize("kind", ["str", "category"])
def test_pairs_over_several_row_groups(tmp_path, kind):
    users, items = np.random.default_rng(0).integers(40, size=(2, 300)).astype(str)
    frame = pd.DataFrame({"user": users, "item": items}).astype(kind)[:200]
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=30)
    expected = {user: sorted(own) for user, own in frame.astype(str).groupby("user")["item"]}
    assert read_lists(tmp_path / "a.parquet", "str", "str") == expected
    assert read_lists(tmp_path / "a.parquet", "str") == {int(k): v for k, v in expected.items()}
    frame[["item"]][:1].to_parquet(tmp_path / "b.parquet")
    assert read_lists(tmp_path / "b.parquet", "str") == [items[0]]


def test_a_guess_between_pairs_and_a_list_is_announced(tmp_path):
    with pytest.warns(InputWarning, match="pairs of a query in 'shelf'"):
        assert read_lists(written(tmp_path / "a.csv", "shelf,id\n1,12\n")) == {1: [12]}
    with pytest.warns(InputWarning, match="ids for all queries"):
        assert read_lists(written(tmp_path / "b.csv", "12,Oak\n14,Elm\n")) == [12, 14]


def test_files_of_ids_beside_vectors(tmp_path):
    titles = written(tmp_path / "a.tsv", "Oak\nElm, red\nAsh\n")
    assert read(ROWS, ids=titles).ids == ["Oak", "Elm, red", "Ash"]
    for name, text, words in [
        ("b.tsv", "name\tgenre\noak\ta\nelm\tb\nash\ta\n", "'name', 'genre'"),
        ("c.csv", "title\noak\nelm\nash\n", "'title', is a header"),
    ]:
        with pytest.raises(InputError, match=words) as refusal:
            read(ROWS, ids=written(tmp_path / name, text))
        for options in (advised(str(refusal.value)), {"header": True, "id_column": "0"}):
            assert read(ROWS, ids=tmp_path / name, options=options).ids == NAMES


def test_a_new_format_is_one_row_of_the_table(tmp_path, monkeypatch):
    def read_toy(file, request):
        rows = np.frombuffer(file.stream.read()[4:], np.uint8).reshape(-1, 2)
        return matrix_table(lambda start, stop: rows[start:stop], rows.shape, file.origin, "toy")

    toy = registry.Format("toy", (".toy",), read_toy, (b"TOY!",))
    monkeypatch.setattr(registry, "FORMATS", [*registry.FORMATS, toy])
    for name, options in [("a.toy", None), ("a", None), ("a.csv", diskmips.ReadOptions("toy"))]:
        source = written(tmp_path / name, b"TOY!\1\2\3\4")
        index = diskmips.build(tmp_path / f"{name}.dmips", source, read_options=options)
        assert index.get([0, 1]).tolist() == [[1, 2], [3, 4]]
