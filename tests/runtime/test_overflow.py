"""Counts and offsets past 2³¹, on objects that take no memory in proportion to them."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import ptr
from ptr.modelling.maps import Map
from ptr.modelling.splitting.boxes import Boxes
from ptr.modelling.splitting.grids import grid_space
from ptr.runtime import indices, storage
from ptr.runtime.matrices import Pattern
from ptr.runtime.vectors import plain

pytestmark = pytest.mark.mpi

FAR = 2**32 + 5
WIDE = np.dtype(PETSc.IntType).itemsize == 8


def test_ranks_that_fit_alone_but_not_together_are_refused(monkeypatch):
    monkeypatch.setattr(indices, "LARGEST_INDEX", 10 * MPI.COMM_WORLD.size - 1)
    with pytest.raises(ptr.InputError, match="64-bit"):
        plain((10, None), MPI.COMM_WORLD)


def test_variables_and_rows_that_overflow_only_in_the_kkt_system(monkeypatch):
    model = ptr.Model()
    x = model.variables(60, lower=0)
    model.minimize(ptr.sum(x**2))
    model.subject_to(x[:50] ** 3 >= 1)
    monkeypatch.setattr(indices, "LARGEST_INDEX", 150)
    with pytest.raises(ptr.InputError, match="160 unknowns"):
        ptr.solve(model)


def test_a_files_far_entries_are_read_and_checked_by_their_own_positions(tmp_path):
    values = np.array([1.5, -2.0])
    with open(tmp_path / "sparse", "wb") as file:
        file.seek(8 + 8 * FAR)
        file.write(values.astype(storage.PETSC_REAL).tobytes())
    found = storage.read_part(tmp_path / "sparse", 8, storage.PETSC_REAL, FAR, FAR + 2)
    assert list(found) == list(values)
    assert storage.checksum(values, FAR) != storage.checksum(values, FAR % 2**32)


def test_a_matrix_keeps_its_last_column():
    width = FAR if WIDE else 2**31 - 1
    rows, columns = np.array([[2, 0, 2], [width - 1, 1, 0]], dtype=PETSc.IntType)
    with Pattern(MPI.COMM_SELF, ((3, 3), (width, width)), rows, columns) as pattern:
        found = pattern.fill(np.array([1.0, 2, 3])).getRow(2)
        assert [list(part) for part in found] == [[0, width - 1], [3, 1]]


def test_the_last_of_many_ranks_finds_its_box_in_a_huge_grid():
    side, ranks, model = 2048 if WIDE else 1280, 4096, ptr.Model()
    y = model.variables((side,) * 3)
    terms = model.subject_to(y[2:] + y[:-2] == y[1:-1]).terms
    space = grid_space(ranks, y, (range(side),) * 3, [], terms)
    boxes = Boxes(SimpleNamespace(rank=ranks - 1, size=ranks), space, [y], terms)
    region = boxes.site(y).region
    assert np.prod([len(run) for run in region]) == side**3 // ranks
    assert Map.over(region).flat(y.shape).max() == side**3 - 1
    assert boxes.owners(y, np.unravel_index([side**3 - 1], y.shape)) == ranks - 1
