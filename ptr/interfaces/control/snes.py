"""Optimal control of a PDE that a code has already given to a `SNES`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

from petsc4py import PETSc

from ptr.interfaces.control.coupling import ControlProblem, Simulation
from ptr.interfaces.control.snes_equation import Equation
from ptr.model.problem import Bound, Mat, Vec
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import comm_of

_TYPES = {"snes": PETSc.SNES, "state": Vec, "control": Vec, "control_jacobian_matrix": Mat}


@dataclass(eq=False)
class SnesProblem(ControlProblem):
    """min f(y, u) subject to F(y, u) = b, where F is a `SNES`'s residual. Give it to `ptr.solve`.

    ptr uses the SNES's residual, its Jacobian and its KSP. The solve starts from the values in
    `state` and `control`, and leaves its best point there. Callbacks are collective, and get those
    two vectors as y and u. ptr assembles what they write, and destroys nothing given here.

    Attributes:
        snes: The code's solver. It needs a Jacobian that can be transposed.
        state: The vector that the SNES solves for.
        control: The vector from which the SNES's callbacks read u.
        objective: `objective(y, u)` returns f, the same global value on every rank.
        gradient: `gradient(y, u, gy, gu)` writes f's gradients into two vectors of zeros.
        control_jacobian_matrix: dF/du, assembled or a shell with both products.
        control_jacobian: `control_jacobian(y, u, N)` updates it. Leave it out if it is constant.
        hessian_matrices: The blocks yy, yu and uu of the Hessian of sigma f + adjoint'F, with None
            for a block of zeros. Without them, ptr differences the first derivatives.
        hessian: `hessian(y, u, sigma, adjoint)` fills them.
        lower, upper: Bounds on u: a number, a `Vec`, or an array of this rank's entries.
        state_lower, state_upper: The same for y.
        inner_product: The mass matrices of y and of u.
        rhs: The b of `snes.solve(b, y)`, given like a bound. By default it is that of the SNES's
            last solve, or else zero.
    """

    snes: PETSc.SNES
    state: Vec
    control: Vec
    _: KW_ONLY
    objective: Callable[[Vec, Vec], float]
    gradient: Callable[[Vec, Vec, Vec, Vec], object]
    control_jacobian_matrix: Mat
    control_jacobian: Callable[[Vec, Vec, Mat], object] | None = None
    hessian_matrices: tuple[Mat | None, Mat | None, Mat | None] | None = None
    hessian: Callable[[Vec, Vec, float, Vec], object] | None = None
    lower: Bound = None
    upper: Bound = None
    state_lower: Bound = None
    state_upper: Bound = None
    inner_product: tuple[Mat, Mat] | None = None
    rhs: Bound = None

    def _simulation(self, owner: Owner) -> Simulation:
        snes, y, u = self.snes, self.state, self.control
        for name, kind in _TYPES.items():
            if not (isinstance(part := getattr(self, name), kind) and part):
                raise InputError(f"`{name}` must be a PETSc {kind.__name__} that is not destroyed")
        with together(comm_of(y)):
            self._check()
        equation = owner.keep(Equation(snes, y, u, self.rhs))
        objective = partial(self.objective, y, u)
        equation.refuse_free_modes(objective)

        def verify() -> None:
            equation.refuse_wrong_jacobian()
            equation.refuse_free_modes(objective)  # the Jacobian's callback may have set them

        def differentiate() -> None:
            equation.differentiate()
            if self.control_jacobian is not None:
                self.control_jacobian(y, u, self.control_jacobian_matrix)

        return Simulation(
            y,
            u,
            owner.new_vector(equation.rows),
            objective,
            partial(self.gradient, y, u),
            equation.residual,
            differentiate,
            (equation.jacobian, self.control_jacobian_matrix),
            lambda sigma, adjoint: self.hessian and self.hessian(y, u, sigma, adjoint),
            self.hessian_matrices or (),
            self.inner_product or (),
            equation.ksp,
            equation.notes,
            verify,
        )

    def _check(self) -> None:
        if (self.hessian is None) != (self.hessian_matrices is None):
            raise InputError("`hessian` and `hessian_matrices` need each other")
        for name in ("objective", "gradient", "control_jacobian", "hessian"):
            given, needed = getattr(self, name), name in ("objective", "gradient")
            if (needed or given is not None) and not callable(given):
                raise InputError(f"`{name}` must be a function")
        for name, count, what in (
            ("hessian_matrices", 3, "the blocks yy, yu and uu, each a Mat or None"),
            ("inner_product", 2, "two Mats, for the state and for the control"),
        ):
            if (given := getattr(self, name)) is not None and not (
                isinstance(given, tuple | list)
                and len(given) == count
                and all(
                    (isinstance(one, PETSc.Mat) and one) or (one is None and count == 3)
                    for one in given
                )
            ):
                raise InputError(f"`{name}` must hold {what}")
