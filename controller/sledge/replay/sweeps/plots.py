"""Plot a sweep's measurements against one of its parameters, with their 95% intervals."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sledge.replay.report.canvas import as_svg, new_grid, titled
from sledge.replay.report.series_plots import dark_colour
from sledge.replay.sweeps.folder import Sweep
from sledge.replay.sweeps.summary import Mean

_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([^\d\s.,]*)\s*")
_MARKERS = "os^Dv"
_MOST_TICKS = 6
_LOG_RANGE = 50
"""Values that differ by more than this factor get a logarithmic axis."""


class _Axis:
    """Places a parameter's values: by size if all are numbers of one unit, or else in order."""

    def __init__(self, name: str | None, values: Sequence[str]) -> None:
        amounts = [found for value in values if (found := _AMOUNT.fullmatch(value))]
        numbers, units = [float(each[1]) for each in amounts], {each[2] for each in amounts}
        self.is_numeric = len({*numbers}) == len(values) and len(units) == 1
        self.places = dict(
            zip(values, numbers if self.is_numeric else range(len(values)), strict=True)
        )
        unit = units.pop() if self.is_numeric else ""
        self._label = f"{name} ({unit})" if unit and unit != name else name or ""

    def draw(self, axes: Axes) -> None:
        places = sorted(self.places.values())
        axes.set_xlabel(self._label)
        if not self.is_numeric:
            width = max(4, 36 // len(places))
            labels = [
                textwrap.fill(_printable(value), width, max_lines=2, placeholder="…")
                for value in self.places
            ]
            axes.set_xticks(places, labels)
            axes.set_xlim(-0.5, len(places) - 0.5)
        elif places[0] > 0 and places[-1] > _LOG_RANGE * places[0]:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        elif all(b - a >= (places[-1] - places[0]) / _MOST_TICKS for a, b in pairwise(places)):
            axes.set_xticks(places, [f"{each:g}" for each in places])
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def against(sweep: Sweep, name: str | None, points: Sequence[Mean]) -> str:
    """A panel for each measurement, with a line for each combination of the other parameters."""
    settings = sweep.manifest.settings
    others = [each for each in sweep.manifest.swept if each != name]

    def value(parameters: Mapping[str, str]) -> str:
        return parameters[name] if name else "all runs"

    def line(parameters: Mapping[str, str]) -> str:
        return _printable(", ".join(f"{each}={parameters[each]}" for each in others))

    axis = _Axis(name, [*dict.fromkeys(map(value, settings))])
    lines = [*dict.fromkeys(map(line, settings))]
    panels: defaultdict[str, defaultdict[str, dict[float, Mean]]]
    panels = defaultdict(lambda: defaultdict(dict))
    for each in points:
        place = axis.places[value(each.parameters)]
        panels[each.measurement][line(each.parameters)][place] = each

    runs = (each.run for each in sweep.completed if each.run)
    title = titled(f"Means against {name}" if name else "Means", runs)
    figure, grid = new_grid(title, len(panels), min(len(panels), 3), 2.3, below=0.45, keys=lines)
    keys: dict[str, Artist] = {}
    for axes, (measurement, curves) in zip(grid, panels.items(), strict=True):
        for label, curve in curves.items():
            index = lines.index(label)
            # Markers without a line are set side by side, so that none hides another.
            shift = 0 if axis.is_numeric else 0.5 * ((index + 0.5) / len(lines) - 0.5)
            keys[label] = _curve(axes, curve, index, shift, joined=axis.is_numeric)
        low, high = axes.dataLim.intervaly
        axes.set_ylim(min(0, 1.1 * low), max(0, 1.1 * high) or 1)
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axes.set_title(measurement, y=1)
        axes.grid(alpha=0.3)
        axis.draw(axes)
    return as_svg(figure, keys if others else {})


def _curve(
    axes: Axes, curve: Mapping[float, Mean], index: int, shift: float, joined: bool
) -> Artist:
    places = [place + shift for place in sorted(curve)]
    points = [curve[place] for place in sorted(curve)]
    colour = dark_colour(index)
    dots = [(x, y) for x, point in zip(places, points, strict=True) for y in point.values]
    axes.plot(*zip(*dots, strict=True), ".", color=colour, alpha=0.35, ms=4)
    bars = axes.errorbar(
        places,
        [point.mean for point in points],
        [float("nan") if point.margin is None else point.margin for point in points],
        color=colour,
        marker=_MARKERS[index % len(_MARKERS)],
        markersize=4,
        linestyle="-" if joined else "none",
        linewidth=1.2,
        capsize=3,
    )
    return bars.lines[0]


def _printable(text: str) -> str:
    """SVG cannot hold control characters."""
    return "".join(each if each.isprintable() else " " for each in text)
