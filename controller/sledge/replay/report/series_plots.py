"""Plot what commands measured, and several runs in one picture."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from sledge.replay.recording.run_folder import Run, TimelineEntry
from sledge.replay.report.canvas import as_svg, new_grid, titled
from sledge.replay.report.plots import Floats

Points = Sequence[tuple[float, float]]

_MOST_LABELS = 8
_DARK_COLOURS = ("#332288", "#CC6677", "#117733", "#999933", "#AA4499", "#44AA99", "#882255")
_LOG_RANGE = 100
"""Values that differ by more than this factor get a logarithmic axis."""
_STRETCHES = 500


def measurements(run: Run, end: float, measured: Mapping[str, Mapping[str, Points]]) -> str:
    """A panel for each name that commands measured, with a line wherever an allocation changed."""
    figure, grid = new_grid(titled("Measurements", [run]), len(measured), 1, 2.4, left=0.7)
    marks = _changes(run.timeline)
    keys = _scatter(grid, measured, end)
    for axes in grid:
        for at, text in marks.items():
            axes.axvline(at, color="#555555", linestyle=":", linewidth=1)
            place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "va": "top", "size": 8}
            if len(marks) <= _MOST_LABELS:
                axes.annotate(text, (at, 1), (3, 0), textcoords="offset points", **place)
    return as_svg(figure, keys)


def by_run(runs: Iterable[Run], end: float, measured: Mapping[str, Mapping[str, Points]]) -> str:
    """The measurements of several runs. None is simulated, since the mock runs no command."""
    title = titled("Measurements", (run for run in runs if not run.manifest.simulated))
    figure, grid = new_grid(title, len(measured), 1, 2.4, left=0.7)
    return as_svg(figure, _scatter(grid, measured, end))


def admitted_by_run(runs: Mapping[str, Run], ends: Mapping[str, float]) -> str:
    """The value and the number of the admitted slices, with a line for each run."""
    figure, grid = new_grid(titled("Admitted slices", runs.values()), 2, 2, 2.2)
    keys: dict[str, Artist] = {}
    for axes, title in zip(grid, ("value", "number"), strict=True):
        for index, (label, run) in enumerate(runs.items()):
            times = [*(entry.at for entry in run.timeline), ends[label]]
            values = [entry.value if title == "value" else entry.admitted for entry in run.timeline]
            # Each is thinner than the last, so that runs which agree all stay visible.
            width = 1 + 3 * (1 - (index + 1) / len(runs))
            keys[label] = axes.stairs(
                values, times, baseline=None, color=dark_colour(index), lw=width
            )
        axes.set(title=title, xlim=(0, max(ends.values())), ylim=(0, None), xlabel="seconds")
    grid[1].yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return as_svg(figure, keys)


def _scatter(
    grid: Sequence[Axes], measured: Mapping[str, Mapping[str, Points]], end: float
) -> dict[str, Artist]:
    """Draw each name's values on its own axes, and return the legend's keys."""
    sources = [*{source: None for series in measured.values() for source in series}]
    keys: dict[str, Artist] = {}
    for axes, (name, series) in zip(grid, measured.items(), strict=True):
        for source, points in series.items():
            times, values = _thinned(np.array(points)).T
            colour = dark_colour(sources.index(source))
            [keys[source]] = axes.plot(times, values, "o-", color=colour, ms=2.5, lw=0.4)
        low, high = axes.dataLim.intervaly
        if low > 0 and high > _LOG_RANGE * low:
            axes.set(yscale="log", ylim=(low / 1.5, high * 3))
        else:
            axes.set_ylim(min(0, 1.1 * low), max(0, 1.3 * high) or 1)
        axes.set_title(name, y=1)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    for axes in grid:
        axes.set_xlim(0, max(end, *(each.dataLim.x1 for each in grid)))
        axes.tick_params(labelbottom=axes is grid[-1])
    grid[-1].set_xlabel("seconds")
    return keys


def _thinned(points: Floats) -> Floats:
    """Thin out many points to each stretch's lowest and highest, so that no outlier is lost."""
    if len(points) <= 2 * _STRETCHES:
        return points
    parts = np.array_split(points, _STRETCHES)
    return np.concatenate([p[sorted({p[:, 1].argmin(), p[:, 1].argmax()})] for p in parts])


def _changes(timeline: Sequence[TimelineEntry]) -> dict[float, str]:
    """What each decision changed, in a few words, by the time at which it was in force."""
    found = {}
    before: dict[str, str] = {}
    for entry in timeline:
        now = {name: entry.total(name) for name, held in entry.slices.items() if held["admitted"]}
        changed = (name for name in before | now if now.get(name) != before.get(name))
        words = [f"{name}: {now.get(name, 'off')}" for name in changed]
        if words:
            found[entry.at + entry.late] = "\n".join(words if len(words) < 4 else [*words[:2], "…"])
        before = now
    return found


def dark_colour(index: int) -> str:
    return _DARK_COLOURS[index % len(_DARK_COLOURS)]
