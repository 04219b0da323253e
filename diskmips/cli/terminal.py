"""Everything that the commands print goes through here, so no id or name reaches a terminal raw."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from diskmips.formats.results.display import Grid, printable
from diskmips.remote.urls import without_credentials


def note(message: str, quiet: bool = False) -> None:
    """One line on standard error."""
    if not quiet:
        print(printable(without_credentials(message)), file=sys.stderr, flush=True)


def show(lines: Iterable[str]) -> None:
    encoding = sys.stdout.encoding
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def show_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


def titled_table(title: str, headers: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    return [title, *(f"  {line}" for line in Grid(headers).lines(rows))]


def counted(count: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.95:
            return f"{size:.{unit != 'B':d}f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
