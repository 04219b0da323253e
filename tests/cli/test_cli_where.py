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
        (["mixed>1", "mixed>a"], 2, "different types"),
        (["yaer>1990"], 1, "Did you mean 'year'"),
        (["year=nan"], 1, "holds numbers"),
        (["live=1"], 1, "true or false"),
        (["day>soon"], 1, "2024-12-31"),
    ],
)
def test_mistakes(cli, index, conditions, code, message):
    assert message in cli(command(index, conditions), code=code).err
