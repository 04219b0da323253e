"""Our CSV splitter, JSON scanner, number parser and charset rule beside libraries.

python -m tools.bench.text_libraries
"""

import csv
import io
import json
import struct
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import charset_normalizer
import ijson
import msgspec
import numpy as np

from diskmips.errors import InputError
from diskmips.formats.sources import open_source
from diskmips.formats.streams import open_input
from diskmips.formats.text.decoding import Text
from diskmips.formats.text.vector_text import parse_cells, parse_rows
from diskmips.items.vectors import as_vectors

from . import CACHE
from .formats import DIM, write_text

SIZE, GROUP = 20e6, 2000
WESTERN = ["café", "Müller", "São Paulo", "señor", "£5", "naïve", "Ångström", "crème brûlée"]
OTHERS = {"москва": "cp1251", "東京都": "shift_jis", "Αθήνα": "cp1253", "서울특별시": "cp949"}


def groups(rows: Iterator) -> Iterator[list]:
    return iter(lambda: list(islice(rows, GROUP)), [])


def with_csv_module(path: Path) -> None:
    """The numbers are parsed as ours are, so only the splitting differs."""
    with path.open(newline="") as file:
        for rows in groups(islice(csv.reader(file), 1, None)):
            if len(rows[0]) == 2:
                parse_cells([row[1] for row in rows], DIM, "", str)
            else:
                parse_rows([",".join(row[1:]) for row in rows], DIM, ",", "", str)


def with_ijson(path: Path) -> None:
    with path.open("rb") as file:
        for rows in groups(ijson.items(file, "item", use_float=True)):
            as_vectors([row["embedding"] for row in rows], "")


def with_json_module(path: Path) -> None:
    as_vectors([row["embedding"] for row in json.loads(path.read_bytes())], "")


def with_loadtxt(path: Path) -> None:
    np.loadtxt(io.StringIO(path.read_text()), np.float32)


def with_msgspec(path: Path) -> None:
    decode, pack = msgspec.json.Decoder(list[float]).decode, struct.Struct(f"{DIM}d").pack
    with path.open() as file:
        for rows in groups(file):
            data = b"".join([pack(*decode(f"[{','.join(row.split())}]")) for row in rows])
            as_vectors(np.frombuffer(data).reshape(-1, DIM), "")


def with_ours(path: Path) -> None:
    for _ in open_source(path, id_type="str" if path.suffix == ".csv" else None).batches:
        pass


def speed(read: Callable[[Path], None], path: Path) -> float:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    return path.stat().st_size / 1e6 / np.median(seconds)


def decoded_by_us(path: Path) -> str | None:
    try:
        with open_input(str(path)) as file:
            return Text(file, None).sample
    except InputError:
        return None


def compare_charsets(path: Path) -> None:
    """A file of numbers with one word that is not ASCII, as a table of vectors often is."""
    guessers = {
        "ours": decoded_by_us,
        "charset-normalizer": lambda path: str(charset_normalizer.from_path(path).best()),
    }
    for name, decode in guessers.items():
        outcomes = []
        for word, encoding in (dict.fromkeys(WESTERN, "cp1252") | OTHERS).items():
            text = "id,x,y\n" + "oak,0.5,1.5\n" * 50 + f"{word},0.5,1.5\n"
            path.write_bytes(text.encode(encoding))
            outcomes.append({text: "right", None: "refused"}.get(decode(path), "wrong"))
        print(name, {kind: outcomes.count(kind) for kind in ("right", "refused", "wrong")})


def main() -> None:
    trials = [
        ("wide.csv", with_csv_module),
        ("integer-ids.csv", with_csv_module),
        ("array.json", with_ijson),
        ("array.json", with_json_module),
        ("padded.txt", with_loadtxt),
        ("padded.txt", with_msgspec),
        ("savetxt.txt", with_loadtxt),
        ("savetxt.txt", with_msgspec),
    ]
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        for name, theirs in trials:
            write_text(path := Path(folder, name), SIZE)
            ours, other = speed(with_ours, path), speed(theirs, path)
            print(f"{name:16} ours {ours:4.0f} MB/s, {theirs.__name__:16} {other:4.0f} MB/s")
        compare_charsets(Path(folder, "a.csv"))


if __name__ == "__main__":
    main()
