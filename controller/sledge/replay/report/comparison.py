"""Set several runs side by side on one self-contained HTML page."""

from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sledge.errors import InputError, SledgeError
from sledge.replay.recording.run_folder import Measurements, Run
from sledge.replay.report.page import MOST_MEASUREMENTS, Plot, end_of, rendered, summary

HEADINGS = ("Run", "Scenario", "Algorithm", "Outcome", "Mean value", "Most slices", "Worst delay")


class Totals(NamedTuple):
    """The summary figures of one run."""

    run: str
    title: str
    algorithm: str
    outcome: str
    simulated: bool
    seconds: float
    mean_value: float
    """The total value of the admitted slices, averaged over the run."""
    most_admitted: int
    worst_late: float
    failed_commands: int

    @property
    def cells(self) -> tuple[str, ...]:
        """The figures as a table row, in the order of `HEADINGS`."""
        failed = f", {self.failed_commands} of its commands failed" if self.failed_commands else ""
        late = "simulated" if self.simulated else f"{self.worst_late:.2f} s"
        figures = f"{self.mean_value:g}", str(self.most_admitted), late
        return self.run, self.title, self.algorithm, self.outcome + failed, *figures


def totals(runs: Sequence[Run]) -> list[Totals]:
    return [_totals(label, run) for label, run in _labelled(runs).items()]


def write_comparison(runs: Sequence[Run], out: str | Path) -> Path:
    """Write the page to the file `out`, or into it as comparison.html if it is a folder."""
    from sledge.replay.report import canvas, plots, series_plots  # matplotlib is slow to import

    named, rows = _labelled(runs), totals(runs)
    ends = {each.run: each.seconds for each in rows}
    end, simulated = max(ends.values()), [each.run for each in rows if each.simulated]
    measured = dict(islice(_measurements(named).items(), MOST_MEASUREMENTS))
    with canvas.styled():
        caption = "The total value of the slices that each run admitted, and their number."
        drawn = [Plot("admitted", caption, series_plots.admitted_by_run(named, ends))]
        if measured:
            caption = "What each run's commands printed as name=value."
            drawn.append(Plot("measurements", caption, series_plots.by_run(runs, end, measured)))
        for number, (label, run) in enumerate(named.items(), 1):
            svg = plots.admissions(run, ends[label], f"{label}: {run.manifest.algorithm}")
            drawn.append(Plot(f"admission-{number}", "What each slice was granted.", svg))
    page = rendered(
        "comparison.html.j2",
        headings=HEADINGS,
        rows=[each.cells for each in rows],
        simulated=simulated,
        by_radios=_by_virtual_radios(named),
        plots=drawn,
        summaries=[
            (name, source, *summary([value for _, value in points]))
            for name, series in measured.items()
            for source, points in series.items()
        ],
    )
    path = Path(out, "comparison.html") if Path(out).is_dir() else Path(out)
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise SledgeError(f"{path}: cannot be written: {error.strerror}") from None
    return path


def _labelled(runs: Sequence[Run]) -> dict[str, Run]:
    """Label runs by their folders' names, or by their paths if two names are the same."""
    if not runs or len({run.folder.resolve() for run in runs}) < len(runs):
        raise InputError("a comparison needs runs, and each of them only once")
    by_name = {run.folder.resolve().name: run for run in runs}
    return by_name if len(by_name) == len(runs) else {str(run.folder): run for run in runs}


def _by_virtual_radios(runs: Mapping[str, Run]) -> dict[tuple[str, ...] | None, list[str]]:
    labels: dict[tuple[str, ...] | None, list[str]] = {}
    for label, run in runs.items():
        labels.setdefault(run.manifest.virtual_radios, []).append(label)
    return labels


def _totals(label: str, run: Run) -> Totals:
    manifest, timeline = run.manifest, run.timeline
    end = manifest.duration if manifest.outcome == "completed" else end_of(run, run.samples(()))
    stops = [*(entry.at for entry in timeline[1:]), end]
    value = sum(e.value * (stop - e.at) for e, stop in zip(timeline, stops, strict=False))
    return Totals(
        label,
        manifest.title,
        manifest.algorithm,
        manifest.outcome,
        manifest.simulated,
        seconds=end,
        mean_value=round(value / end, 2),
        most_admitted=max((entry.admitted for entry in timeline), default=0),
        worst_late=max((entry.late for entry in timeline), default=0),
        failed_commands=sum(each.went_wrong for each in run.commands),
    )


def _measurements(runs: Mapping[str, Run]) -> Measurements:
    merged: Measurements = {}
    for label, run in runs.items():
        for name, series in run.measurements().items():
            for command, points in series.items():
                merged.setdefault(name, {})[f"{label}: {command}"] = points
    return merged
