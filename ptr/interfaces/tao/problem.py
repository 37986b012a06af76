"""Reading a `Problem` out of a TAO."""

from dataclasses import fields
from typing import Any

from petsc4py import PETSc

from ptr.interfaces.tao.callbacks import refuse_unread
from ptr.interfaces.tao.constraints import Constraints
from ptr.interfaces.tao.hessian import Hessian
from ptr.interfaces.tao.terms import Terms
from ptr.model.nlp import Box
from ptr.model.problem import Problem
from ptr.runtime.errors import InputError, nearest
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import comm_of


class Statement(Owner):
    """Attributes:
    solution: TAO's own vector.
    bounds: Those of this rank's variables.
    is_constrained: Whether it has constraints other than bounds.
    notes: What the user should know about the translation.
    """

    def __init__(self, tao: PETSc.TAO) -> None:
        self._tao = tao
        self.notes: list[str] = []

    def read(self) -> Problem:
        tao = self._tao
        with together(comm_of(tao)):
            refuse_unread(tao)
            extras = _extras(tao)
        x = self.solution = self.keep(tao.getSolution())
        with together(comm_of(tao)):
            self._terms = self.keep(Terms(tao))
        self._value, self._joint, slope = (
            self._terms.callback(name) for name in ("objective", "objgrad", "gradient")
        )
        self._slope = slope or self._joint or tao.computeGradient
        self._x, self._g, lower, upper = (self.new_vector(x) for _ in range(4))
        self._cached = False
        with together(comm_of(x)):
            tao.computeVariableBounds(lower, upper)
        self.bounds = Box(lower.array_r.copy(), upper.array_r.copy())
        parts: dict[str, Any] = {"objective": self._objective, "gradient": self.gradient}
        self._constraints = self.keep(Constraints(tao, x))
        self.notes += self._constraints.notes
        parts |= {"lower": lower, "upper": upper} | self._constraints.parts
        if "constraints" in parts and "constraints" in extras:
            raise InputError("'constraints' in TAO's attribute 'ptr' would replace TAO's own")
        if not extras.keys() & {"hessian", "hessian_matrix", "hessian_product"}:
            parts |= self._own_hessian()
        for name in ("x_scale", "constraint_scale"):  # a program in C composes these with the TAO
            if sizes := tao.query(f"ptr_{name}"):
                parts[name] = self.keep(sizes)
        self.is_constrained = "constraints" in parts | extras
        return Problem(self.keep(x.copy()), **(parts | extras))

    def _objective(self, x: PETSc.Vec) -> float:
        """A joint callback's gradient is kept, as ptr asks for it at the same point next."""
        self._constraints.visit(x)
        if self._value or not self._joint:
            return (self._value or self._tao.computeObjective)(x)
        x.copy(self._x)
        self._cached = True
        return self._joint(x, self._g)

    def gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        """The objective's. Collective."""
        if self._cached and x.equal(self._x):
            self._g.copy(g)
        else:
            self._constraints.visit(x)
            self._slope(x, g)

    def store(self, multipliers: PETSc.Vec) -> None:
        """Leaves the multipliers and the objective's gradient where TAO's getters find them."""
        self._constraints.store_multipliers(multipliers)
        if gradient := self.keep(self._tao.getGradient()[0]):
            with together(comm_of(gradient)):
                self.gradient(self.solution, gradient)

    def _own_hessian(self) -> dict[str, Any]:
        """Under constraints, TAO's Hessian may be the Lagrangian's or only the objective's."""
        hessian = self.keep(Hessian(self._terms, self.solution, self._constraints))
        if not (hessian.matrix and self._constraints.parts):
            return hessian.parts if hessian.matrix else {}
        prefix = self._tao.getOptionsPrefix() or ""
        options = PETSc.Options(f"{prefix}tao_ptr_")
        if options.hasName("lagrangian_hessian"):
            return hessian.parts if options.getBool("lagrangian_hessian") else {}
        if options.getBool("linear_constraints", False):
            return hessian.parts
        if hessian.reads_multipliers(self.solution, self.bounds, self._objective):
            return hessian.parts
        self.notes.append(
            "TAO's Hessian was not used, as it lacks the constraints' curvature: read the"
            f" multipliers by TaoGetDualVariables, or pass -{prefix}tao_ptr_linear_constraints"
        )
        return {}


def _extras(tao: PETSc.TAO) -> dict[str, Any]:
    """The parts of a `Problem` that TAO has no place for."""
    extras = tao.getAttr("ptr") or {}
    if not isinstance(extras, dict):
        raise InputError("TAO's attribute 'ptr' must be a dictionary of ptr.Problem's keywords")
    known = [declared.name for declared in fields(Problem) if declared.kw_only and declared.init]
    for name in extras:
        if name not in known:
            raise InputError(
                f"unknown key {name!r} in TAO's attribute 'ptr'."
                f" Did you mean {nearest(str(name), known)!r}?"
            )
    return extras
