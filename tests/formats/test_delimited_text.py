"""CSV and TSV as people save them, and the choice of columns."""

import datetime as dt
import io
import sys

import numpy as np
import pandas as pd
import pytest
from format_samples import STR_IDS, VECTORS, read, written

from diskmips.errors import InputError

CLEAN = "id,genre,d0,d1\n007,café,0.5,-1.25\n8,jazz,2,0.003\n"
SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'id,genre,d0,d1\n007,café,"0,5","-1,25"\n8,jazz,2,"0,003"\n',
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Export of 2024\n\n" + CLEAN,
    "padded titles": "Items,,,\nRows,2,,\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "letter case": CLEAN.replace("id", "ID").replace("d0", "D0"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "all quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "other numerals": "id,genre,d0,d1\n007,café,.5,−1.25\n8,jazz,+2.,3E-03\n",
    "reordered": 'd1,d0,id,genre\n-1.25,0.5,007,café\n0.003,2,8,"jazz"\n',
    "text last": 'd0,d1,id,genre\n0.5,-1.25,007,café\n2,0.003,8,"jazz"\n',
    "pandas index": ",id,genre,d0,d1\n0,007,café,0.5,-1.25\n1,8,jazz,2,0.003\n",
}


@pytest.fixture
def csv(tmp_path):
    return lambda text, **options: read(written(tmp_path / "a.csv", text), options=options)


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_table(csv, name):
    rows = csv(SPELLINGS[name])
    np.testing.assert_array_equal(rows.vectors, np.float32([[0.5, -1.25], [2, 0.003]]))
    assert rows.ids == ["007", "8"]
    assert rows.metadata == [{"genre": "café"}, {"genre": "jazz"}]


def test_the_description_says_what_was_taken(csv):
    assert csv(CLEAN).description == (
        "CSV; ids from 'id'; vectors from the 2 columns 'd0' to 'd1'; metadata from 'genre'"
    )
    assert "Windows-1252" in csv(SPELLINGS["windows-1252"]).description
    assert "skipped 1 line" in csv(SPELLINGS["title"]).description


def test_another_code_page_needs_its_name(csv):
    data = "id,x\nмосква,0.5\n".encode("cp1251")
    with pytest.raises(InputError, match=r"Line 2 .*--encoding"):
        csv(data)
    assert csv(data, encoding="cp1251").ids == ["москва"]


def test_a_code_page_that_shows_late_is_announced(csv):
    with pytest.warns(UnicodeWarning, match="line 3 is not UTF-8"):
        rows = csv(f"id,x,note\na,0.5,{'n' * (1 << 20)}\ncafé,1.5,\n".encode("cp1252"))
    assert rows.ids == ["a", "café"]


@pytest.mark.parametrize(
    "cell",
    [
        "[0.5,-2]",
        "[ 0.5 -2. ]",
        "[ 5.0e-01\n -2.0e+00]",
        "{0.5,-2}",
        "(0.5, -2)",
        "0.5 -2",
        "0.5,-2",
        "[0,5; -2]",
        "[0,5, -2,0]",
        "[[0.5, -2]]",
        "array([ 0.5, -2. ], dtype=float32)",
        "tensor([ 0.5000, -2.0000])",
        "[np.float32(0.5), np.float32(-2.0)]",
    ],
)
def test_a_vector_in_one_cell(csv, cell):
    assert csv(f'id,v\na,"{cell}"\nb,"{cell}"\n').vectors.tolist() == [[0.5, -2]] * 2


def test_what_pandas_writes(csv):
    assert csv(pd.DataFrame(VECTORS, index=STR_IDS).to_csv()).ids == STR_IDS
    for index in (True, False):
        rows = csv(pd.DataFrame(VECTORS).to_csv(index=index))
        np.testing.assert_array_equal(rows.vectors, VECTORS)
    wrapped = np.random.default_rng(0).normal(size=(3, 100))
    rows = csv(pd.DataFrame({"embedding": list(wrapped)}).to_csv())
    np.testing.assert_allclose(rows.vectors, wrapped, atol=1e-6)


def test_quoted_cells_keep_what_is_in_them(csv):
    rows = csv('id,x\n" a ",0.5\n"b,""c""\n\nd",1.5\n5" disk,2.5\n"Al" Y,3.5\n')
    assert rows.ids == [" a ", 'b,"c"\n\nd', '5" disk', '"Al" Y']


def test_metadata_is_typed_by_column(csv):
    rows = csv(
        "id,v,zip,year,price,new,day,at,land\n"
        "1,[1],123,1990,2,TRUE,2024-02-29,2024-02-29 10:00,NA\n"
        "2,[2],007,NA,2.5,false,,2024-03-01T00:00:01,FR\n"
    )
    at = dt.datetime(2024, 2, 29, 10)
    first = {"zip": "123", "year": 1990, "price": 2.0, "new": True, "day": at.date(), "at": at}
    assert repr(rows.metadata[0]) == repr(first | {"land": "NA"})
    assert rows.metadata[1].keys() == {"zip", "price", "new", "at", "land"}


LATE_TEXT = "id,v,code\n" + "".join(f"{n},[1],{n}\n" for n in range(500)) + "007,[1],x\n"


def test_a_late_row_decides_the_types_of_the_early_ones(tmp_path):
    rows = read(written(tmp_path / "a.csv", LATE_TEXT), batch_bytes=1000)
    assert (rows.ids[7], rows.ids[-1], rows.metadata[7]) == ("7", "007", {"code": "7"})


