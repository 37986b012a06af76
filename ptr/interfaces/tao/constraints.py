"""TAO's equalities and inequalities, as the constraints of a `Problem`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.tao import native
from ptr.interfaces.tao.callbacks import SETTERS, callback_of, setter_names
from ptr.model.checks import check_layout
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import Pattern, is_assembled, local_entries, pattern_key, shell
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import anywhere, comm_of


class Constraints(Owner):
    """Attributes:
    parts: Keywords of `Problem`. There are none if the program has no constraints.
    notes: What the user should know about the translation.
    """

    def __init__(self, tao: PETSc.TAO, x: PETSc.Vec) -> None:
        """Collective."""
        self.parts: dict[str, Any] = {}
        with together(comm_of(x)):
            kinds = [self.keep(_Block(tao, kind)) for kind in ("equality", "inequality")]
            self.notes = kinds[1].read_bounds(tao)
        # A Hessian callback or a monitor may read these, and would crash on NULL.
        self._duals = [self.new_vector(b.vector) if b.constraints else PETSc.Vec() for b in kinds]
        native.set_dual_variables(tao, *self._duals)
        if blocks := [block for block in kinds if block.constraints]:
            whole = blocks[0] if len(blocks) == 1 else self.keep(_Stack(blocks, x))
            self.parts = {
                "constraints": whole.constraints,
                "constraint_vector": whole.vector,
                "jacobian": whole.jacobian,
                "jacobian_matrix": whole.matrix,
                "constraint_lower": np.concatenate([block.lower for block in blocks]),
                "constraint_upper": np.concatenate([block.upper for block in blocks]),
            }

    def store_multipliers(self, y: PETSc.Vec) -> None:
        """For `TaoGetDualVariables`, with the signs of TAO's `pdipm`: f + DE'g - DI'h."""
        equality, inequality = self._duals
        split = equality.getLocalSize() if equality else 0
        if equality:
            equality.array[:] = y.array_r[:split]
        if inequality:
            inequality.array[:] = -y.array_r[split : split + inequality.getLocalSize()]


class Readable(Owner):
    """A matrix of the program's, assembled, and as AIJ if it has entries."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._converted = matrix, None
        self.stored = is_assembled(matrix) or matrix.getType().endswith(("dense", "baij"))

    def current(self) -> PETSc.Mat:
        if self.stored and anywhere(comm_of(self._matrix), not self._matrix.assembled):
            self._matrix.assemble()
        if is_assembled(self._matrix) or not self.stored:
            return self._matrix
        self.release(self._converted)
        self._converted = self.keep(self._matrix.convert("aij", PETSc.Mat()))
        return self._converted


class _Block(Owner):
    """TAO's equalities c(x) = 0, or its inequalities c(x) >= 0.

    Attributes:
        constraints: The callback, or None if the program has no constraints of this kind.
        lower, upper: The limits of this rank's rows.
    """

    def __init__(self, tao: PETSc.TAO, kind: str) -> None:
        values, slopes = f"{kind}_constraints", f"jacobian_{kind}"
        self.constraints: Any = callback_of(tao, values)
        self._fill = callback_of(tao, slopes)
        (self.vector,) = map(self.keep, native.objects(tao, SETTERS[values]))
        self.matrix, self._source = map(self.keep, native.objects(tao, SETTERS[slopes]))
        if (self.constraints and not self.matrix) or (self.matrix and not self.vector):
            raise InputError(
                f"{setter_names(values)} needs its Vec, and {setter_names(slopes)} its Mat"
            )
        rows = self.vector.getLocalSize() if self.constraints else 0
        self.lower, self.upper = np.zeros(rows), np.full(rows, 0 if kind == "equality" else np.inf)

    def read_bounds(self, tao: PETSc.TAO) -> list[str]:
        """Takes the limits of `TaoSetInequalityBounds` in place of c(x) >= 0. Returns any note."""
        lower, upper = map(self.keep, native.inequality_bounds(tao))
        for bound in filter(None, (lower, upper)):
            if not self.constraints:
                raise InputError(
                    f"TaoSetInequalityBounds needs {setter_names('inequality_constraints')}"
                )
            check_layout("an inequality bound", "entries", bound.getSizes(), self.vector)
        if lower:
            self.lower = lower.array_r.copy()
        if upper:
            self.upper = upper.array_r.copy()
        if upper and not lower:
            self.lower = np.full_like(self.lower, -np.inf)
            return [
                "the inequalities have no lower limit, as TaoSetInequalityBounds was given none"
            ]
        return []

    def jacobian(self, x: PETSc.Vec, _: PETSc.Mat) -> None:
        if self._fill is not None:
            self._fill(x, self.matrix, self._source or self.matrix)


class _Stack(Owner):
    """Two blocks as one. Each rank has its equalities first, and then its inequalities."""

    def __init__(self, blocks: list[_Block], x: PETSc.Vec) -> None:
        self._blocks, self._comm = blocks, comm_of(x)
        self._readable = [self.keep(Readable(block.matrix)) for block in blocks]
        self._work, self._sum = (
            [self.new_vector(block.vector) for block in blocks],
            self.new_vector(x),
        )
        self._split, rest = (block.vector.getLocalSize() for block in blocks)
        self.vector = self.keep(PETSc.Vec().createMPI((self._split + rest, None), comm=self._comm))
        self._sizes, self._key = (self.vector.getSizes(), x.getSizes()), [(-1, -1)]
        if all(part.stored for part in self._readable):
            none = np.zeros(0, int)
            self._pattern = self.keep(Pattern(self._comm, self._sizes, none, none))
            self.matrix = self._pattern.matrix
        else:
            self.matrix = self.keep(shell(self.vector, x, self._forward, self._backward))

    def constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None:
        self._join([block.constraints for block in self._blocks], x, c)

    def _forward(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self._join([block.matrix.mult for block in self._blocks], v, out)

    def _join(self, functions: list[Callable[..., Any]], x: PETSc.Vec, out: PETSc.Vec) -> None:
        for function, work in zip(functions, self._work, strict=True):
            function(x, work)
            work.assemble()
        np.concatenate([work.array_r for work in self._work], out=out.array)

    def _backward(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        pieces = np.split(y.array_r, [self._split])
        parts = zip(self._blocks, self._work, pieces, (out, self._sum), strict=True)
        for block, work, piece, target in parts:
            work.array[:] = piece
            block.matrix.multTranspose(work, target)
        out.axpy(1.0, self._sum)

    def jacobian(self, x: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        for block in self._blocks:
            block.jacobian(x, block.matrix)
        matrices = [part.current() for part in self._readable]
        if not is_assembled(self.matrix):
            return self.matrix
        rows, columns, values = zip(*map(local_entries, matrices), strict=True)
        key = [pattern_key(matrix) for matrix in matrices]
        if key != self._key:
            if self._pattern.matrix is not self.matrix:
                self.release(self._pattern)
            entries = np.concatenate([rows[0], rows[1] + self._split]), np.concatenate(columns)
            self._key, self._pattern = key, self.keep(Pattern(self._comm, self._sizes, *entries))
        return self._pattern.fill(np.concatenate(values))
