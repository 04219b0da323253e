"""A small catalogue, in the files that the help and the docs name."""

import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from oracle import factors, true_scores

import diskmips

DOCS = Path(__file__).parents[2] / "docs"

ITEMS = factors(300, dim=4)
QUERIES = factors(12, dim=4, seed=1)
USERS = [f"user{row}" for row in range(len(QUERIES))]
YEARS = 1970 + np.arange(len(ITEMS)) % 50
GENRES = np.array(["jazz", "soul", "rock, indie"])[np.arange(len(ITEMS)) % 3]
RANKED = np.argsort(-true_scores(ITEMS, QUERIES), axis=1)


def write_catalogue():
    """Into the working folder."""
    np.save("items.npy", ITEMS)
    np.save("queries.npy", QUERIES)
    columns = {"vector": ITEMS.tolist(), "year": YEARS, "genre": GENRES}
    table = pa.table({"id": np.arange(len(ITEMS)), **columns})
    pq.write_table(table, "items.parquet")
    pq.write_table(table.slice(0, 2).set_column(0, "id", pa.array([1000, 1001])), "new.parquet")
    pq.write_table(table.slice(0, 2).set_column(0, "id", pa.array([5, 2000])), "changed.parquet")
    rows = zip(USERS, QUERIES.tolist(), strict=True)
    write_lines("users.csv", ["id,vector", *(f'{user},"{vector}"' for user, vector in rows)])
    write_lines("seen.csv", ["query,id", *map("{},{}".format, USERS, RANKED[:, 0])])
    write_lines("names.txt", (f"item {row}" for row in range(len(ITEMS))))
    write_lines("stock.txt", range(100, 200))
    write_lines("prices.csv", ["id,price", "42,9.99", "43,20"])
    write_lines("sold.txt", [20, 21])
    diskmips.build("items.dmips", "items.parquet").close()


def write_lines(path, lines):
    Path(path).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def code_blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands_in(text):
    """The arguments of each line that is a diskmips command."""
    return [shlex.split(line) for line in re.findall(r"^\s*diskmips (.+)", text, re.MULTILINE)]