def test_a_later_shard_decides_the_id_type(tmp_path):
    written(tmp_path / "1.csv", "id,v\n1,[1]\n")
    written(tmp_path / "2.csv", "id,v\nb,[1]\n")
    assert read(tmp_path).ids == ["1", "b"]


def test_a_pipe_whose_ids_change_type_asks_for_the_type(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(LATE_TEXT.encode())))
    with pytest.raises(InputError, match=r"'007' in row 500 .*line 502.*--id-type str"):
        read("-", batch_bytes=1000)


def test_text_ids_follow_the_index(tmp_path):
    path = written(tmp_path / "a.csv", "id,v\n7,[1]\n")
    assert [read(path, id_type=kind).ids for kind in (None, "int", "str")] == [[7], [7], ["7"]]


@pytest.mark.parametrize(
    ("text", "message", "options", "ids", "first_vector"),
    [
        ("5,0.5,1.5\n6,1,2\n", "--id-column 0.*--no-ids", {"id_column": "0"}, [5, 6], [0.5, 1.5]),
        ("5,3,1\n6,1,2\n", "ids or a dimension", {"no_ids": True}, None, [5, 3, 1]),
        ("0,1,2\n0,1,1\n0,2,2\n", "--header", {"header": True}, None, [0, 1, 1]),
        ("id,a,b\n1,[1],[2]\n", "'a', 'b'.*--vector-column", {"vector_column": "B"}, [1], [2]),
        ("id,year,px,py\n1,1990,.5,.5\n", "px:py", {"vector_column": "px:py"}, [1], [0.5, 0.5]),
        ("id,a0,a1,b0,b1\n1,1,2,3,4\n", "'a0:a1', 'b0:b1'", {"vector_column": "b*"}, [1], [3, 4]),
        ("a_id,b_id,v\n1,2,[3]\n", "'a_id', 'b_id'", {"id_column": "b_id"}, [2], [3]),
    ],
)
def test_an_ambiguous_file_names_the_choices(csv, text, message, options, ids, first_vector):
    with pytest.raises(InputError, match=f"(?s)(?=.*ReadOptions).*{message}"):
        csv(text)
    rows = csv(text, **options)
    assert (rows.ids, rows.vectors[0].tolist()) == (ids, first_vector)


def test_the_dimension_of_the_index_settles_the_first_column(tmp_path):
    path = written(tmp_path / "a.csv", "5,3,1\n6,1,2\n")
    assert read(path, dim=2).ids == [5, 6]
    assert read(path, dim=3).ids is None


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("genre,movieId,v\nx,1,[1]\ny,2,[2]\n", [1, 2]),
        ("title,v\nx,[1]\ny,[2]\n", ["x", "y"]),
        ("genre,v\nx,[1]\nx,[2]\n", None),
        ("text,v\nHello,[1]\nGoodbye,[2]\n", None),
        ("a,0.5,1.5\nb,2.5,3.5\n", ["a", "b"]),
        ("a,jazz,live,1,0\ntotal,pop,live,2.5,3.5\n", ["a", "total"]),
        ('"V1","V2"\n"a",0.5,1.5\n"b",2.5,3.5\n', ["a", "b"]),
    ],
)
def test_the_id_column_is_detected(csv, text, ids):
    assert csv(text).ids == ids


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('id,v\na,"[1, 2]"\nb,"[1, ..., 2]"\n', r"row 1 .*line 3.*cut short by '\.\.\.'"),
        ('id,v\na,"[0.1, 0.2, 0..."\n', "cut short"),
        ('id,v\na,"[1, 2]"\nb,"[1, 2"\n', "row 1"),
        ('id,v\na,"[1, 2]"\nb,"[1]"\n', "row 1 .* 1 dimensions"),
        ("id,v\na,[1]\nb,\n", "row 1 .* missing"),
        ("id,v\na,[1]\n,[2]\n", "id in row 1 .* missing"),
        ("id,d0,d1\na,0.5,\nb,1.5,2.5\n", "Dimension 1 in row 0 .* empty"),
        ("id,d0,d1\na,0.5,1_0\nb,1.5,2.5\n", "'1_0'"),
        ("a,0.5,oops\nb,1.5,2.5\nc,1.5,2.5\n", "'oops'"),
        ("a,0.5\nb,1.5,2.5\nc,1.5,2.5\n", "Line 1 .* 2 cells"),
        ("a\nb,1.5,2.5\nc,1.5,2.5\n", "Line 1 .* 1 cells"),
        ("id,d0,d1\n" + "a,0.5,1.5\n" * 300 + "b,c,0.5,1.5\n", "Line 302 .* 4 cells"),
        ("id;d0;d1\na;0,5;1,5\nb;1.234;2,5\n", "thousands"),
        ("a,[0.1,0.2,0.3]\n", "in quotes"),
        ('id,v\na,[1]\n"b,[2]\nc,[3]\n', "line 3 .* never closed"),
        ("id,name\n1,x\n", "no vectors"),
        ("1,2,3\n4.5,5.5,6.5\n", "header or a vector"),
        ("a,,\nb,0.5,1.5\nc,0.5,1.5\n", "row 0"),
        ("a,nan,nan\nb,0.5,1.5\n", "row 0 .* NaN"),
        ("".join(f"{id_},1990,0.5,1.5\n" for id_ in "abcdefgh"), "'2:3', '1:3'"),
        ("id,x,y\na,0.5,1.5\nb,2.5,0.5\nTotal,3,2\n", "total of the others"),
    ],
)
def test_faults_are_named(csv, text, message):
    with pytest.raises(InputError, match=message):
        csv(text)
