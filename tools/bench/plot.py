"""The recall-speed picture: a panel a data set, a line a contender."""

import io
import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter
from PIL import Image

# Okabe and Ito's colours, and a marker each, so that the lines part in grey too.
STYLES = {
    "diskmips": {"color": "#0072b2", "marker": "o", "linewidth": 2.4},
    "ScaNN": {"color": "#d55e00", "marker": "s"},
    "FAISS IVF": {"color": "#009e73", "marker": "^"},
    "FAISS HNSW": {"color": "#cc79a7", "marker": "D"},
    "FAISS flat": {"color": "#555555", "linestyle": "--"},
    "NumPy": {"color": "#999999", "linestyle": ":"},
}
ORDER = list(STYLES)
RECALL_TICKS = (0.8, 0.9, 0.95, 0.99)
RECALL_LIMITS = (0.77, 0.993)
COLUMNS = 3

Panel = dict[str, list[tuple[float, float]]]


def recall_against_speed(panels: dict[str, Panel], path: Path) -> None:
    """Draws each contender's (recall, queries a second) points. The last cell is the legend."""
    columns = min(COLUMNS, len(panels) + 1)
    rows = math.ceil((len(panels) + 1) / columns)
    figure = Figure(figsize=(3.5 * columns, 2.9 * rows), layout="constrained")
    cells = figure.subplots(rows, columns, squeeze=False).ravel()
    lines = {}
    for axes, (title, panel) in zip(cells, panels.items(), strict=False):
        for name, points in panel.items():
            if not points:
                continue
            recalls, speeds = zip(*sorted(points), strict=True)
            if "marker" in STYLES[name]:
                (lines[name],) = axes.plot(recalls, speeds, markersize=4.5, **STYLES[name])
            else:
                lines[name] = axes.axhline(speeds[0], **STYLES[name])
        axes.set(title=title, xscale="logit", yscale="log", xlim=RECALL_LIMITS)
        axes.set(xlabel="recall@10", ylabel="queries a second")
        axes.set_xticks(RECALL_TICKS, [f"{tick:.2f}" for tick in RECALL_TICKS])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in cells[len(panels) :]:
        axes.axis("off")
    names = sorted(lines, key=ORDER.index)
    title = "One thread, batches of 1,000\nHigher is better"
    cells[-1].legend(
        [lines[name] for name in names], names, title=title, loc="center", frameon=False
    )

    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=110)
    # A palette makes the file a third of the size, which matters in a repository.
    Image.open(drawn).convert("RGB").quantize(128).save(path, optimize=True)
