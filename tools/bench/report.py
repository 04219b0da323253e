"""Prints results as Markdown tables as they come, and keeps them as JSON in `.cache/results/`."""

import json
import os
import platform
import re
import shlex
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any

from . import CACHE, ROOT

Row = dict[str, Any]
PACKAGES = ("diskmips", "numpy", "lmdb", "rabitqlib", "lorann", "scann", "faiss-cpu", "lancedb")


class Report:
    """One run of one tool. Its file is named by the time, so a trial never replaces a full run."""

    def __init__(self, tool: str, part: str = "") -> None:
        module = sys.modules["__main__"].__spec__.name.removesuffix(".__main__")
        name = "-".join(filter(None, [tool, part, time.strftime("%Y%m%d-%H%M%S")]))
        self.path = CACHE / "results" / f"{name}.json"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.content: dict[str, Any] = {
            "command": shlex.join(["python", "-m", module, *sys.argv[1:]]),
            "hardware": _hardware(),
            "versions": _versions(),
            "tables": {},
        }
        print("`{command}`\n\n{hardware}. {versions}.".format(**self.content), flush=True)
        note(f"Results go to {self.path.relative_to(ROOT)}")

    def table(self, title: str, rows: list[Row], show: bool = True) -> None:
        if not rows:
            return
        self.content["tables"][title] = rows
        self.path.write_text(json.dumps(self.content, indent=1, default=lambda value: value.item()))
        if show:
            columns = list(dict.fromkeys(column for row in rows for column in row))
            lines = [columns, ["---"] * len(columns)]
            lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
            print(f"\n### {title}\n")
            print("\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3f}" if abs(value) <= 1 else f"{value:#.3g}"


def _hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    features = [flag for flag in ("avx2", "avx512_vnni", "asimddp") if flag in text.split()]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{model[1] if model else platform.machine()} ({', '.join(features)}), "
        f"{os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"
    )


def _versions() -> str:
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        versions += [f"{package} {each.version}" for each in metadata.distributions(name=package)][
            :1
        ]
    if (ROOT / ".git").exists():
        describe = ["git", "describe", "--always", "--dirty"]
        versions.append(f"commit {subprocess.check_output(describe, cwd=ROOT, text=True).strip()}")
    return ", ".join(versions)
