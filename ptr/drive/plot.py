"""`--plot`: convergence, and a sample of the solution that is small enough for one rank."""

import importlib.util
import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.drive.layout import Field
from ptr.runtime.errors import InputError
from ptr.runtime.progress import Progress
from ptr.runtime.vectors import Array, comm_of, sums

SUFFIXES = (".png", ".pdf", ".svg")
_COLUMNS = 3  # the history's three panels fill the first row
_PANELS = 6  # two rows of fields, so that the figure fits a screen
_CURVES = 6  # more in one panel are easier to read as an image
_LINE_POINTS, _IMAGE_POINTS = 2000, 200  # along an axis: enough for a panel, and cheap to gather
_WIDTH_INCHES, _ROW_INCHES, _DPI = 13, 3.7, 110  # nearly square panels, at a laptop's width
_DOTS_BELOW, _CIRCLES_UP_TO = 100, 50  # points of a curve; more markers would run together
_GRID_OPACITY = 0.3  # faint beside the curves
_LONGEST_ASPECT = 3  # a thinner image is stretched to fill its panel
_COLOUR_BAR = (1.03, 0, 0.05, 1)  # left, bottom, width and height: beside the panel, and as tall


@dataclass(frozen=True)
class Sample:
    """A field's values at every combination of the indices in `axes`."""

    field: Field
    axes: list[Array]
    values: Array


def check_available() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib: pip install matplotlib")


def sample(solution: PETSc.Vec, fields: list[Field]) -> list[Sample]:
    """Collective. Of too many fields, the largest. Scalars alone make one curve."""
    shown = sorted(fields, key=lambda field: -field.size)[:_PANELS]
    if len(fields) > 1 and shown[0].size == 1:
        return [_sample(solution, Field("all variables", (solution.getSize(),), 0, (1,)))]
    return [_sample(solution, field) for field in fields if field in shown]


def _sample(solution: PETSc.Vec, field: Field) -> Sample:
    """Of three or more axes, the middle slice along all but the two longest."""
    longest = np.argsort([-length for length in field.shape], kind="stable")[:2]
    limit = _IMAGE_POINTS if _is_image(field) else _LINE_POINTS
    axes = [
        np.linspace(0, length - 1, min(length, limit)).round().astype(np.int64)
        if axis in longest
        else np.array([length // 2])
        for axis, length in enumerate(field.shape)
    ]
    entries = field.entries(np.ix_(*axes))
    first, last = solution.getOwnershipRange()
    mine, values = (first <= entries) & (entries < last), np.zeros(entries.shape)
    values[mine] = solution.array_r[entries[mine] - first]
    return Sample(field, axes, sums(comm_of(solution), values.ravel()).reshape(values.shape))


def _is_image(field: Field) -> bool:
    return len(field.shape) > 2 or (len(field.shape) == 2 and min(field.shape) > _CURVES)


def draw(title: str, history: list[Progress], samples: list[Sample], suffix: str) -> bytes:
    from matplotlib.figure import Figure

    rows = 1 + panel_grid(samples)[0]
    figure = Figure(figsize=(_WIDTH_INCHES, _ROW_INCHES * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    top, bottom = figure.subfigures(2, height_ratios=[1, rows - 1])
    _draw_history(top.subplots(1, _COLUMNS), history)
    draw_solution(bottom, samples)
    picture = io.BytesIO()
    figure.savefig(picture, format=suffix[1:], dpi=_DPI)
    return picture.getvalue()


def panel_grid(samples: list[Sample]) -> tuple[int, int]:
    """The rows and columns that `draw_solution` fills."""
    return math.ceil(len(samples) / _COLUMNS), min(len(samples), _COLUMNS)


def draw_solution(figure: Any, samples: list[Sample]) -> None:
    for number, drawn in enumerate(samples, 1):
        panel = figure.add_subplot(*panel_grid(samples), number)
        (_draw_image if _is_image(drawn.field) else _draw_curves)(panel, drawn)


def _draw_history(panels: Any, history: list[Progress]) -> None:
    groups = {
        "Objective": ["objective"],
        "Residuals": ["constraint_violation", "optimality"],
        "Steps": ["step", "radius"],
    }
    iterations = [row.iteration for row in history]
    for panel, (title, names) in zip(panels, groups.items(), strict=True):
        for name in names:
            values = np.array([getattr(row, name) for row in history])
            shown = np.isfinite(values) & ((values > 0) | (name == "objective"))
            label = name.replace("_", " ") + ("" if values.any() else " (zero)")
            style = ".-" if len(history) < _DOTS_BELOW else "-"
            panel.plot(iterations, np.where(shown, values, np.nan), style, label=label)
            if name != "objective" and shown.any():
                panel.set_yscale("log")
        if len(names) > 1:
            panel.legend()
        panel.set(title=title, xlabel="iteration")
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        panel.grid(alpha=_GRID_OPACITY)


def _draw_curves(panel: Any, drawn: Sample) -> None:
    along = int(np.argmax(drawn.field.shape))
    indices = drawn.axes[along]
    curves = np.moveaxis(drawn.values, along, -1).reshape(-1, len(indices))
    for number, curve in enumerate(curves):
        label = f"[:, {number}]" if along == 0 else f"[{number}, :]"
        panel.plot(indices, curve, "o-" if len(indices) <= _CIRCLES_UP_TO else "-", label=label)
    if len(curves) > 1:
        panel.legend()
    panel.set(title=drawn.field.name, xlabel="index")
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    panel.grid(alpha=_GRID_OPACITY)


def _draw_image(panel: Any, drawn: Sample) -> None:
    shape = drawn.field.shape
    across, up = sorted(np.argsort([-length for length in shape], kind="stable")[:2])
    where = [":" if axis in (across, up) else str(at[0]) for axis, at in enumerate(drawn.axes)]
    aspect = shape[across] / shape[up]
    image = panel.imshow(
        drawn.values.reshape(len(drawn.axes[across]), -1).T,
        origin="lower",
        extent=(-0.5, shape[across] - 0.5, -0.5, shape[up] - 0.5),
        aspect="equal" if 1 / _LONGEST_ASPECT < aspect < _LONGEST_ASPECT else "auto",
    )
    panel.set_title(f"{drawn.field.name}[{', '.join(where)}]")
    panel.set(xlabel=f"axis {across}", ylabel=f"axis {up}")
    panel.locator_params(integer=True)
    panel.figure.colorbar(image, cax=panel.inset_axes(_COLOUR_BAR))
