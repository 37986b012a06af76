"""Solves the built-in problems, and draws the pictures of docs/gallery.md.

A problem is solved by the command that the page gives for it.
"""

import argparse
import io
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import launcher
import ptr
from ptr import problems
from ptr.drive import plot
from ptr.drive.layout import Layout

PAGE = launcher.ROOT / "docs" / "gallery.md"
_PANEL_INCHES, _DPI = (3.7, 2.8), 72  # three panels are as wide as a page of the manual
_COLOURS = 96  # enough for a smooth colour bar, in a quarter of the bytes


def sizes() -> dict[str, int | None]:
    """Of the page's commands, by problem."""
    found = re.findall(r"scripts/run (\w+)(?: --size (\d+))? --plot", PAGE.read_text("utf-8"))
    return {name: int(size) if size else None for name, size in found}


def draw(name: str, size: int | None) -> Image.Image:
    problem = problems.build(name, size)._compile()
    layout = Layout(problem)
    with ptr.solve(problem) as result, layout.in_file_order(result.x) as x:
        if not result.success:
            sys.exit(f"{name} ended as {result.status}")
        samples, values = plot.sample(x, layout.fields), np.array(x.array_r)
        print(f"{name:11}{result.iterations:4} iterations, objective {result.objective:.7g}")
    problem._finish()
    arrays = {field.name: values[field.offset :][: field.size] for field in layout.fields}
    scattered = name == "MESH" or name.startswith("ORTHR")  # their indices are no coordinates
    rows, columns = (1, 1 + (name == "MESH")) if scattered else plot.panel_grid(samples)
    figure = Figure(figsize=np.multiply(_PANEL_INCHES, (columns, rows)), layout="constrained")
    if name == "MESH":
        _draw_mesh(figure, arrays)
    elif scattered:
        panel = figure.add_subplot(title="The nearest points", xlabel="x", ylabel="y")
        panel.plot(arrays["x"], arrays["y"], ".", markersize=3)
    else:
        plot.draw_solution(figure, samples)
    figure.savefig(picture := io.BytesIO(), dpi=_DPI)
    return Image.open(picture).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)


def _draw_mesh(figure: Figure, arrays: dict[str, Any]) -> None:
    _, points, cells = problems.stationary.graded_mesh(round(len(arrays["y"]) ** 0.5))
    for panel, (name, values) in zip(figure.subplots(1, 2), arrays.items(), strict=True):
        panel.set(title=name, aspect="equal")
        figure.colorbar(panel.tripcolor(*points.T, values, triangles=cells))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study gallery", description=__doc__)
    parser.add_argument("names", nargs="*", type=str.upper, help="default: all")
    parser.add_argument("--folder", type=Path, default=PAGE.parent / "figures" / "gallery")
    settings, listed = parser.parse_args(), sizes()
    if unknown := set(settings.names) - set(listed):
        parser.error(f"the gallery has no {unknown.pop()}")
    settings.folder.mkdir(parents=True, exist_ok=True)
    for name in settings.names or listed:
        draw(name, listed[name]).save(settings.folder / f"{name.lower()}.png", optimize=True)


if __name__ == "__main__":
    main()
