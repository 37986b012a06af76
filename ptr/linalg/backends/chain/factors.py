"""The factorisation of a chain's KKT matrix, one rank's stages at a time.

Without pivoting, a variable's pivot must not be small beside its column of J. That fails for a
state which the objective does not see. The rows on such variables are first transformed by
y = y' + t J x, which adds about 2 t J'J to W, and changes neither the solution nor the inertia
(Golub and Greif, 2003). A pivot that still comes out as zero is delayed to the coarse system.
"""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.chain.coarse import Coarse
from ptr.linalg.backends.chain.elimination import Elimination
from ptr.linalg.backends.chain.gram import Gram
from ptr.linalg.backends.chain.structure import Stages, positions
from ptr.linalg.backends.factors import Diagonals, Factors, Inertia
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import stored_values
from ptr.runtime.vectors import Array, fetch, sums

_WEAK = 1e-4  # of the mean pivot: a smaller one costs the solution four digits
_WEIGHT = 100.0  # t J'J over a typical entry of W: it must outweigh any negative curvature
_FEW = 0.2  # weak variables for each row: more of them are on nearly every row
_HEAVIER, _HEAVIEST = 100, 1e6  # the steps in which that rises when solutions are inaccurate
_ZERO_PIVOT = 1e-14  # of the size that a pivot of its kind should have
_CANCELLED = 1e-6  # of its own terms: a row's pivot that keeps more is no rounding error
_MOST_DELAYED = 32  # on one rank: each is a dense column, and more mean that the matrix is singular
_SAMPLE = 1000  # entries are enough to tell a typical size


