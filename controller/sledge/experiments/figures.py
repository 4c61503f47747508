"""Write a study's results to files: every trial, the estimates, and their plot."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sledge.experiments.studies import Row, Study
from sledge.experiments.sweep import Estimate, estimates, write_csv

_LOOKS = {  # told apart by shape too, for print and for the colour-blind
    "o-esp": ("#0072b2", "o"),
    "v-esp": ("#009e73", "s"),
    "dc-esp": ("#d55e00", "^"),
    "coupling-blind": ("#cc79a7", "D"),
    "as-printed": ("#000000", "v"),
}


def save(study: Study, rows: Sequence[Row], folder: Path, name: str) -> list[Path]:
    trials, means, plot = (folder / f"{name}{end}" for end in (".csv", "-means.csv", ".png"))
    points = estimates(study, rows)
    write_csv(trials, rows)
    write_csv(means, [asdict(point) for point in points])
    _draw(study, points, len({row["seed"] for row in rows})).savefig(plot, dpi=110)
    return [trials, means, plot]


def _draw(study: Study, points: Sequence[Estimate], seeds: int) -> Figure:
    figure = Figure(figsize=(max(7, 4 * len(study.panels)), 4), layout="constrained")
    spread = f"means of {seeds} seeds, with 95% intervals" if seeds > 1 else "one seed"
    figure.suptitle(f"{study.title} ({spread})", fontsize="medium")
    (row,) = figure.subplots(1, len(study.panels), squeeze=False)
    for axes, panel in zip(row, study.panels, strict=True):
        _curves(axes, study, [point for point in points if point.measure == panel.column])
        axes.set(xlabel=study.x.label, ylabel=panel.label)
        axes.set_xscale("log" if study.x.logarithmic else "linear")
        axes.set_yscale("log" if panel.logarithmic else "linear")
        axes.grid(alpha=0.3)
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _curves(axes: Axes, study: Study, points: Sequence[Estimate]) -> None:
    curves = defaultdict(list)
    for point in points:
        curves[point.algorithm, point.nodes].append(point)
    for algorithm, (colour, marker) in _LOOKS.items():
        for nodes in study.nodes:
            if curve := curves[algorithm, nodes]:
                sparse = nodes == study.nodes[0]
                axes.errorbar(
                    [point.x for point in curve],
                    [point.mean for point in curve],
                    [point.margin or 0 for point in curve],
                    label=f"{algorithm}, {nodes} nodes",
                    color=colour,
                    marker=marker,
                    markerfacecolor=colour if sparse else "white",
                    linestyle="-" if sparse else "--",
                    linewidth=1.2,
                    capsize=3,
                )
