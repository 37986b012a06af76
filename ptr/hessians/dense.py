"""Dense BFGS and SR1, for small problems: every rank holds the whole matrix."""

import numpy as np
from petsc4py import PETSc

from ptr.hessians.secant import LEAST_COSINE, Secant
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import Pattern
from ptr.runtime.vectors import Array, gather, scatter

LARGEST = 2000  # variables: 32 MB on every rank, and a dense factorisation each step
_LEAST_SR1_COSINE = 1e-6  # the usual rule for skipping an update that would blow up


class DenseSecant(Secant):
    def __init__(self, nlp: StandardForm, *, symmetric_rank_one: bool, damped: bool) -> None:
        super().__init__(nlp, damped=damped)
        self._sr1 = symmetric_rank_one
        mine = np.delete(np.arange(nlp.variables.getLocalSize()), nlp.slacks)
        first = nlp.variables.getOwnershipRange()[0]
        everyone = nlp.run.comm.allgather(mine + first)
        self._places = np.concatenate(everyone)
        if len(self._places) > LARGEST:
            raise InputError(f"dense quasi-Newton takes up to {LARGEST} variables: use 'lbfgs'")
        before = sum(map(len, everyone[: nlp.run.comm.rank]))
        self._mine = slice(before, before + len(mine))
        self._matrix = np.eye(len(self._places))
        rows, columns = np.repeat(mine, len(self._places)), np.tile(self._places, len(mine))
        sizes = (nlp.variables.getSizes(), nlp.variables.getSizes())
        self._pattern = self.keep(Pattern(nlp.run.comm, sizes, rows, columns))

    def at(self, point: Point, y: PETSc.Vec, sigma: float = 1.0) -> Curvature:
        return Curvature(self._pattern.fill(self.state.scale * self._matrix[self._mine].ravel()))

    def _update(self, s: PETSc.Vec, change: PETSc.Vec) -> None:
        step, target = gather(s)[self._places], gather(change)[self._places]
        first = self._damped and self.state.pairs == 0
        if first and step @ target > LEAST_COSINE * np.linalg.norm(target):
            self.state.scale = float(step @ target)
        self.state.pairs += 1
        (self._update_sr1 if self._sr1 else self._update_bfgs)(step, target / self.state.scale)

    def _update_sr1(self, step: Array, target: Array) -> None:
        error = target - self._matrix @ step
        if abs(error @ step) > _LEAST_SR1_COSINE * np.linalg.norm(error):
            self._matrix += np.outer(error, error / (error @ step))

    def _update_bfgs(self, step: Array, target: Array) -> None:
        image = self._matrix @ step
        curvature = float(step @ image)
        target = self._damp(target, image, float(step @ target), curvature)
        if curvature > 0 and step @ target > LEAST_COSINE * np.linalg.norm(target):
            self._matrix += np.outer(target, target / (step @ target))
            self._matrix -= np.outer(image, image / curvature)

    def persist(self, archive: Archive) -> None:
        archive.fields("secant", self.state)
        entries = PETSc.Vec().createMPI(self._matrix.size, comm=self.nlp.run.comm)
        order = np.argsort(self.nlp.file_places()[self._places])
        scatter(self._matrix[np.ix_(order, order)].ravel(), entries)
        archive.vector("secant.matrix", entries)
        self._matrix[np.ix_(order, order)] = gather(entries).reshape(self._matrix.shape)
        entries.destroy()
