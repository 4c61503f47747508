"""Drawing a run, as SVG."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from sledge.replay.charts import Chart, Panel
from sledge.replay.run import Entry, Recorded, Run, Series
from sledge.services import SERVICES

Floats = NDArray[np.float64]

_WIDTH = 10
_RATE_SECONDS = 3
"""ffmpeg reports twice a second, so a rate over one second would jump by half."""
# Paul Tol's muted scheme, which the colour-blind can tell apart.
_COLOURS = (
    *("#88CCEE", "#DDCC77", "#44AA99", "#CC6677", "#332288"),
    *("#999933", "#AA4499", "#117733", "#882255"),
)
_SOLE = "#77AADD"
_LINES: tuple[Mapping[str, Any], ...] = (
    {"color": "#B2182B", "linestyle": "--", "linewidth": 1.2},
    {"color": "black", "linewidth": 0.8},
)
_WAITING: Mapping[str, Any] = {"facecolor": "white", "edgecolor": "#AAAAAA", "hatch": "///"}
_OUT: Mapping[str, Any] = {"facecolor": "#444444"}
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
    """Draw within this. It sets aside the user's own matplotlibrc."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def admissions(run: Run, end: float) -> str:
    """A bar for each slice and failed node, cut wherever what it has changes."""
    names = dict.fromkeys(name for entry in run.timeline for name in entry.slices)
    failed = dict.fromkeys(node for entry in run.timeline for node in entry.out_of_service)
    lanes = [(name, [_holding(entry, name) for entry in run.timeline]) for name in names]
    for node in failed:
        states = [
            ("out of service", "") if node in e.out_of_service else None for e in run.timeline
        ]
        lanes.append((f"node {node}", states))

    figure = _figure(run, "Admission", 1.3 + 0.27 * len(lanes))
    axes = figure.subplots()
    looks = {name: {"facecolor": _colour(name, [*SERVICES])} for name in SERVICES}
    styles: dict[str, Mapping[str, Any]] = looks | {"waiting": _WAITING, "out of service": _OUT}
    starts, seen = [*(entry.at for entry in run.timeline), end], set()
    for row, (_, states) in enumerate(lanes):
        for state, indices in groupby(range(len(states)), states.__getitem__):
            first, *rest = indices
            start, stop = starts[first], starts[first + len(rest) + 1]
            if state:
                kind, text = state
                seen.add(kind)
                style = {"edgecolor": "white", **styles.get(kind, {})}
                axes.barh(row, stop - start, 0.8, start, linewidth=0.8, **style)
                if len(text) < 130 * (stop - start) / end:
                    axes.text((start + stop) / 2, row, text, ha="center", va="center", size=8)
    axes.set_yticks(range(len(lanes)), [name for name, _ in lanes])
    axes.set(xlim=(0, end), ylim=(max(len(lanes), 1) - 0.4, -0.6), xlabel="seconds")
    keys = [Patch(label=kind, **style) for kind, style in styles.items() if kind in seen]
    figure.legend(handles=keys, loc="outside lower center", ncols=max(len(keys), 1))
    return _svg(figure)


def _holding(entry: Entry, name: str) -> tuple[str, str] | None:
    if not (held := entry.slices.get(name)):
        return None
    return (held["service"], entry.allocation(name)) if held["admitted"] else ("waiting", "")


def chart(run: Run, end: float, shown: Chart, subjects: Sequence[str], recorded: Recorded) -> str:
    cells = [(subject, panel) for subject in subjects for panel in shown.panels]
    columns = len(shown.panels) if len(shown.panels) > 1 else min(len(cells), 3)
    rows = math.ceil(len(cells) / columns)
    figure = _figure(run, shown.title, 1.1 + rows * (1.1 if rows > 3 else 1.6))
    share: Literal["col", "all"] = "col" if len(shown.panels) > 1 else "all"
    grid = figure.subplots(rows, columns, sharex=True, sharey=share, squeeze=False)
    keys: dict[str, Any] = {}
    # Where all subjects' colours fit one legend, each means one thing throughout the chart.
    stacked = [key for panel in shown.panels for key in _stack_keys(panel, recorded)]
    palette = [*SERVICES] if {*stacked} <= {*SERVICES} else stacked
    for axes, (subject, panel) in zip(grid.flat, cells, strict=False):
        axes.set_title(f"{subject}: {panel.title}")
        where = {shown.each: subject, **panel.where}
        if len(palette) > len(_COLOURS):
            _draw(axes, panel, where, recorded, _stack_keys(panel, recorded, **where))
            _legend_beside(axes)
        else:
            _draw(axes, panel, where, recorded, palette)
            handles, labels = axes.get_legend_handles_labels()
            keys |= dict(zip(labels, handles, strict=True))
    for axes in grid.flat:
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.set(xlim=(0, end), ylim=(0, None))
    for axes in grid.flat[len(cells) :]:
        axes.remove()
    for axes in grid.flat[max(len(cells) - columns, 0) : len(cells)]:
        axes.set_xlabel("seconds")
        axes.tick_params(labelbottom=True)
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))
    return _svg(figure)


def _stack_keys(panel: Panel, recorded: Recorded, **where: str) -> list[str]:
    by = panel.stack_by
    return (
        sorted({each.labels[by] for each in recorded.select(panel.metric, **where)}) if by else []
    )


def _legend_beside(axes: Axes) -> None:
    if count := len(axes.get_legend_handles_labels()[1]):
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
        axes.legend(reverse=True, fontsize=8, ncols=math.ceil(count / 5), **place)


def _draw(
    axes: Axes, panel: Panel, where: Mapping[str, str], recorded: Recorded, palette: Sequence[str]
) -> None:
    times = np.array(recorded.times)
    layers: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(len(times)))
    for each in recorded.select(panel.metric, **where):
        key = each.labels[panel.stack_by] if panel.stack_by else ""
        layers[key] += np.nan_to_num(_values(panel.metric, each, times)) * panel.scale
    floor = np.zeros(len(times))
    for key, layer in sorted(layers.items()):
        colour = _colour(key, palette) if key else _SOLE
        step: Literal["pre", "post"] = "post" if panel.held else "pre"
        axes.fill_between(times, floor, floor + layer, step=step, fc=colour, label=key)
        floor = floor + layer
    for (label, metric), style in zip(panel.lines.items(), _LINES, strict=False):
        total = recorded.total(metric, **where)
        line = np.array([total.get(at, np.nan) for at in recorded.times]) * panel.scale
        axes.step(times, line, where="post", label=label, **style)


def _values(metric: str, series: Series, times: Floats) -> Floats:
    values = np.array([series.values.get(at, np.nan) for at in times])
    if not metric.endswith("_total"):
        return values
    rates, first = np.full(len(times), np.nan), 0
    for now in range(1, len(times)):
        if not values[now] >= values[now - 1]:  # the counter is absent, new or restarted
            first = now
            continue
        while times[now] - times[first + 1] >= _RATE_SECONDS:
            first += 1
        rates[now] = (values[now] - values[first]) / (times[now] - times[first])
    return rates


def _colour(key: str, palette: Sequence[str]) -> str:
    return _COLOURS[palette.index(key) % len(_COLOURS)]


def _figure(run: Run, title: str, height: float) -> Figure:
    figure = Figure((_WIDTH, height), layout="constrained")
    simulated = " (simulated on mock hardware)" * run.manifest.simulated
    figure.suptitle(title + simulated, x=0.005, ha="left", size=12, weight="bold")
    return figure


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]
