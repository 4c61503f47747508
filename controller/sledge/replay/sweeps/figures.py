"""Reduce a run to one figure for each thing that it measured: its mean over the run."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from sledge.replay.recording.run_folder import Run
from sledge.replay.report.charts import charted_metrics, charts_of
from sledge.services import SERVICES


class Measurement(NamedTuple):
    """Something that a run measures."""

    name: str
    command: str = ""
    """The command that printed it, if one did."""


def figures_of(run: Run) -> dict[Measurement, float]:
    """The means of a completed run: what its commands printed, its slices did, and it admitted."""
    found = {
        Measurement(name, command): fmean(value for _, value in points)
        for name, series in run.measurements().items()
        for command, points in series.items()
    }
    return found | {Measurement(n): mean for n, mean in (*_sampled(run), *_admitted(run))}


def _sampled(run: Run) -> Iterator[tuple[str, float]]:
    """The mean of each panel that the run's report draws for a slice."""
    recorded = run.samples(charted_metrics())
    for chart, subjects in charts_of(run, recorded):
        for name in subjects if chart.each == "slice" else ():
            for panel in chart.panels:
                values = recorded.total(panel.metric, slice=name, **panel.where)
                mean = _mean(values, recorded.times, is_counter=panel.metric.endswith("_total"))
                if mean is not None:
                    yield _column(name, panel.title), mean * panel.scale


def _mean(values: Mapping[float, float], times: Sequence[float], is_counter: bool) -> float | None:
    """A gauge's mean or a counter's mean rate, over the time in which it has samples."""
    total = seconds = 0.0
    for before, at in pairwise(times):
        if before not in values or at not in values:
            continue
        if is_counter and values[at] < values[before]:  # its program was restarted
            continue
        total += values[at] - values[before] if is_counter else values[before] * (at - before)
        seconds += at - before
    return total / seconds if seconds else None


def _admitted(run: Run) -> Iterator[tuple[str, float]]:
    """What each slice was granted while it was submitted, and the value that was admitted."""
    duration, value = run.manifest.duration, 0.0
    granted: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    stops = [*(entry.at for entry in run.timeline[1:]), duration]
    for entry, stop in zip(run.timeline, stops, strict=True):
        value += entry.value * (stop - entry.at)
        for name, held in entry.slices.items() if stop > entry.at else ():
            column = _column(name, f"granted {SERVICES[held['service']].measure.unit}")
            granted[column].append((sum(held["allocation"].values()), stop - entry.at))
    for column, stretches in granted.items():
        amounts, seconds = zip(*stretches, strict=True)
        yield column, fmean(amounts, seconds)
    yield "admitted_value", value / duration


def _column(slice: str, title: str) -> str:
    """Such as `ls1.downlink_mbit_s`."""
    return f"{slice}.{'_'.join(re.findall(r'[a-z0-9]+', title.lower()))}"