class ChainFactors(Factors):
    def __init__(self, run: Run, stages: Stages, key: Array) -> None:
        """`key` orders the unknowns."""
        self._run, self._stages, self._key = run, stages, key
        self._delayed = np.zeros(stages.size, dtype=bool)
        self._gram: Gram | None = None
        self._covered, self._complete = stages.separators[: stages.n].copy(), False
        self._parts, self._weight = self.keep(Owner()), _WEIGHT
        self._built = self._masked = False
        self._own = np.flatnonzero(np.equal(*stages.hessian))
        self._rows = slice(stages.width, stages.width + stages.m)

    def load(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        stages, self._matrix = self._stages, jacobian
        self._jacobian = stored_values(sparse_part(jacobian))[stages.jacobian_kept]
        self._hessian = np.zeros(len(stages.hessian[0]))
        if hessian is not None:
            np.take(stored_values(hessian), stages.hessian_kept, out=self._hessian, mode="clip")
        self._border = [self._read_row(jacobian, row) for row in stages.border_rows]
        self._square = float(self._jacobian @ self._jacobian)
        self._squares: Array | None = None
        self._curvatures, self._placed = np.zeros(stages.n), False
        self._curvatures[stages.hessian[0][self._own]] = self._hessian[self._own]

    def _read_row(self, jacobian: PETSc.Mat, row: int) -> Array:
        """A border row's entries in this rank's variables."""
        with Owner() as owner:
            entries, unit = (owner.keep(vector) for vector in jacobian.createVecs())
            unit.array[:] = np.arange(*unit.getOwnershipRange()) == row
            jacobian.multTranspose(unit, entries)
            return np.array(entries.array_r)

    def _build(self) -> None:
        """Lays out the matrix, for the present choice of transformation and delayed pivots."""
        stages, keep = self._stages, self._parts.keep
        self._parts.destroy()
        trailing = stages.separators | self._delayed
        place = self._place = positions(self._key, trailing).astype(np.intp)
        self._order = np.empty_like(place)
        self._order[place] = np.arange(stages.size)
        is_row = np.arange(stages.size) >= stages.width
        groups = [stages.hessian, stages.jacobian]
        groups += [(np.arange(stages.n), np.full(stages.n, unknown)) for unknown in stages.border]
        groups += [self._gram.entries] if self._gram else []
        placed = [(place[one], place[other]) for one, other in groups]
        self._local = keep(Elimination(self._run, stages.size, 1.0 - 2 * is_row[trailing], placed))
        last = (stages.long | self._delayed)[trailing]
        self._coarse = keep(Coarse(self._run, stages.names[trailing], is_row[trailing], last))
        self._diagonal = self._local.diagonal[place]
        self._base, self._products = np.zeros((2, len(self._local.values)))
        self._built, self._placed = True, False

    def factor(self, diagonals: Diagonals) -> Inertia:
        self._choose_weight(diagonals)
        while True:
            if not self._built:
                self._build()
            self._fill(diagonals)
            self._local.factor()
            pivots = self._local.pivots
            small = self._small_pivots(pivots, diagonals)
            too_many = len(small) + np.count_nonzero(self._delayed) > _MOST_DELAYED
            counts = [np.count_nonzero(pivots < 0), len(small), too_many]
            negative, delayed, singular = sums(self._run.comm, counts)
            if not delayed:
                break
            if not self._complete:
                self._transform()
                self._choose_weight(diagonals)
            elif singular:
                return Inertia.SINGULAR
            else:
                self._delayed[small], self._built = True, False
        if not self._coarse.factor(self._local.schur, self._least):
            return Inertia.UNKNOWN
        negative += self._coarse.negative
        return Inertia.of(int(negative), self._coarse.zero, self._matrix.getSize()[0])

    def _choose_weight(self, diagonals: Diagonals) -> None:
        """Sets t, after deciding from W's diagonal whether the matrix needs the transformation."""
        stages, diagonal = self._stages, self._curvatures + diagonals.shift
        sample = np.abs(diagonal[:: 1 + len(diagonal) // _SAMPLE | 1])
        logs = np.log(sample[sample > 0])
        total, count, square, rows = sums(
            self._run.comm, [logs.sum(), len(logs), self._square, stages.m]
        )
        self._typical = math.exp(total / count) if count else 1.0
        self._row_size = (square / max(rows, 1) or 1.0) / self._typical
        if not self._complete:
            self._cover(diagonal * self._row_size, diagonals.free, rows)
        wanted = 0.0 if self._gram is None else self._weight / self._row_size
        self._t = wanted / (1 + 2 * wanted * diagonals.regularisation)
        self._least = _ZERO_PIVOT * min(
            self._typical, self._row_size / (self._weight if wanted else 1)
        )

    def _cover(self, pivots: Array, free: Array | None, rows: float) -> None:
        """Transforms all rows if many variables are weak. Refinement copes with a few of those."""
        stages = self._stages
        if self._squares is None:
            self._squares = np.bincount(stages.jacobian[1], self._jacobian**2, stages.width)
        squares = np.where(self._covered, 0.0, self._squares[: stages.n])
        squares *= 1.0 if free is None else free
        weak, flat = (np.abs(pivots) < share * squares for share in (_WEAK, _WEAK**2))
        counts = sums(self._run.comm, [np.count_nonzero(weak), np.count_nonzero(flat)])
        if counts[0] > _FEW * rows or (counts[1] and self._gram is not None):
            self._transform()
        elif counts[1]:
            self._transform(flat)

    def _transform(self, weak: Array | None = None) -> None:
        """The rows on these variables, or else all rows."""
        if self._gram is not None:
            self.release(self._gram)
        self._gram, self._built = self.keep(Gram(self._stages, weak)), False
        if weak is None:
            self._complete = True
        else:
            self._covered |= weak

    def _small_pivots(self, pivots: Array, diagonals: Diagonals) -> Array:
        """Their unknowns. A row whose variables are all at their bounds has a right to one."""
        places = np.flatnonzero(~(np.abs(pivots) > self._least))
        if not len(places):
            return places
        stages, (rows, columns) = self._stages, self._stages.jacobian
        stiffness = np.full(stages.width, self._typical)
        stiffness[: stages.n] = np.maximum(self._curvatures + diagonals.shift, self._typical)
        terms = self._jacobian**2 / stiffness[columns]
        due, unknowns = np.bincount(rows, terms, stages.size), self._order[places]
        rightful = (due[unknowns] > 0) & (-pivots[places] > _CANCELLED * due[unknowns])
        return np.sort(unknowns[~rightful])

    def _fill(self, diagonals: Diagonals) -> None:
        local, stages, delta, t = self._local, self._stages, diagonals.regularisation, self._t
        if diagonals.masked:
            self._place_entries(self._masks(diagonals))
        elif not self._placed or self._masked:
            self._place_entries(None)
        self._placed, self._masked = True, diagonals.masked
        if self._gram is None:
            local.values[:] = self._base
        else:
            np.multiply(self._products, t, out=local.values)
            np.add(local.values, self._base, out=local.values)
            if delta:
                short = np.flatnonzero(self._gram.short)
                local.values[local.slots[1][short]] *= 1 - t * delta
                both = local.slots[-1][self._gram.weights == 2]
                local.values[both] -= 0.5 * t * t * delta * self._products[both]
        shift = diagonals.shift
        lower: Array | float = -delta
        if diagonals.free is not None:
            shift = np.where(diagonals.free, shift, self._typical)
        if diagonals.active is not None:
            lower = np.where(diagonals.active, lower, -self._row_size)
        local.values[self._diagonal[: stages.n]] += shift
        local.values[self._diagonal[self._rows]] += lower

    def _masks(self, diagonals: Diagonals) -> Array:
        """1 for each unknown here that is kept."""
        stages, masks = self._stages, np.ones(self._stages.size)
        with Owner() as owner:
            free, active = (owner.keep(vector) for vector in self._matrix.createVecs())
            free.array[:] = 1.0 if diagonals.free is None else diagonals.free
            active.array[:] = 1.0 if diagonals.active is None else diagonals.active
            masks[: stages.width] = np.concatenate([free.array_r, fetch(free, stages.ghosts)])
            masks[self._rows] = active.array_r
            masks[stages.border] = fetch(active, stages.border_rows)
        return masks

    def _place_entries(self, masks: Array | None) -> None:
        """The parts that stay the same at one point."""
        stages, local = self._stages, self._local
        parts = [self._hessian, self._jacobian, *self._border]
        if masks is not None:
            pairs = [
                stages.hessian,
                stages.jacobian,
                *((slice(stages.n), k) for k in stages.border),
            ]
            parts = [v * masks[i] * masks[j] for v, (i, j) in zip(parts, pairs, strict=True)]
        for slots, values in zip(local.slots, parts, strict=False):
            self._base[slots] = values
        if self._gram is not None:
            self._products[local.slots[-1]] = self._gram.weights * self._gram.load(parts[1])

    def solve(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool = False
    ) -> bool:
        stages, local, gram = self._stages, self._local, self._gram
        b = np.zeros(stages.size)
        b[: stages.n], b[self._rows] = top.array_r, bottom.array_r
        if gram is not None:
            b[: stages.width] += gram.transposed_product(self._t * b[self._rows])
        np.take(b, self._order, out=local.right_side, mode="clip")
        np.take(
            local.complete(self._coarse.solve(local.condense())), self._place, out=b, mode="clip"
        )
        d.array[:], y.array[:] = b[: stages.n], b[self._rows]
        if gram is not None:
            y.array[:] += self._t * gram.product(b[: stages.width])
        return True

    def tighten(self) -> bool:
        if not self._complete:
            self._transform()
        elif self._weight < _HEAVIEST:
            self._weight *= _HEAVIER
        else:
            return False
        return True

    def describe(self) -> str:
        return "LDL' by stages"

    def solvers(self) -> list[PETSc.KSP]:
        return self._local.solvers() if self._built else []
