"""DTOC4 and CONTROL3D(B) as distributed callbacks, written by hand for TAO and ROL.

Both have the form f = sum(w (x - d)^2) / 2 and c = A x + b + g(x), where g acts on each stage or
grid point alone. f is divided by the cell size `unit`, so that its gradient is of order one.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

Entries = dict[tuple[int, int], Any]


class Stages:
    """`linear` is A, with `width` variables and `height` rows to a point."""

    unit: float
    weights: Any
    target: Any = 0.0
    constant: Any = 0.0
    bounds: tuple[list[float], list[float]] | None = None

    def __init__(self, linear: Any, width: int, height: int) -> None:
        self.width, self.height = width, height
        layout = PETSc.Vec().createMPI(linear.shape[1] // width)
        first, last = layout.getOwnershipRange()
        layout.destroy()
        self.points = np.arange(first, last, dtype=PETSc.IntType)
        own = linear.tocsr()[first * height : last * height]
        sizes = (own.shape[0], None), (self.points.size * width, None)
        self.linear = PETSc.Mat().createAIJ(sizes, csr=(own.indptr, own.indices, own.data))

    def nonlinear(self, *variables: Any) -> tuple[Any, Entries, Entries]:
        """g, which only enters a point's first row, and its first and second derivatives."""
        raise NotImplementedError

    def states(self) -> Any:
        """The global number of the state that each of this rank's rows determines."""
        return self.points * self.width

    def _by_point(self, x: Any) -> Any:
        return x.array_r.reshape(-1, self.width)

    def _add(self, matrix: Any, height: int, entries: Entries, factor: Any = 1.0) -> None:
        for (row, column), values in entries.items():
            places = self.points * height + row, self.points * self.width + column
            arrays = [array[:, None] for array in (*places, factor * values)]
            matrix.setValuesRCV(*arrays, addv=True)

    def objective(self, x: Any, gradient: Any) -> float:
        error = self._by_point(x) - self.target
        gradient.array = (self.weights * error).ravel()
        return x.getComm().tompi4py().allreduce(float(gradient.array_r @ error.ravel())) / 2

    def constraints(self, x: Any, c: Any) -> None:
        self.linear.mult(x, c)
        rows = c.array.reshape(-1, self.height)
        rows += self.constant
        rows[:, 0] += self.nonlinear(*self._by_point(x).T)[0]

    def jacobian(self, x: Any, matrix: Any) -> None:
        self.linear.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._add(matrix, self.height, self.nonlinear(*self._by_point(x).T)[1])
        matrix.assemble()

    def hessian(self, x: Any, y: Any, matrix: Any) -> None:
        matrix.zeroEntries()
        self._add(matrix, self.width, {(k, k): w for k, w in enumerate(self.weights.T)})
        second = self.nonlinear(*self._by_point(x).T)[2]
        self._add(matrix, self.width, second, y.array_r[:: self.height])
        matrix.assemble()


class Dtoc4(Stages):
    """The last stage has no dynamics, so its two rows hold the initial conditions."""

    def __init__(self, size: int) -> None:
        self.unit = a = 5 / size
        stage, moves = np.arange(size), np.arange(size) < size - 1
        dynamics = {(0, 0): 1 + a, (0, 1): -a, (0, 2): a, (1, 0): a, (1, 1): 1}
        parts = [(v * moves, 2 * stage + i, 3 * stage + j) for (i, j), v in dynamics.items()]
        parts += [(-np.ones(size), 2 * stage + i, 3 * np.roll(stage, -1) + i) for i in (0, 1)]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        super().__init__(sparse.coo_matrix((values, (rows, columns)), (2 * size, 3 * size)), 3, 2)
        self.step = a * moves[self.points]
        self.constant = np.outer(~moves[self.points], [0.0, 1.0])
        self.weights = np.full((self.points.size, 3), 2.0)
        self.weights[self.points % (size - 1) == 0, :2] = 1

    def states(self) -> Any:
        following = (self.points + 1) % (self.linear.getSize()[1] // self.width)
        return np.ravel([following * self.width, following * self.width + 1], "F")

    def nonlinear(self, *variables: Any) -> tuple[Any, Entries, Entries]:
        (p, q, _), a = variables, self.step
        first = {(0, 0): -a * q**2, (0, 1): -2 * a * p * q}
        return -a * q**2 * p, first, {(0, 1): -2 * a * q, (1, 0): -2 * a * q, (1, 1): -2 * a * p}


class Control3d(Stages):
    def __init__(self, size: int) -> None:
        side, self.h = size - 2, 1 / (size - 1)
        self.unit = self.h**3
        line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
        states = sparse.kron(sparse.kronsum(sparse.kronsum(line, line), line), [[1, 0]], "csr")
        controls = sparse.kron(sparse.eye(side**3), [[0, -(self.h**2)]], "csr")
        super().__init__(states + controls, 2, 1)
        r = self.h * (1 + np.transpose(np.unravel_index(self.points, 3 * [side])))
        self.target = np.outer(3 * np.exp(-20 * ((r - [0.3, 0.4, 0.6]) ** 2).sum(axis=1)), [1, 0])
        self.weights = np.tile([1, 1e-4], (self.points.size, 1))

    def nonlinear(self, *variables: Any) -> tuple[Any, Entries, Entries]:
        y, h2 = variables[0], self.h**2
        return h2 * y**3, {(0, 0): 3 * h2 * y**2}, {(0, 0): 6 * h2 * y}


class Control3db(Control3d):
    bounds = [PETSc.NINFINITY, 0.0], [PETSc.INFINITY, 80.0]


PROBLEMS = {"DTOC4": Dtoc4, "CONTROL3D": Control3d, "CONTROL3DB": Control3db}
