"""The help and the docs, held to what the commands do."""

import re

import numpy as np
import pyarrow.parquet as pq
import pytest
from cli_samples import DOCS, code_blocks, commands_in
from oracle import true_scores

from diskmips.cli.app import make_command

PROGRAM = make_command()
PAGE = (DOCS / "cli.md").read_text(encoding="utf-8")
SECTIONS = dict(part.partition("\n")[::2] for part in re.split("^## ", PAGE, flags=re.MULTILINE))


def flags_of(command):
    names = (name for param in command.params for name in [*param.opts, *param.secondary_opts])
    return {name for name in names if name.startswith("-")}


def flags_in(text):
    return set(re.findall(r"`(--?[A-Za-z][\w-]*)", text))


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_every_flag_is_documented_with_its_command(name):
    text = SECTIONS[name] + SECTIONS["All commands"] + SECTIONS["Reading files"]
    text += SECTIONS["Conditions"] + SECTIONS["query"] * (name in ("similar", "explain"))
    assert flags_of(PROGRAM.commands[name]) <= flags_in(text)
    assert f"diskmips {name} " in SECTIONS[name]


def test_the_docs_name_exactly_the_flags_that_exist():
    existing = set().union(*map(flags_of, [PROGRAM, *PROGRAM.commands.values()]))
    assert flags_in(PAGE) == existing | {"--help", "-h"}


@pytest.mark.usefixtures("catalogue")
@pytest.mark.parametrize("name", PROGRAM.commands)
def test_the_examples_in_the_help_run(cli, name):
    examples = commands_in(cli([name, "--help"]).out)
    assert {example[0] for example in examples} == {name}
    for example in examples:
        cli(example)


@pytest.mark.usefixtures("catalogue")
def test_the_examples_in_the_reference_run(cli):
    examples = commands_in("".join(code_blocks("cli.md", "sh")))
    assert {example[0] for example in examples} == set(PROGRAM.commands)
    for example in examples:
        cli(example)


def follow_guide(cli, page):
    """Runs its blocks in order, and returns the names that they define."""
    names, text = {}, (DOCS / page).read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        for command in commands_in(block) if language == "sh" else ():
            cli(command)
    return names


def test_the_text_search_guide(cli):
    names = follow_guide(cli, "text-search.md")
    assert names["index"].ids({"document": "returns"}).tolist() == ["returns/0"]
    rows = pq.read_table("answers.parquet").to_pylist()
    assert {(row["query"], row["tenant"]) for row in rows} == {("q1", "acme"), ("q2", "bolt")}


@pytest.mark.filterwarnings("ignore:.*BLAS")
def test_the_recommender_guide(cli):
    names = follow_guide(cli, "recommender.md")
    table = pq.read_table("recommendations.parquet")
    assert table.equals(pq.read_table("from_shell.parquet"))
    scores = true_scores(names["model"].item_factors, names["model"].user_factors)
    scores[names["seen"].nonzero()] = -np.inf
    scores[:, ~names["in_stock"] | np.array(list(map(bool, names["tags"])))] = -np.inf
    ids = table["id"].to_numpy().reshape(len(scores), 10)
    found = np.take_along_axis(scores, ids, axis=1)
    assert np.allclose(found.ravel(), table["score"])
    # Item i is by artist i % 600, and only an artist's best two may be hits.
    best_of_each = np.sort(scores.reshape(len(scores), -1, 600), axis=1)[:, -2:]
    tenth = np.partition(best_of_each.reshape(len(scores), -1), -10)[:, [-10]]
    assert np.mean(found >= tenth - 1e-9) >= 0.94
    assert names["index"].count("in_stock and artist < 30") == 0
