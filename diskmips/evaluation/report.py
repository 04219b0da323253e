"""What the results of `evaluate` and `compare` have in common: tables, text, JSON and a plot."""

from __future__ import annotations

import abc
import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from diskmips.errors import InputError, import_extra
from diskmips.formats.atomic import atomic_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Section(NamedTuple):
    title: str
    headers: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.headers, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]

        def aligned(cells: list[str]) -> str:
            rest = map(str.rjust, cells[1:], widths[1:])
            return "  ".join([cells[0].ljust(widths[0]), *rest]).rstrip()

        return "\n".join([self.title, *map(aligned, lines)])


def new_figure(width: float, height: float) -> Any:
    """Made without pyplot, so it needs no display and leaves the caller's figures alone."""
    module = import_extra("matplotlib.figure", "plot", "Drawing a plot")
    return module.Figure(figsize=(width, height), layout="constrained")


def plot_format(path: str | os.PathLike[str]) -> str:
    """The format that the extension names; PNG without one. Call it early to fail before work."""
    name = Path(path).suffix[1:].lower() or "png"
    known = new_figure(1, 1).canvas.get_supported_filetypes()
    if name not in known:
        raise InputError(f"Can't draw {path}: give the file an extension such as .png or .svg.")
    return name


@dataclasses.dataclass(frozen=True)
class Report(abc.ABC):
    @abc.abstractmethod
    def tables(self) -> list[Section]:
        """Each is (title, headers, rows of strings)."""

    @abc.abstractmethod
    def figure(self) -> Figure:
        """The plot, as a matplotlib Figure."""

    def to_dict(self) -> dict[str, Any]:
        """Plain values only, so that it can be written as JSON."""
        return dataclasses.asdict(self)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Write the plot to a file, whose extension gives the format."""
        name, figure = plot_format(path), self.figure()
        with atomic_output(path) as file:
            figure.savefig(file, format=name, dpi=120)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.tables()))


def queries_used(used: int, given: int) -> str:
    noun = "query" if given == 1 else "queries"
    return f"{used:,} {noun}" if used == given else f"a sample of {used:,} of {given:,} {noun}"
