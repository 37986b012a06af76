"""Banded systems of equations from CUTEst, with no objective. The size is their number."""

from math import pi

from mpi4py import MPI

from ptr.modelling import Model, atan, sin, tan


def artif(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    x = model.variables(size + 2, start=1.0, name="x")
    model.fix(x[[0, -1]], 0.0)
    # This sawtooth is i mod 100, without a table of global length.
    i = model.index(size) + 1
    frequency = 49.5 + 100 / pi * atan(tan(pi / 100 * (i - 49.5)))
    model.subject_to(
        atan(sin(frequency * x[1:-1])) == 0.05 * (x[:-2] + x[1:-1] + x[2:]), name="row"
    )
    return model


def broydnbd(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """Broyden's banded system as CUTEst has it: the inner rows swap most squares and cubes."""
    model = Model(comm)
    x = model.variables(size, start=1.0, name="x")
    square, cube = x + x**2, x + x**3
    for i in (*range(5), size - 2, size - 1):
        others = sum(square[j] for j in range(max(i - 5, 0), min(i + 2, size)) if j != i)
        model.subject_to(2 * x[i] + 5 * x[i] ** 3 == others, name=f"row_{i}")
    others = sum(cube[k : size - 7 + k] for k in range(5)) + square[6:-1]
    model.subject_to((2 * x + 5 * x**2)[5:-2] == others, name="inner")
    return model
