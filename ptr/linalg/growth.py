"""How a problem's graph grows around a point, which tells a grid from a chain and predicts fill."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import column_lengths, dense_rows, is_long, row_lengths
from ptr.runtime.vectors import Array, comm_of, scramble, sums

_SEEDS = 3  # one alone might lie in a corner
_CANDIDATES = 60  # enough even if most variables act on nothing, as controls under a mask do
_FEWEST_STEPS, _MOST_STEPS = 4, 10  # each goes through a row, and so across two cells of a grid
_OFFSET = 0.25  # of a step: the seed's own cell
_CLEARLY_CHAIN, _CLEARLY_SOLID = 1.2, 2.8  # dimensions that more steps would not overturn
_CROWDED = 0.2  # of the variables: beyond it, the boundaries stop the growth
_GRID, _SOLID = 1.6, 2.5  # dimensions: boundaries make those measured lower than 2 and 3
_CUT = 0.25  # the best cut is half of the shell around half of the variables
_SLICES = 4  # of a strip, in the shell that one step adds: two cells at each end
_WIDE = 0.25  # of the rows: fewer wide ones are a border
_SAMPLED_ROWS, _BAND = 20, 40  # a grid whose rows span fewer columns is a narrow chain


@dataclass(frozen=True)
class Growth:
    """Attributes:
    dimension: The power of the distance with which the variables within it grow.
    separator: About how many unknowns of the KKT matrix cut its graph in two.
    least_front: How many a band around it holds at least, however narrow it is far from here.
    """

    dimension: float
    separator: float
    least_front: float = 0.0

    @property
    def is_grid(self) -> bool:
        return self.dimension > _GRID

    @property
    def is_solid(self) -> bool:
        """Whether it has three dimensions or more."""
        return self.dimension > _SOLID


def is_banded(matrix: PETSc.Mat) -> bool:
    """From a sample of the rows, so at no cost in proportion to the size. Collective."""
    (first, last), height = matrix.getOwnershipRange(), matrix.getSize()[0]
    sample = np.random.default_rng(0).integers(height, size=_SAMPLED_ROWS)
    rows = (
        sparse_part(matrix).getRow(row)[0] for row in sample[(first <= sample) & (sample < last)]
    )
    wide = sum(len(columns) and np.ptp(columns) > _BAND for columns in rows)
    return bool(sums(comm_of(matrix), [wide])[0] < _WIDE * _SAMPLED_ROWS)


def growth(hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> Growth:
    """Dense rows and columns are left out, as they would join everything. Collective."""
    comm, n = comm_of(jacobian), jacobian.getSize()[1]
    couplings = 0 if hessian is None else row_lengths(hessian)
    heights = column_lengths(jacobian) + couplings
    with Owner() as owner:
        x, y = map(owner.keep, jacobian.createVecs())
        image = owner.new_vector(x)
        columns = _weights(x, ~is_long(comm, heights))
        rows = _weights(y, ~dense_rows(jacobian))
        y.array[:] = rows
        jacobian.multTranspose(y, image)
        linked = ((image.array_r != 0) | (couplings > 1)) & (columns != 0)
        reached, volumes = _seeds(x, linked), [float(_SEEDS)]
        for steps in range(1, _MOST_STEPS + 1):
            np.multiply(columns, reached, out=x.array)
            jacobian.mult(x, y)
            y.array[:] *= rows
            jacobian.multTranspose(y, image)
            if hessian is not None:
                hessian.multAdd(x, image, image)
            reached |= image.array_r != 0
            volumes.append(sums(comm, [np.count_nonzero(reached)])[0])
            near, far = steps // 2 + _OFFSET, steps + _OFFSET
            dimension = math.log(volumes[steps] / volumes[steps // 2]) / math.log(far / near)
            crowded = volumes[-1] > _CROWDED * n
            clear = not _CLEARLY_CHAIN < dimension < _CLEARLY_SOLID
            if steps >= _FEWEST_STEPS and (crowded or clear):
                break
    dimension = max(dimension, 3.0 if crowded and steps == _FEWEST_STEPS else 1.0)

    radius = far * (0.5 * n * _SEEDS / volumes[-1]) ** (1 / dimension)
    shell = (volumes[-1] - volumes[-2]) / _SEEDS * sum(jacobian.getSize()) / n
    least_front = shell / _SLICES * (dimension > _GRID)
    return Growth(dimension, min(_CUT * dimension * n / radius, n), least_front)


def _seeds(layout: PETSc.Vec, linked: Array) -> Array:
    """A mask of a few variables, `linked` to others if such can be found. Collective."""
    drawn = np.random.default_rng(0).integers(layout.getSize(), size=_CANDIDATES)
    drawn -= layout.getOwnershipRange()[0]
    mine = (drawn >= 0) & (drawn < len(linked))
    good = np.zeros(_CANDIDATES)
    good[mine] = linked[drawn[mine]]
    chosen = np.argsort(-sums(comm_of(layout), good), kind="stable")[:_SEEDS]
    mask = np.zeros(len(linked), dtype=bool)
    mask[drawn[chosen[mine[chosen]]]] = True
    return mask


def _weights(vector: PETSc.Vec, kept: Array) -> Array:
    """Scrambled, so that no entries cancel."""
    scramble(vector)
    return np.asarray(vector.array_r * kept)
