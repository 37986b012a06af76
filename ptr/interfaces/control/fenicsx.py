"""Optimal control of a PDE that is stated in UFL, and assembled by FEniCSx."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.control.coupling import ControlProblem, Simulation
from ptr.interfaces.control.ufl_forms import check_unknowns, differentiable
from ptr.model.problem import Bound
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import comm_of


@dataclass(eq=False)
class UflProblem(ControlProblem):
    """min J(y, u) subject to F(y, u; v) = 0 for all test functions v. Give it to `ptr.solve`.

    UFL supplies the first and second derivatives, and the mass matrices are the inner product. The
    solve starts from the values in `state` and `control`, and leaves its best point there.

    Attributes:
        objective: J, a UFL form without arguments.
        residual: F, a UFL form whose one argument is a test function of the state's space.
        state, control: The two `dolfinx.fem.Function`s in those forms.
        bcs: The state's Dirichlet conditions.
        lower, upper: Bounds on the control's coefficients: a number, a `Function` of its space, a
            `Vec`, or an array of this rank's entries.
        state_lower, state_upper: The same for the state's.
    """

    objective: Any
    residual: Any
    state: Any
    control: Any
    _: KW_ONLY
    bcs: Sequence[Any] = ()
    lower: Any = None
    upper: Any = None
    state_lower: Any = None
    state_upper: Any = None

    def _limit(self, name: str) -> Bound:
        given = getattr(self, name)
        return _vector(given) if hasattr(given, "function_space") else given

    def _simulation(self, owner: Owner) -> Simulation:
        self._check()
        return owner.keep(_Forms(self)).simulation

    def _check(self) -> None:
        for name in ("state", "control"):
            if not hasattr(getattr(self, name), "function_space"):
                raise InputError(f"`{name}` must be a dolfinx.fem.Function")
        for name, count in (("objective", 0), ("residual", 1)):
            form = getattr(self, name)
            if not hasattr(form, "arguments") or len(form.arguments()) != count:
                kind = "one test function" if count else "no test or trial function"
                raise InputError(f"`{name}` must be a UFL form with {kind}")
        check_unknowns(self.state, self.control, self.bcs)


def _vector(function: Any) -> PETSc.Vec:
    """It shares the function's memory. FEniCSx 0.8 renamed it."""
    return function.x.petsc_vec if hasattr(function.x, "petsc_vec") else function.vector


class _Forms(Owner):
    """The forms see the Dirichlet values in the state, whatever its entries there are.

    Those entries then have rows y - g of their own, and appear in no other derivative.
    """

    def __init__(self, stated: UflProblem) -> None:
        import ufl
        from dolfinx import fem
        from dolfinx.fem import petsc

        self._ufl, self._fem, self._petsc, self._bcs = ufl, fem, petsc, list(stated.bcs)
        self._functions = y, u = stated.state, stated.control
        self._y, control = _vector(y), _vector(u)
        self._values, self._free = self.new_vector(self._y), self.new_vector(self._y)
        self._values.set(np.nan)
        petsc.set_bc(self._values, self._bcs)
        self._fixed = np.flatnonzero(~np.isnan(self._values.array_r))
        self._free.array[:] = np.isnan(self._values.array_r)
        self._adjoint = fem.Function(y.function_space)
        self._sigma = fem.Constant(y.function_space.mesh, 1.0)
        objective, residual = (
            differentiable(form, self._functions) for form in (stated.objective, stated.residual)
        )
        if y not in residual.coefficients():
            raise InputError("`residual` must depend on `state`")
        weighted = ufl.replace(residual, {residual.arguments()[0]: self._adjoint})
        lagrangian = self._sigma * objective + weighted
        self._objective, self._residual = fem.form(objective), fem.form(residual)
        self._slopes = [self._compiled(self._derivative(objective, k, 0)) for k in (0, 1)]
        self._jacobians = [self._block(self._derivative(residual, k, 1), 0, k) for k in (0, 1)]
        self._hessians = [
            self._block(self._derivative(self._derivative(lagrangian, i, 0), j, 1), i, j)
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]
        if self._jacobians[1] is None:
            raise InputError("`residual` must depend on `control`")
        matrices = (
            [part and part[1] for part in parts] for parts in (self._jacobians, self._hessians)
        )
        jacobians, hessians = matrices
        self.simulation = Simulation(
            self._y,
            control,
            self.new_vector(self._y),
            self._value,
            self._gradient,
            self._constraints,
            self._differentiate,
            jacobians,
            self._hessian,
            hessians,
            [self._mass(function.function_space) for function in (y, u)],
        )

    def _derivative(self, form: Any, which: int, number: int) -> Any:
        """In the state or the control, along the form's argument of this number. None is zero."""
        function, ufl = self._functions[which], self._ufl
        if form is None or function not in form.coefficients():
            return None
        along = (ufl.TrialFunction if number else ufl.TestFunction)(function.function_space)
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, function, along))
        return None if derivative.empty() else derivative

    def _compiled(self, form: Any) -> Any:
        return None if form is None else self._fem.form(form)

    def _block(self, form: Any, row: int, column: int) -> Any:
        """A compiled form, its matrix, and the masks of its rows and columns."""
        if form is None:
            return None
        compiled = self._fem.form(form)
        masks = [None if which else self._free for which in (row, column)]
        block = compiled, self.keep(self._petsc.create_matrix(compiled)), masks
        self._assemble([block])
        return block

    def _mass(self, space: Any) -> PETSc.Mat:
        ufl = self._ufl
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
        matrix = self.keep(self._petsc.assemble_matrix(self._fem.form(form)))
        matrix.assemble()
        return matrix

    def _assemble(self, blocks: list[Any]) -> None:
        for form, matrix, masks in filter(None, blocks):
            matrix.zeroEntries()
            self._petsc.assemble_matrix(matrix, form)
            matrix.assemble()
            matrix.diagonalScale(*masks)

    def _assemble_vector(self, form: Any, out: PETSc.Vec) -> None:
        with out.localForm() as local:
            local.set(0.0)
        if form is not None:
            self._petsc.assemble_vector(out, form)
            out.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)

    def _impose(self) -> None:
        self._y.array[self._fixed] = self._values.array_r[self._fixed]
        self._y.ghostUpdate()

    def _value(self) -> float:
        self._impose()
        return float(comm_of(self._y).allreduce(self._fem.assemble_scalar(self._objective)))

    def _gradient(self, *parts: PETSc.Vec) -> None:
        self._impose()
        for form, part in zip(self._slopes, parts, strict=True):
            self._assemble_vector(form, part)
        parts[0].array[self._fixed] = 0.0

    def _constraints(self, c: PETSc.Vec) -> None:
        misses = self._y.array_r[self._fixed] - self._values.array_r[self._fixed]
        self._impose()
        self._assemble_vector(self._residual, c)
        c.array[self._fixed] = misses

    def _differentiate(self) -> None:
        self._impose()
        self._assemble(self._jacobians)
        with Owner() as owner:
            ones = owner.new_vector(self._free)
            ones.array[:] = 1 - self._free.array_r
            self._jacobians[0][1].setDiagonal(ones, PETSc.InsertMode.ADD_VALUES)

    def _hessian(self, sigma: float, adjoint: PETSc.Vec) -> None:
        self._impose()
        self._sigma.value = sigma
        weights = _vector(self._adjoint)
        weights.pointwiseMult(adjoint, self._free)
        weights.ghostUpdate()
        self._assemble(self._hessians)
