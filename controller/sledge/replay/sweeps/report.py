"""Write a sweep's report: one self-contained HTML page, and each plot as an SVG file."""

from collections.abc import Sequence
from pathlib import Path

from sledge.replay.report.page import Plot, rendered, write_page
from sledge.replay.sweeps.folder import SUMMARY, Sweep
from sledge.replay.sweeps.summary import Mean, columns, means, write_tables

_MOST_PANELS = 24


def write_sweep_report(sweep: Sweep) -> Path:
    """Write a sweep's tables and its report from its folder alone."""
    write_tables(sweep)
    points = means(sweep)
    drawn = _plots(sweep, points)
    recorded = [each.run.manifest for each in sweep.runs if each.run]
    headings, rows = table_of_means(sweep)
    page = rendered(
        "sweep.html.j2",
        sweep=sweep,
        manifest=sweep.manifest,
        radios=dict.fromkeys(each.virtual_radios for each in recorded),
        plots=drawn,
        headings=headings,
        rows=rows,
    )
    return write_page(sweep.folder, page, drawn)


def table_of_means(sweep: Sweep) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows, for people to read."""
    swept = sweep.manifest.swept
    rows = [
        [
            each.measurement,
            *(each.parameters[name] for name in swept),
            str(len(each.values)),
            _rounded(each.mean, 4),
            "" if each.margin is None else f"± {_rounded(each.margin, 2)}",
        ]
        for each in means(sweep)
    ]
    return ["Measurement", *swept, "Runs", "Mean", "95% interval"], rows


def _rounded(value: float, figures: int) -> str:
    return f"{float(f'{round(value, 12):.{figures}g}'):g}"


def _plots(sweep: Sweep, points: Sequence[Mean]) -> list[Plot]:
    """A figure for each swept parameter, or one if the runs were only repeated."""
    from sledge.replay.report import canvas  # matplotlib is slow to import
    from sledge.replay.sweeps import plots

    measured = [*columns(sweep).values()]
    caption = (
        "Each faint dot is one run's mean. A marker is the mean of those, and its bar is the 95% "
        "confidence interval, which takes two runs or more."
    )
    if len(measured) > _MOST_PANELS:
        caption += f" These are {_MOST_PANELS} of {len(measured)}; {SUMMARY} has all."
    shown = [each for each in points if each.measurement in measured[:_MOST_PANELS]]
    with canvas.styled():
        return [
            Plot(name or "repetitions", caption, plots.against(sweep, name, shown))
            for name in sweep.manifest.swept or [None]
            if shown
        ]
