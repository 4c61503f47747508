"""Draw a run's charts as SVG, with matplotlib."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import NDArray

from sledge.replay.recording.run_folder import Recorded, Run, TimelineEntry, rates
from sledge.replay.report.canvas import WIDTH, as_svg, new_grid, titled
from sledge.services import SERVICES, Chart, ChartPanel

Floats = NDArray[np.float64]

_INCHES_PER_LETTER = 0.075
_MOST_KEYS = 7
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


def admissions(run: Run, end: float, title: str = "Admission") -> str:
    """Draw a bar for each slice and failed node, cut wherever its allocation changes."""
    timeline = run.timeline
    lanes = {name: [_bar(entry, name) for entry in timeline] for name in run.slices}
    for node in dict.fromkeys(node for entry in timeline for node in entry.out_of_service):
        out = _Bar("out of service")
        lanes[f"node {node}"] = [out if node in e.out_of_service else None for e in timeline]

    left = 0.3 + _INCHES_PER_LETTER * max(map(len, lanes), default=0)
    figure, [axes] = new_grid(titled(title, [run]), 1, 1, 0.4 + 0.27 * len(lanes), left=left)
    looks = {name: {"facecolor": _colour(name, [*SERVICES])} for name in SERVICES}
    styles: dict[str, Mapping[str, Any]] = looks | {"waiting": _WAITING, "out of service": _OUT}
    edges = [*(entry.at for entry in timeline), end]
    for row, bars in enumerate(lanes.values()):
        for bar, indices in groupby(range(len(bars)), bars.__getitem__):
            first, *rest = indices
            start, stop = edges[first], edges[first + len(rest) + 1]
            if bar:
                axes.barh(
                    row, stop - start, 0.8, start, **{"edgecolor": "white", **styles[bar.kind]}
                )
                room = (WIDTH - left) * (stop - start) / end / _INCHES_PER_LETTER
                if text := next((text for text in bar.texts if len(text) < room), None):
                    middle, ink = (start + stop) / 2, _ink(styles[bar.kind]["facecolor"])
                    axes.text(middle, row, text, ha="center", va="center", size=8, color=ink)
    axes.set_yticks(range(len(lanes)), [*lanes])
    axes.set(xlim=(0, end), ylim=(max(len(lanes), 1) - 0.4, -0.6), xlabel="seconds")
    kinds = {bar.kind for bars in lanes.values() for bar in bars if bar}
    return as_svg(figure, {kind: Patch(**style) for kind, style in styles.items() if kind in kinds})


class _Bar(NamedTuple):
    kind: str
    texts: tuple[str, ...] = ()
    """Labels for the bar. The first one that fits is shown."""


def _bar(entry: TimelineEntry, name: str) -> _Bar | None:
    if not (held := entry.slices.get(name)):
        return None
    if not held["admitted"]:
        return _Bar("waiting")
    return _Bar(held["service"], (entry.allocation(name), entry.total(name)))


def chart(run: Run, end: float, shown: Chart, subjects: Sequence[str], recorded: Recorded) -> str:
    cells = [(subject, panel) for subject in subjects for panel in shown.panels]
    columns = len(shown.panels) if len(shown.panels) > 1 else min(len(cells), 3)
    # Services have one colour throughout the report. Other stacks have a legend beside each.
    beside = any(panel.stack_by not in (None, "service") for panel in shown.panels)
    height = 1.15 if len(cells) > 3 * columns else 1.6
    figure, grid = new_grid(
        titled(shown.title, [run]), len(cells), columns, height, right=0.9 if beside else 0
    )
    keys: dict[str, Artist] = {}
    peaks = defaultdict(list)
    for axes, (subject, panel) in zip(grid, cells, strict=True):
        where = {shown.each: subject, **panel.where}
        clock = " in radio time" if recorded.select(panel.metric, time="radio", **where) else ""
        axes.set_title(f"{subject}: {panel.title}{clock}", y=1)
        peaks[panel.title].append(_draw(axes, run, panel, where, recorded))
        handles, labels = axes.get_legend_handles_labels()
        if beside and labels:
            place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
            axes.legend(
                handles[:_MOST_KEYS], labels[:_MOST_KEYS], reverse=True, fontsize=8, **place
            )
        else:
            keys |= dict(zip(labels, handles, strict=True))
    for index, (axes, (_, panel)) in enumerate(zip(grid, cells, strict=True)):
        axes.set(xlim=(0, end), ylim=(0, 1.1 * max(peaks[panel.title]) or 1))
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 4, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        if index < len(cells) - columns:
            axes.xaxis.set_major_formatter(NullFormatter())
        else:
            axes.set_xlabel("seconds")
    lines = {label for panel in shown.panels for label in panel.lines}
    return as_svg(figure, {k: keys[k] for k in sorted(keys, key=lambda k: (k in lines, k))})


def _draw(
    axes: Axes, run: Run, panel: ChartPanel, where: Mapping[str, str], recorded: Recorded
) -> float:
    """Draw one panel, and return the greatest value drawn."""
    times = recorded.times
    layers: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(len(times)))
    for each in recorded.select(panel.metric, **where):
        values = each.values
        if panel.metric.endswith("_total"):
            values = rates(values, times, [entry.at + entry.late for entry in run.timeline])
        key = each.labels[panel.stack_by] if panel.stack_by else ""
        layers[key] += np.array([values.get(at, 0) for at in times]) * panel.scale

    palette = [*SERVICES]
    if panel.stack_by not in (None, "service"):
        palette = sorted({each.labels[panel.stack_by] for each in recorded.select(panel.metric)})
        palette = palette if len(palette) <= len(_COLOURS) else sorted(layers)
    floor = np.zeros(len(times))
    for key, layer in sorted(layers.items()):
        colour = _colour(key, palette) if key else _SOLE
        axes.fill_between(*_steps(times, floor, floor + layer, panel.held), fc=colour, label=key)
        floor = floor + layer
    peak = float(floor.max(initial=0))
    for (label, metric), style in zip(panel.lines.items(), _LINES, strict=False):
        total = recorded.total(metric, **where)
        line = np.array([total.get(at, np.nan) for at in times]) * panel.scale
        axes.step(times, line, where="post", label=label, **style)
        peak = max(peak, max(total.values(), default=0) * panel.scale)
    return peak


def _steps(times: Sequence[float], low: Floats, high: Floats, held: bool) -> Floats:
    """The corners of a band, with none along its flat stretches, which keeps the file small."""
    band = np.array([low, high]).round(4)
    band = band[:, :-1] if held else band[:, 1:]
    starts = np.flatnonzero(np.diff(band, prepend=np.nan).any(axis=0))
    edges = np.array(times)[[*starts, -1]].repeat(2)[1:-1]
    return np.array([edges, *band[:, starts].repeat(2, axis=1)])


def _ink(background: str) -> str:
    """Black or white, whichever has the greater contrast with a colour, by WCAG's measure."""
    luminance = np.dot(np.array(to_rgb(background)) ** 2.2, (0.2126, 0.7152, 0.0722))
    return "black" if luminance > 0.179 else "white"


def _colour(key: str, palette: Sequence[str]) -> str:
    return _COLOURS[palette.index(key) % len(_COLOURS)]
