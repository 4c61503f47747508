"""What all of a report's plots share: their style, their layout and their output as SVG."""

import io
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sledge.replay.recording.run_folder import Run

WIDTH = 10
_STYLE: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "sledge",
    "text.parse_math": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's style while drawing, and ignore the user's matplotlibrc."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def titled(title: str, runs: Iterable[Run]) -> str:
    """A plot's title, with what stood in for hardware, since a plot may leave its report."""
    manifests = [run.manifest for run in runs]
    if any(each.simulated for each in manifests):
        return f"{title} (simulated on mock hardware)"
    if any(each.virtual_radios for each in manifests):
        return f"{title} (with virtual radios, not USRPs)"
    return title


def new_grid(
    title: str,
    cells: int,
    columns: int,
    row: float,
    left: float = 0.55,
    right: float = 0,
    below: float = 0,
    keys: Collection[str] = (),
) -> tuple[Figure, list[Axes]]:
    """Make a grid of axes, placed by hand because matplotlib's own layouts are slow.

    Sizes are in inches. `below` is room between rows, for grids in which each has its own x axis.
    `keys` are the legend's labels, if they may need several lines.
    """
    legend = 0.2 * max(1, math.ceil(len(keys) / _legend_columns(keys)))
    height = 0.4 + (row + below) * math.ceil(cells / columns) - below + 0.6 + legend
    figure = Figure((WIDTH, height))
    figure.text(0.005, 1 - 0.25 / height, title, size=12, weight="bold")
    column = (WIDTH - 0.2) / columns
    size = (column - left - right) / WIDTH, (row - 0.35) / height
    corners = (
        (
            (index % columns * column + left) / WIDTH,
            1 - (0.4 + row + (row + below) * (index // columns)) / height,
        )
        for index in range(cells)
    )
    return figure, [figure.add_axes((*corner, *size)) for corner in corners]


def _legend_columns(keys: Collection[str]) -> int:
    """As many as fit the page side by side."""
    width = 0.6 + 0.075 * max(map(len, keys), default=0)
    return max(1, min(len(keys), 7, int(WIDTH / width)))


def as_svg(figure: Figure, keys: Mapping[str, Artist]) -> str:
    if keys:
        figure.legend(keys.values(), keys, loc="lower center", ncols=_legend_columns(keys))
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]
