"""A problem stated by callbacks on the caller's own PETSc objects."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol, TypeAlias

from petsc4py import PETSc

from ptr.model.noise import Noise
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, Array

Vec: TypeAlias = PETSc.Vec
Mat: TypeAlias = PETSc.Mat
Bound: TypeAlias = PETSc.Vec | Array | float | None


class Elimination(Protocol):
    """For variables that only stand for long sums, each held to its sum by a row. Collective.

    With these values, a Newton step is that of the problem as its user wrote it.
    """

    def variables(self, x: Vec) -> None:
        """Gives them the values of their sums."""

    def multipliers(self, x: Vec, y: Vec, sigma: float) -> None:
        """Gives their rows the multipliers at which the Lagrangian is stationary in them."""


@dataclass(eq=False)
class Problem:
    """min f(x) subject to cl <= c(x) <= cu and xl <= x <= xu, with Lagrangian sigma f + y'c.

    Every callback is collective on the communicator of `start`, reads `x`, and writes its last
    argument in place. ptr assembles what a callback has written. A `jacobian` or `hessian`
    callback may instead return another `Mat`, which it owns. ptr destroys nothing given here.

    Attributes:
        start: The starting point. It also gives the variables' layout.
        objective: `objective(x)` returns f, the same global value on every rank.
        gradient: `gradient(x, g)`.
        constraints: `constraints(x, c)`, where c has the row layout of `jacobian_matrix`.
        constraint_vector: A `Vec` to make c like, such as a DMDA's. Checkpoints use its order.
        jacobian: `jacobian(x, J)`. Leave it out if `jacobian_matrix` is constant.
        jacobian_matrix: The m by n matrix, assembled or a shell with both products.
        hessian: `hessian(x, sigma, y, H)` fills both triangles of the Lagrangian's Hessian.
        hessian_matrix: The n by n matrix, assembled or a shell.
        hessian_product: `hessian_product(x, sigma, y, v, out)`, in place of the two above.
        lower, upper: Bounds on x: a number, a `Vec`, or an array of this rank's entries.
        constraint_lower, constraint_upper: Bounds on c. Without either, c(x) = 0.
        states: The global indices of this rank's PDE states.
        state_rows: Those of its constraints that are the PDE. By default ptr finds them.
        state_preconditioner: A `PC` or `KSP` for the Jacobian's state block, or a `Mat` to build
            one from.
        inner_product: The variables' symmetric positive definite mass matrix.
        derivative_error: The relative error of first derivatives, if above rounding error.
        x_scale, constraint_scale: Typical sizes of x and c, given like bounds. ptr estimates
            those that are left out or zero.
        linear: Which constraints are linear: true, or a flag for each of this rank's.
        fields: For each of this rank's variables, the number of the discretised function that it
            belongs to, or -1. A large problem's variables share one size in each field.
    """

    start: Vec
    _: KW_ONLY
    objective: Callable[[Vec], float] | None = None
    gradient: Callable[[Vec, Vec], object] | None = None
    constraints: Callable[[Vec, Vec], object] | None = None
    constraint_vector: Vec | None = None
    jacobian: Callable[[Vec, Mat], object] | None = None
    jacobian_matrix: Mat | None = None
    hessian: Callable[[Vec, float, Vec, Mat], object] | None = None
    hessian_matrix: Mat | None = None
    hessian_product: Callable[[Vec, float, Vec, Vec, Vec], object] | None = None
    lower: Bound = None
    upper: Bound = None
    constraint_lower: Bound = None
    constraint_upper: Bound = None
    states: PETSc.IS | None = None
    state_preconditioner: PETSc.PC | PETSc.KSP | Mat | None = None
    inner_product: Mat | None = None
    derivative_error: float = EPSILON
    x_scale: Bound = None
    constraint_scale: Bound = None
    linear: Array | bool = False
    fields: Array | None = None
    state_rows: PETSc.IS | None = None
    _sense = 1  # or -1, if results report the negative of `objective`
    _elimination: Elimination | None = field(default=None, init=False, repr=False)
    _notes: Any = field(default=(), init=False, repr=False)  # of the interface that stated it
    _reordered = False  # whether `_exported` does more than copy
    _in_terms: Any = field(default=None, init=False, repr=False)  # a scalar graph's model, in terms
    _piecewise = False  # whether its functions may have kinks or jumps
    # From the names of a row (None for the objective) and of a variable (None if it is not known):
    # the expressions that may have a kink there, and what to write in their place.
    _name_kink: Callable[[str | None, str | None], tuple[str, str]] | None = field(
        default=None, init=False, repr=False
    )

    def variable_name(self, index: int) -> str:
        """How messages call the variable of this global index, which this rank owns."""
        return f"x[{index}]"

    def constraint_name(self, index: int) -> str:
        """How messages call the constraint of this global index, which this rank owns."""
        return f"c[{index}]"

    def _heed(self, check: Callable[[], None]) -> None:
        """For a problem with long loops of its own: `check` raises where the solve must stop."""

    def _noise(self) -> Noise | None:
        """For a problem that differences its own values, and so has measured their errors."""
        return None

    def _sizes(self) -> tuple[int, int]:
        """The numbers of variables and of constraints that its user sees."""
        jacobian = self.jacobian_matrix
        return self.start.getSize(), 0 if jacobian is None else jacobian.getSize()[0]

    def _exported(self, vector: Vec, *, rows: bool = False) -> Vec:
        """A copy of a vector like x or c, in the user's order. A model may be solved in another."""
        return vector.copy()

    def _imported(
        self, x: Vec | None, y: Vec | None, owner: Owner
    ) -> tuple[Vec | None, Vec | None]:
        """The user's point and multipliers, for the solver. `owner` keeps any new vectors."""
        return x, y

    def _solved(self, x: Vec) -> None:
        """Tells of the point that a solve returns, in the user's order. Collective."""

    def _lookup(self, key: Any, x: Vec, y: Vec, z: Vec, *, dual: bool, local: bool = False) -> Any:
        """The part of a solution that belongs to one of a model's variables or constraints."""
        raise InputError("only the result of a Model can be indexed: use result.x")
