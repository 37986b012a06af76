"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel."""

import numpy as np
from petsc4py import PETSc

from ptr.hessians.secant import LEAST_COSINE, Secant
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.matrices import is_assembled
from ptr.runtime.vectors import dots, sums


class LimitedMemory(Secant):
    """W = B - [B S, Y] inv([S'B S, L; L', -D]) [B S, Y]', with B = scale diag(metric)."""

    def __init__(self, nlp: StandardForm, *, damped: bool) -> None:
        super().__init__(nlp, damped=damped)
        size = nlp.variables.getLocalSize()
        self._steps, self._changes = np.zeros((2, nlp.run.options.lbfgs_pairs, size))
        self._image = self.new_vector(nlp.variables)
        self._image.set(1.0)
        if nlp.metric is not None and is_assembled(nlp.metric):
            nlp.metric.getDiagonal(self._image)
        self._weights = self._image.array_r.copy()
        self._weights[nlp.slacks] = 0.0
        self._curvature: Curvature | None = None

    def at(self, point: Point, y: PETSc.Vec, sigma: float = 1.0) -> Curvature:
        return self._compact()

    def _compact(self) -> Curvature:
        if self._curvature is None:
            k, first = self.state.pairs, self.state.scale * self._weights
            vectors = np.vstack([first * self._steps[:k], self._changes[:k]])
            products = sums(self.nlp.run.comm, self._steps[:k] @ vectors.T)
            lower, diagonal = np.tril(products[:, k:], -1), np.diag(np.diag(products[:, k:]))
            block = np.block([[products[:, :k], lower], [lower.T, -diagonal]])
            try:
                self._curvature = Curvature(None, first, vectors, -np.linalg.inv(block))
            except np.linalg.LinAlgError:
                self.state.pairs = 0
                self._curvature = Curvature(None, first)
        return self._curvature

    def _update(self, s: PETSc.Vec, change: PETSc.Vec) -> None:
        self._compact().mult(s, self._image)
        slope, curvature = dots((s, change), (s, self._image))
        if self.state.pairs == 0 and slope > 0:
            curvature = slope  # the first scale is arbitrary, so nothing to damp towards
        step = s.array_r
        damped = self._damp(change.array_r, self._image.array_r, slope, curvature)
        dual = np.divide(damped, self._weights, out=np.zeros_like(damped), where=self._weights > 0)
        local = [step @ damped, damped @ damped, damped @ dual]
        slope, square, weighted = sums(self.nlp.run.comm, local)
        if not slope > LEAST_COSINE * np.sqrt(square):
            return
        if self.state.pairs == len(self._steps):
            self._steps[:-1], self._changes[:-1] = self._steps[1:], self._changes[1:]
            self.state.pairs -= 1
        self._steps[self.state.pairs], self._changes[self.state.pairs] = step, damped
        self.state.pairs += 1
        self.state.scale, self._curvature = float(weighted / slope), None

    def persist(self, archive: Archive) -> None:
        archive.fields("secant", self.state)
        for k in range(self.state.pairs):
            archive.variables(f"pair{k}.step", self._steps[k])
            archive.variables(f"pair{k}.change", self._changes[k])
        self._curvature = None
