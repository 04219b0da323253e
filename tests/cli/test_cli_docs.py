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
    text += SECTIONS["Conditions"]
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


@pytest.mark.filterwarnings("ignore:.*BLAS")
def test_the_recommender_guide(cli):
    names = {}
    exec("".join(code_blocks("recommender.md", "python")), names)
    for command in commands_in("".join(code_blocks("recommender.md", "sh"))):
        cli(command)

    table = pq.read_table("recommendations.parquet")
    assert table.equals(pq.read_table("from_shell.parquet"))
    scores = true_scores(names["model"].item_factors, names["model"].user_factors)
    scores[names["seen"].nonzero()] = -np.inf
    scores[:, ~names["in_stock"]] = -np.inf
    ids = table["id"].to_numpy().reshape(len(scores), 10)
    found = np.take_along_axis(scores, ids, axis=1)
    assert np.allclose(found.ravel(), table["score"])
    assert np.mean(found >= np.partition(scores, -10)[:, [-10]]) >= 0.94
