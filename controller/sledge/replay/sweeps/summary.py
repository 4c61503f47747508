"""Sum up a sweep in two tables: a row for each run, and the means over repetitions."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from sledge.intervals import margin
from sledge.replay.recording.recorder import replace_file
from sledge.replay.sweeps.figures import Measurement
from sledge.replay.sweeps.folder import MEANS, SUMMARY, Sweep

_RUN_COLUMNS = ("repetition", "run", "outcome", "simulated", "failed_commands")
_MEAN_COLUMNS = ("measurement", "runs", "mean", "margin")
OWN_COLUMNS = frozenset({*_RUN_COLUMNS, *_MEAN_COLUMNS, "admitted_value"})
"""No parameter of a sweep can have one of these names."""

_FORMULA = re.compile(r"\s*([=@]|[-+].*[(|!])", re.DOTALL)


class Mean(NamedTuple):
    """One point of a plot: a measurement's mean over the completed runs of one setting."""

    parameters: Mapping[str, str]
    measurement: str
    values: Sequence[float]
    """One for each run."""

    @property
    def mean(self) -> float:
        return fmean(self.values)

    @property
    def margin(self) -> float | None:
        """Half of the 95% confidence interval. A single run has none."""
        return margin(self.values)


def columns(sweep: Sweep) -> dict[Measurement, str]:
    """Each measurement's column. It has its command's name only if it needs that to be unique."""
    measured = [*{each: None for run in sweep.runs for each in run.figures}]
    measured.sort(key=lambda each: not each.command)
    uses = Counter([*(each.name for each in measured), *_RUN_COLUMNS, *sweep.manifest.settings[0]])
    return {
        each: f"{each.command}:{each.name}" if each.command and uses[each.name] > 1 else each.name
        for each in measured
    }


def means(sweep: Sweep) -> list[Mean]:
    """By measurement, and then in the order of the settings."""
    values = defaultdict(list)
    for run in sweep.runs:
        for measurement, value in run.figures.items():
            values[measurement, run.slot.setting].append(value)
    return [
        Mean(parameters, column, values[measurement, setting])
        for measurement, column in columns(sweep).items()
        for setting, parameters in enumerate(sweep.manifest.settings, 1)
        if values[measurement, setting]
    ]


def write_tables(sweep: Sweep) -> None:
    names, measured = [*sweep.manifest.settings[0]], columns(sweep)
    rows = (
        (
            *each.parameters.values(),
            each.slot.repetition,
            each.slot.folder if each.run else None,
            each.outcome,
            int(sweep.simulated),
            each.failed_commands,
            *map(each.figures.get, measured),
        )
        for each in sweep.runs
    )
    _write_csv(sweep.folder / SUMMARY, [*names, *_RUN_COLUMNS, *measured.values()], rows)
    points = (
        (
            *m.parameters.values(),
            m.measurement,
            len(m.values),
            m.mean,
            m.margin,
            int(sweep.simulated),
        )
        for m in means(sweep)
    )
    _write_csv(sweep.folder / MEANS, [*names, *_MEAN_COLUMNS, "simulated"], points)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([*map(_cell, row)] for row in rows)])
    replace_file(path, text.getvalue())


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.12g}"
    # A spreadsheet would run such text, unless it starts with an apostrophe.
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
