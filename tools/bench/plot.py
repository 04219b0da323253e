"""The speed picture: a panel a case, a row a data set, a mark a contender."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter
from PIL import Image

# Okabe and Ito's colours, and a marker each, so that they part in grey too.
STYLES = {
    "diskmips": {"color": "#0072b2", "marker": "o", "markersize": 9, "zorder": 3},
    "SymphonyQG": {"color": "#cc79a7", "marker": "D"},
    "LoRANN": {"color": "#e69f00", "marker": "v"},
    "ScaNN": {"color": "#d55e00", "marker": "s"},
    "FAISS IVF": {"color": "#009e73", "marker": "^"},
}
ORDER = list(STYLES)

# For each contender, its queries a second on each set where it reached the recall.
Panel = dict[str, dict[str, float]]


def speeds_by_set(panels: dict[str, Panel], sets: list[str], path: Path) -> None:
    figure = Figure(figsize=(10, 2.4 + 0.55 * len(sets)), layout="constrained")
    cells = figure.subplots(-(-len(panels) // 2), 2, squeeze=False, sharex=True).ravel()
    marks = {}
    for axes, (title, panel) in zip(cells, panels.items(), strict=False):
        for name, speeds in panel.items():
            rows = [sets.index(each) for each in speeds]
            (marks[name],) = axes.plot(list(speeds.values()), rows, ls="", **STYLES[name])
        axes.set(title=title, xscale="log", ylim=(len(sets) - 0.5, -0.5))
        axes.set_yticks(range(len(sets)), sets)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("queries a second on one thread; further right is faster", fontsize="medium")
    names = sorted(marks, key=ORDER.index)
    handles = [marks[name] for name in names]
    figure.legend(handles, names, loc="outside upper center", ncols=len(names), frameon=False)

    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=110)
    # A palette makes the file a third of the size, which matters in a repository.
    Image.open(drawn).convert("RGB").quantize(128).save(path, optimize=True)
