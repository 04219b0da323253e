import datetime as dt

import numpy as np
import pytest

import diskmips

ROWS = [
    {"year": 1989, "genre": "jazz", "live": True, "day": dt.date(2024, 1, 1), "mixed": 7},
    {"year": 1990, "genre": "rock, indie", "live": False, "day": dt.date(2024, 6, 1), "mixed": "7"},
    {"year": 2000.5, "genre": "1990", "made in": "fr", "a>b": 1, "mixed": True},
    {"genre": "", "big": 2**53 + 1, "mixed": 1},
    {"genre": "rock and roll", "big": 2**53},
]
ROWS[0] |= {"tags": ["live", "mono"]}
ROWS[1] |= {"tags": ["mono"], "info": {"year": 1970}}


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / "items.dmips"
    diskmips.build(path, -np.arange(len(ROWS))[:, None], metadata=ROWS).close()
    return str(path)


def command(index, conditions):
    return ["query", index, "--vector", "1", *(f"--where={text}" for text in conditions)]


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        (["year>=1990"], [1, 2]),
        ([" year > 1.99e3 "], [2]),
        (["year==1989"], [0]),
        (["year!=1989"], [1, 2]),
        (["year>1989", "year<=1990"], [1]),
        (["year>1900", "year>1990", "year>1950"], [2]),
        (["year<3000", "year<1990"], [0]),
        (["genre=1990"], [2]),
        (["genre<>jazz"], [1, 2, 3, 4]),
        (["genre='=x'"], []),
        (["year='1989'"], [0]),
        (["tags contains live"], [0]),
        (["tags contains any live,mono"], [0, 1]),
        (["tags contains all live,mono"], [0]),
        (["info.year<1980"], [1]),
        (["genre=rock, indie"], [1]),
        (["genre=rock and roll"], [4]),
        (["genre=''"], [3]),
        (['genre in "rock, indie", jazz'], [0, 1]),
        (["genre NOT IN ['jazz', '']"], [1, 2, 4]),
        (["genre!=jazz", "genre!=1990"], [1, 3, 4]),
        (["genre in(jazz,1990)", "genre=1990"], [2]),
        (["genre=jazz", "genre=1990"], []),
        (["live=True"], [0]),
        (["day<2024-06-01"], [0]),
        (["day>2023-01-01", "day>2024-01-01T03:00+02:00"], [1]),
        (["year is missing"], [3, 4]),
        (["year is not missing", "year!=1990"], [0, 2]),
        (["mixed=7"], [0]),
        (["mixed='7'"], [1]),
        (["mixed in 1,true", "mixed=true"], [2]),
        (["made in=fr"], [2]),
        (["made in in fr,de"], [2]),
        (["a>b>0"], [2]),
        ([f"big={2**53 + 1}"], [3]),
    ],
)
def test_conditions(cli, index, conditions, expected):
    assert cli(command(index, conditions)).ids == [expected]


@pytest.mark.parametrize(
    ("conditions", "code", "message"),
    [
        (["year"], 2, "in quotes"),
        (["genre>="], 2, "Can't read"),
        (["genre=jazz and year>1990"], 2, "several conditions"),
        (["genre=jazz,year=1990"], 2, "several conditions"),
        (["genre is jazz"], 2, "only 'missing'"),
        (["year=>1990"], 2, "no operator that is known"),
        (["genre!==rock"], 2, "no operator that is known"),
        (["genre=<rock"], 2, "no operator that is known"),
        (["genre~=rock"], 2, "no operator that is known"),
        (["genre = = rock"], 2, "no operator that is known"),
        (["genre=jazz or not (year>1990)"], 2, "--filter"),
        (["genre>1990"], 0, "compared with it as text"),
        (["yaer>1990"], 1, "Did you mean 'year'"),
        (["year=nan"], 1, "holds numbers"),
        (["live=1"], 1, "true or false"),
        (["day>soon"], 1, "2024-12-31"),
    ],
)
def test_mistakes(cli, index, conditions, code, message):
    assert message in cli(command(index, conditions), code=code).err


def test_filter_goes_with_where_and_is_judged_before_the_index(cli, index):
    both = ["--filter", "live or not (tags contains 'mono')", "--where", "year<2000"]
    assert cli(["query", index, "--vector", "1", *both]).ids == [[0]]
    assert "year >>>=> 1" in cli(["count", "nowhere", "--filter", "year => 1"], code=2).err


def test_count_ids_and_delete(cli):
    names = ["7", "a\nb", " c", "d"]
    diskmips.build("own.dmips", np.eye(4), ids=names, metadata={"stock": [0, 0, 0, 5]})
    assert cli("count own.dmips --where stock=0").out == "3\n"
    assert cli("ids own.dmips --where stock=5 --format text").out == "d\n"
    listed = cli("ids own.dmips --filter 'stock < 1'").out.encode()
    assert [row["id"] for row in cli("get own.dmips --ids -", stdin=listed).rows] == names[:3]
    for wrong in ("--filter ''", "--where ''", "d --where stock=0", ""):
        cli(f"delete own.dmips {wrong}", code=2)
    assert "Deleted 3 items" in cli("delete own.dmips --where stock=0").err
    assert cli("count own.dmips").out == "1\n"


def test_match_group_by_and_allow_pairs(cli, tmp_path):
    metadata = {"zip": ["00501", "00501", "10001", "10001"], "shop": [1, 2, 1, 1]}
    diskmips.build("own.dmips", [[4, 0], [3, 0], [2, 0], [1, 0]], metadata=metadata)
    (tmp_path / "q.csv").write_text("id,zip,x,y,shop\nann,10001,1,0,1\nbob,00501,1,0,2\n")
    (tmp_path / "one.csv").write_text("id,zip,x,y\nann,10001,1,0\n")
    (tmp_path / "pairs.csv").write_text("query,id\nann,3\nann,0\n")
    assert cli("query own.dmips q.csv --match zip --match shop").ids == [[2, 3], [1]]
    assert cli("query own.dmips one.csv --match zip --allow pairs.csv").ids == [[3]]
    assert "shop" in cli("query own.dmips one.csv --match shop", code=1).err
    assert cli("query own.dmips --vector 1,0 --group-by shop --group-size 2").ids == [[0, 1, 2]]
    assert cli("similar own.dmips --match zip").ids == [[1], [0], [3], [2]]
    assert cli("query own.dmips --id 3 --match shop").ids == [[0, 2]]
    cli("query own.dmips --vector 1,0 --match zip", code=2)
    cli("query own.dmips --vector 1,0 --group-size 2", code=2)
