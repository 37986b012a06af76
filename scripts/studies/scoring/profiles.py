"""Dolan and Moré's performance profiles of evaluation counts."""

from pathlib import Path

import numpy as np

Counts = dict[str, dict[str, int]]  # by solver, then by problem solved


def ratios(counts: Counts) -> dict[str, np.ndarray]:
    """For each solver, its counts over the best solver's on the problems it solved, sorted."""
    best: dict[str, int] = {}
    for solved in counts.values():
        for name, count in solved.items():
            best[name] = min(best.get(name, count), count)
    return {
        solver: np.sort([max(1, count) / max(1, best[name]) for name, count in solved.items()])
        for solver, solved in counts.items()
    }


def draw(counts: Counts, problems: int, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes, curves = figure.subplots(), ratios(counts)
    end = 2 * max(curve.max(initial=2.0) for curve in curves.values())
    for (solver, curve), style in zip(curves.items(), ("-", "--", "-.", ":"), strict=False):
        factors = np.unique([1.0, *curve, end])
        shares = np.searchsorted(curve, factors, side="right") / problems
        axes.step(factors, shares, style, where="post", label=f"{solver}: {len(curve)} solved")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, end), ylim=(0, 1.02), ylabel=f"Share of {problems} CUTEst problems solved")
    axes.set_xlabel("Function evaluations, as a multiple of the best solver's")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)
