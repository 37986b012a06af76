"""The picture of a scaling study."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from studies.benchmarks.worker import Record


class Panel(NamedTuple):
    study: str
    title: str
    value: Callable[[Record], float]
    ideal_slope: int | None = None


def _inner(run: Record) -> float:
    return (run["cg_iterations"] + run["linear_iterations"]) / max(run["iterations"], 1)


def _collectives(run: Record) -> float:
    return run["per_iteration"]["reductions"] + run["per_iteration"]["other_collectives"]


PANELS = (
    Panel("strong", "Strong scaling: seconds", lambda run: run["seconds"], -1),
    Panel("weak", "Weak scaling: seconds", lambda run: run["seconds"], 0),
    Panel("size", "Seconds", lambda run: run["seconds"], 1),
    Panel("size", "Largest rank's MB above start-up", lambda r: r["memory_above_startup_mb"], 1),
    Panel("counts", "Inner iterations an iteration", _inner),
    Panel("counts", "Reductions and other collectives an iteration", _collectives),
    Panel(
        "counts", "Busiest rank's kB sent an iteration", lambda r: r["per_iteration"]["bytes"] / 1e3
    ),
    Panel("counts", "Largest rank's MB above start-up", lambda r: r["memory_above_startup_mb"], -1),
)


def _draw_panel(axes: Any, panel: Panel, runs: list[Record]) -> None:
    across = "n" if panel.study == "size" else "ranks"
    for colour, problem in enumerate(dict.fromkeys(run["problem"] for run in runs)):
        chosen = [run for run in runs if (run["study"], run["problem"]) == (panel.study, problem)]
        points = [(run[across], panel.value(run)) for run in chosen if panel.value(run) > 0]
        if not points:
            continue
        x, y = zip(*points, strict=True)
        axes.loglog(x, y, "o-", color=f"C{colour}", label=problem)
        if panel.ideal_slope is not None:
            ideal = [y[0] * (value / x[0]) ** panel.ideal_slope for value in x]
            axes.loglog(x, ideal, ":", color=f"C{colour}")
    axes.set_title(panel.title, fontsize="medium")
    axes.set_xlabel("unknowns" if across == "n" else "ranks")
    if not axes.lines:
        return
    low, high = axes.get_ylim()
    axes.set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    if across == "ranks":
        ticks = sorted({run["ranks"] for run in runs if run["study"] == panel.study})
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def draw(runs: list[Record], path: Path) -> None:
    panels = [panel for panel in PANELS if any(run["study"] == panel.study for run in runs)]
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(4 * columns, 3.4 * rows), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        _draw_panel(figure.add_subplot(rows, columns, place), panel, runs)
    figure.supxlabel("Dotted lines are ideal scaling.", fontsize="small")
    figure.savefig(path, dpi=100)
