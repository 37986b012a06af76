"""Reading a `Problem` out of a TAO."""

import ctypes
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.model.problem import Problem
from ptr.runtime.errors import InputError, nearest
from ptr.runtime.matrices import Pattern, Scaled, is_assembled, local_entries, pattern_key, shell
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import anywhere, comm_of

_UNREAD = {"constraints": "setConstraints", "residual": "setResidual"}
_LONGEST_STRUCT = 1024  # pointers; bounds the search through TAO's C structure


def callback_of(tao: PETSc.TAO, name: str) -> Callable[..., Any] | None:
    """One of the program's callbacks, with the TAO and its extra arguments filled in.

    Called through PETSc instead, its exception would hold references on the failing rank alone,
    and the ranks would then free those objects at different times.
    """
    stored = tao.getAttr(f"__{name}__")
    if stored is None or stored[0] is None:
        return None
    function, extra, keywords = stored
    return lambda *arguments: function(tao, *arguments, *extra, **keywords)


class Statement(Owner):
    """Attributes:
    solution: TAO's own vector.
    notes: What the user should know about the translation.
    """

    def __init__(self, tao: PETSc.TAO) -> None:
        self._tao = tao
        self.notes: list[str] = []

    def read(self) -> Problem:
        tao = self._tao
        for name, setter in _UNREAD.items():
            if callback_of(tao, name):
                raise InputError(
                    f"ptr.Tao does not read {setter}: state an objective and its gradient, and"
                    " give constraints to setEqualityConstraints"
                )
        extras = _extras(tao)
        x = self.solution = self.keep(tao.getSolution())
        self._value, self._joint = callback_of(tao, "objective"), callback_of(tao, "objgrad")
        self._slope = callback_of(tao, "gradient") or self._joint or tao.computeGradient
        self._x, self._g, lower, upper = (self.new_vector(x) for _ in range(4))
        self._cached = False
        with together(comm_of(x)):
            tao.computeVariableBounds(lower, upper)
        parts: dict[str, Any] = {"objective": self._objective, "gradient": self._gradient}
        parts |= {"lower": lower, "upper": upper} | self._constraints()
        if not extras.keys() & {"hessian", "hessian_matrix", "hessian_product"}:
            parts |= self._own_hessian(constrained="constraints" in parts)
        return Problem(self.keep(x.copy()), **(parts | extras))

    def _objective(self, x: PETSc.Vec) -> float:
        """A joint callback's gradient is kept, as ptr asks for it at the same point next."""
        if self._value or not self._joint:
            return (self._value or self._tao.computeObjective)(x)
        x.copy(self._x)
        self._cached = True
        return self._joint(x, self._g)

    def _gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        if self._cached and x.equal(self._x):
            self._g.copy(g)
        else:
            self._slope(x, g)

    def store_gradient(self) -> None:
        """Leaves the objective's gradient at the solution where `tao.getGradient` finds it."""
        if gradient := self.keep(self._tao.getGradient()[0]):
            with together(comm_of(gradient)):
                self._gradient(self.solution, gradient)

    def _constraints(self) -> dict[str, Any]:
        kinds = [
            k for k in ("equality", "inequality") if callback_of(self._tao, f"{k}_constraints")
        ]
        blocks = [self.keep(_Block()).read(self._tao, kind) for kind in kinds]
        if not blocks:
            return {}
        whole = blocks[0] if len(blocks) == 1 else self.keep(_Stack(blocks, self.solution))
        uppers = [np.full(block.vector.getLocalSize(), block.upper) for block in blocks]
        return {
            "constraints": whole.constraints,
            "constraint_vector": whole.vector,
            "jacobian": whole.jacobian,
            "jacobian_matrix": whole.matrix,
            "constraint_lower": 0.0,
            "constraint_upper": np.concatenate(uppers),
        }

    def _own_hessian(self, *, constrained: bool) -> dict[str, Any]:
        """TAO's Hessian is the objective's, so the Lagrangian's only if constraints are linear."""
        tao, prefix = self._tao, self._tao.getOptionsPrefix() or ""
        matrix, source = map(self.keep, tao.getHessian()[:2])
        if not matrix:
            return {}
        if constrained and not PETSc.Options(prefix).getBool("tao_ptr_linear_constraints", False):
            self.notes.append(
                "TAO's Hessian was not used, as it lacks the constraints' curvature: supply the"
                f" Lagrangian's, or pass -{prefix}tao_ptr_linear_constraints"
            )
            return {}
        readable, factor = self.keep(_Readable(matrix)), self.new_vector(self.solution)
        fill = callback_of(tao, "hessian") or tao.computeHessian
        scaled = self.keep(Scaled(factor, factor))

        def hessian(x: PETSc.Vec, sigma: float, y: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
            fill(x, matrix, source or matrix)
            factor.set(sigma)  # on a copy, as many programs fill a constant Hessian only once
            return scaled.of(readable.current(), factor, None)

        return {"hessian": hessian, "hessian_matrix": matrix}


def _extras(tao: PETSc.TAO) -> dict[str, Any]:
    """The parts of a `Problem` that TAO has no place for."""
    extras = tao.getAttr("ptr") or {}
    if not isinstance(extras, dict):
        raise InputError("TAO's attribute 'ptr' must be a dictionary of ptr.Problem's keywords")
    known = [declared.name for declared in fields(Problem) if declared.kw_only]
    for name in extras:
        if name not in known:
            raise InputError(
                f"unknown key {name!r} in TAO's attribute 'ptr'."
                f" Did you mean {nearest(str(name), known)!r}?"
            )
    return extras


class _Readable(Owner):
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
    """TAO's equalities c(x) = 0, or its inequalities c(x) >= 0."""

    def read(self, tao: PETSc.TAO, kind: str) -> "_Block":
        self.upper, word = 0.0 if kind == "equality" else np.inf, kind.title()
        self.constraints: Any = callback_of(tao, f"{kind}_constraints")
        self._fill = callback_of(tao, f"jacobian_{kind}")
        if hasattr(tao, f"getJacobian{word}"):
            vector = getattr(tao, f"get{word}Constraints")()[0]
            found = [vector, *getattr(tao, f"getJacobian{word}")()[:2]]
        else:
            found = _without_getters(tao, word)
        self.vector, self.matrix, self._source = map(self.keep, found)
        if not (self.vector and self.matrix):
            raise InputError(f"set{word}Constraints needs its Vec, and setJacobian{word} its Mat")
        return self

    def jacobian(self, x: PETSc.Vec, _: PETSc.Mat) -> None:
        if self._fill is not None:
            self._fill(x, self.matrix, self._source or self.matrix)


def _without_getters(tao: PETSc.TAO, word: str) -> list[Any]:
    """The constraints' Vec and two Mats, for which PETSc has no getters before 3.24.

    A scratch TAO, given known objects, shows where in its C structure they are stored.
    """
    compose = ctypes.CDLL(PETSc.__file__).PetscObjectCompose
    compose.argtypes = (ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    alone, found = PETSc.COMM_SELF, []
    with Owner() as owner:
        scratch = owner.keep(PETSc.TAO().create(alone))
        marks = [owner.keep(kind().create(alone)) for kind in (PETSc.Vec, PETSc.Mat, PETSc.Mat)]
        getattr(scratch, f"set{word}Constraints")(None, marks[0])
        getattr(scratch, f"setJacobian{word}")(None, *marks[1:])
        known, wanted = (
            ctypes.cast(one.handle, ctypes.POINTER(ctypes.c_void_p)) for one in (scratch, tao)
        )
        for mark in marks:
            place = next(i for i in range(_LONGEST_STRUCT) if known[i] == mark.handle)
            compose(scratch.handle, b"found", wanted[place])
            found.append(scratch.query("found") or type(mark)())
    return found


class _Stack(Owner):
    """Two blocks as one. Each rank has its equalities first, and then its inequalities."""

    def __init__(self, blocks: list[_Block], x: PETSc.Vec) -> None:
        self._blocks, self._comm = blocks, comm_of(x)
        self._readable = [self.keep(_Readable(block.matrix)) for block in blocks]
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
