import json
import re
import warnings
from pathlib import Path

import pytest
from cli_samples import ITEMS, write_lines

import diskmips
from diskmips import kernels

pytestmark = pytest.mark.usefixtures("catalogue")

HOSTILE = "[red]\x1b[2J\x9b\u202e\r\n=1"
CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("qeury", "No such command"),
        ("build new.dmips", "Missing argument"),
        ("build new.dmips items.npy --scheme hnsw", "range-lsh"),
        ("build new.dmips items.npy --bits 16", "learned has no option bits"),
        ("build new.dmips items.npy --metric l2", "cosine"),
        ("build new.dmips items.npy --memory lots", "512MiB"),
        ("build new.dmips items.npy --lock-timeout nan", "0 or more"),
        ("build new.dmips items.npy --no-ids --id-column 0", "not both"),
        ("build new.dmips - --ids -", "Only one input"),
        ("query items.dmips", "one of QUERIES"),
        ("query items.dmips queries.npy --id 1", "one of QUERIES"),
        ("query items.dmips queries.npy -k 0", "at least 1"),
        ("query items.dmips queries.npy -k 1.5", "valid integer"),
        ("query items.dmips queries.npy -k", "requires an argument"),
        ("query items.dmips queries.npy --recall 95", "such as 0.95"),
        ("query items.dmips queries.npy --exact --probe 5", "at most"),
        ("query items.dmips queries.npy --format xml", "Unknown format"),
        ("query items.dmips queries.npy -o hits.xlsx", "--format"),
        ("query items.dmips --vector 1,x,3,4", "'x', not a number"),
        ("query items.dmips --vector ''", "--vector"),
        ("delete items.dmips", "one or more ids"),
        ("delete items.dmips 1 --quite", "--quiet"),
        ("get items.dmips 1 --format csv", "table, jsonl"),
        ("compact items.dmips --threads 0", "at least 1"),
        ("evaluate items.dmips queries.npy --plot a.doc", ".png"),
        ("compare items.npy queries.npy --bits 4", "8 to 256"),
    ],
)
def test_wrong_usage_exits_with_2(cli, command, message):
    before = set(Path().iterdir())
    outcome = cli(command, code=2)
    error, advice = outcome.err.splitlines()
    assert message in error and "--help" in advice
    assert outcome.out == "" and set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("info absent.dmips", "absent.dmips"),
        ("build new.dmips absent.npy", "absent.npy does not exist"),
        ("build items.dmips items.npy -q", "overwrite"),
        ("build . items.npy --overwrite -q", "index"),
        ("build s3://bucket/x items.npy -q", "URL"),
        ("build new.dmips items.parquet --vector-column nope", "no column 'nope'"),
        ("query items.dmips --vector 1,2", "dimension"),
        ("query items.dmips --id 99999", "99999 is not in"),
        ("query items.dmips queries.npy --allow absent.txt", "absent.txt"),
        ("query items.dmips queries.npy -o absent/hits.csv", "Can't write absent/hits.csv"),
        ("get items.dmips -1", "-1 is not in"),
        ("export items.dmips copy.xlsx", ".parquet"),
    ],
)
def test_a_failure_is_one_line_and_exits_with_1(cli, command, message):
    outcome = cli(command, code=1)
    (error,) = outcome.err.splitlines()
    assert error.startswith("Error: ") and message in error
    assert outcome.out == ""


def test_no_command_shows_the_help(cli):
    assert "Commands:" in cli("", code=2).err


def test_advice_names_the_flag_and_not_python(cli):
    write_lines("unclear.csv", ["1,0.5,0.25", "2,0.75,0.5", "3,0.1,0.2"])
    error = cli("build new.dmips unclear.csv", code=1).err
    assert "--id-column" in error and "Python" not in error


def test_hostile_text_never_reaches_the_terminal(cli):
    rows = [{"id": HOSTILE + end, "vector": [1, 2], HOSTILE: HOSTILE} for end in ("", "b")]
    write_lines(f"{HOSTILE}.jsonl", map(json.dumps, rows))
    outcomes = [
        cli(["build", HOSTILE, f"{HOSTILE}.jsonl"]),
        cli(["info", HOSTILE]),
        cli(["info", HOSTILE, "--json"]),
        cli(["get", HOSTILE, HOSTILE]),
        cli(["get", HOSTILE, HOSTILE, "--format", "table"]),
        cli(["query", HOSTILE, "--id", HOSTILE, "--metadata"]),
        cli(["query", HOSTILE, "--id", HOSTILE, "--metadata", "--format", "table"]),
        cli(["query", HOSTILE, "--id", HOSTILE, "--where", "a=1"], code=1),
        cli(["add", HOSTILE, f"{HOSTILE}.jsonl"], code=1),
        cli(["info", HOSTILE, HOSTILE], code=2),
    ]
    for outcome in outcomes:
        printed = outcome.out + outcome.err
        assert "[red]" in printed and not CONTROL.search(printed)
    assert outcomes[5].ids == [[HOSTILE + "b"]]


def test_a_second_writer_is_refused_after_the_timeout(cli):
    refusals = []

    def batches():
        for _ in range(4):
            yield ITEMS
        refusals.append(cli("delete items.dmips 1 --lock-timeout 0", code=1).err)

    diskmips.open("items.dmips").add(batches())
    assert "writ" in refusals[0]
    assert 1 in diskmips.open("items.dmips")


def test_the_slow_path_is_one_plain_line(cli, monkeypatch):
    monkeypatch.setattr(kernels, "native_kernels", list)
    monkeypatch.delenv("DISKMIPS_KERNEL", raising=False)
    kernels._warn_of_slow_path.cache_clear()
    with warnings.catch_warnings(action="default"):
        outcome = cli("info items.dmips")
    (line,) = outcome.err.splitlines()
    assert line.startswith("Warning: diskmips was installed without its C extension")
    assert "numpy (the slow path)" in outcome.out
