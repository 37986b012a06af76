"""Orthogonal regression from CUTEst: the curve that passes nearest to a set of points.

The unknowns are the curve's parameters, which make dense columns of the Jacobian, and a point on
the curve for each data point. The size is the number of points, or for ORTHREGA its base-4 log.
"""

import numpy as np
from mpi4py import MPI

from ptr.modelling import Model, cos, sin
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import as_expression
from ptr.runtime.errors import InputError
from ptr.runtime.indices import LARGEST_INDEX, check_count
from ptr.runtime.vectors import Array

Points = tuple[Expression, Expression]
PI = 3.1415926535  # as CUTEst rounds it


def orthrega(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """A conic through a fractal. Its points form a table, so the data is a row plus a column."""
    model = Model(comm)
    split = (size + 1) // 2
    curve = model.variables(5, start=[1, 0, 1, 0, 0], name="curve")
    if 2 * size >= LARGEST_INDEX.bit_length():  # before the data exhausts the memory
        raise InputError(f"ORTHREGA has 4^{size} points, which overflow PETSc's index type")
    coarse, fine = 0.5 + _fractal(range(split)), _fractal(range(split, size))
    x, y = (as_expression(coarse[:, k, None]) + fine[:, k] for k in range(2))
    _conic(model, curve, *_nearest(model, (x, y)))
    return model


def orthregc(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """A conic through a perturbed ellipse."""
    model = Model(comm)
    curve = model.variables(5, start=[1, 0, 1, 1, 1], name="curve")
    angle, stretch = _sweep(model, size, 0.2)
    along, across = 2 * cos(angle) * stretch, sin(angle) * stretch
    data = along * cos(2) - across * sin(2), along * sin(2) + across * cos(2)
    _conic(model, curve, *_nearest(model, data))
    return model


def orthregd(
    size: int, comm: MPI.Intracomm | None = None, noise: float = 0.2, *, outlier: bool = False
) -> Model:
    """A circle, stated by a quartic that is singular at its centre, through a limaçon."""
    model = Model(comm)
    curve = model.variables(3, start=[1, 0, 1], name="curve")
    angle, stretch = _sweep(model, size, noise)
    radius = (1 + 1.7**2 + cos(angle)) * stretch
    x, y = _nearest(model, (radius * cos(angle), radius * sin(angle)), outlier=outlier)
    square = (x - curve[0]) ** 2 + (y - curve[1]) ** 2
    model.subject_to(square**2 == square * (1 + curve[2] ** 2) ** 2, name="on_curve")
    return model


def orthrdm2(size: int, comm: MPI.Intracomm | None = None) -> Model:
    return orthregd(size, comm, noise=0.1)


def orthrds2(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """One point lies near the centre, where its constraint's gradient vanishes."""
    return orthregd(size, comm, outlier=True)


def _fractal(levels: range) -> Array:
    """Every sum of one offset from each level, with the last level varying fastest."""
    offsets, points = np.array([[9, 9], [6, -6], [-9, -9], [-6, 6]]), np.zeros((1, 2))
    for level in levels:
        points = (points[:, None] + offsets / PI**level).reshape(-1, 2)
    return points


def _sweep(model: Model, size: int, noise: float) -> tuple[Expression, Expression]:
    """Even angles around a circle, and a pseudo-random factor near 1 for each."""
    check_count(size, "points")
    angle = model.index(size) * (2 * PI / size)
    return angle, 1 + noise * cos(237.1531 * angle)


def _nearest(model: Model, data: Points, *, outlier: bool = False) -> Points:
    """Points that start at the data, and whose distance from it is minimised."""
    x, y = (model.variables(data[0].shape, name=name) for name in "xy")
    pieces: list[tuple[Expression, Expression]] = []
    for ours, given, fifth in zip((x, y), data, (1.1, 0.1), strict=True):
        if outlier:
            pieces += [
                (ours[:4], given[:4]),
                (ours[4], as_expression(fifth)),
                (ours[5:], given[5:]),
            ]
        else:
            pieces.append((ours, given))
    for entries, values in pieces:
        model.start(entries, values)
    model.minimize(sum(((entries - values) ** 2).sum() for entries, values in pieces))
    return x, y


def _conic(model: Model, curve: Expression, x: Expression, y: Expression) -> None:
    a, b, c, d, e = curve
    model.subject_to(
        a * x**2 + 2 * b * x * y + c * y**2 - 2 * (d * x + e * y) == 1, name="on_curve"
    )
