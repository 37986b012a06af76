"""The built-in problems, by name. Those from CUTEst have its size parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from mpi4py import MPI

from ptr.modelling import Model
from ptr.problems import evolving, stationary, trajectory
from ptr.problems.bratu import bratu3d
from ptr.problems.dtoc import dtoc1nd, dtoc2, dtoc3, dtoc4, dtoc5, dtoc6
from ptr.problems.eigen import eigena2, eigenc2
from ptr.problems.equations import artif, broydnbd
from ptr.problems.genhs28 import genhs28
from ptr.problems.hager import hager2, hager3
from ptr.problems.minsurf import minsurf
from ptr.problems.optctrl import optctrl3, optctrl6
from ptr.problems.orthreg import orthrdm2, orthrds2, orthrega, orthregc, orthregd
from ptr.runtime import memory
from ptr.runtime.errors import InputError, nearest
from ptr.runtime.indices import check_count


@dataclass(frozen=True)
class BuiltIn:
    """A built-in problem's entry in `PROBLEMS`.

    Attributes:
        build: `build(size, comm)` states the model. Not collective.
        default_size: The size when none is given.
        smallest_size: The least size at which the problem is defined.
        summary: Its line in `--list`.
    """

    build: Callable[[int, MPI.Intracomm | None], Model]
    default_size: int
    smallest_size: int
    summary: str


def _stated(
    state: Callable[[Model, int], None],
    default_size: int,
    smallest_size: int,
    summary: str,
    variables: Callable[[int], int] = lambda size: size,
) -> BuiltIn:
    """The entry of a function that fills a model which it is given.

    At a size it has at least so many `variables`, which is checked before it makes any data.
    """

    def build(size: int, comm: MPI.Intracomm | None = None) -> Model:
        check_count(variables(size), "variables")
        model = Model(comm)
        memory.require_share(model.comm, variables(size))
        state(model, size)
        return model

    return BuiltIn(build, default_size, smallest_size, summary)


PROBLEMS: dict[str, BuiltIn] = {
    "ARTIF": BuiltIn(artif, 1000, 1, "Tridiagonal equations with turning points, and no objective"),
    "BEAM": _stated(trajectory.beam, 1000, 2, "A buckling beam, with bounds on its states"),
    "BOUNDARY": _stated(
        stationary.boundary, 41, 3, "Dirichlet control of Poisson's equation, with a bounded state"
    ),
    "BRATU3D": BuiltIn(bratu3d, 30, 3, "Bratu's equation on a cubic grid, with no objective"),
    "BROYDNBD": BuiltIn(broydnbd, 5000, 8, "Broyden's banded equations, with no objective"),
    "BUDGET": _stated(stationary.budget, 12, 3, "CONTROL3D with a limit on the control's integral"),
    "BURGERS": _stated(evolving.burgers, 30, 3, "Control of Burgers' equation in time"),
    "CAR": _stated(trajectory.car, 300, 2, "A car's path round a disc, a nonconvex constraint"),
    "CEILING": _stated(stationary.ceiling, 12, 3, "CONTROL3D with a bound on the state"),
    "CHAIN": _stated(trajectory.chain, 400, 2, "A hanging chain, with an integral constraint"),
    "CHEAP": _stated(stationary.cheap, 12, 3, "CONTROL3D with a control cost of 1e-8"),
    "CONTROL3D": _stated(
        stationary.control3d, 22, 3, "Control of a semilinear elliptic PDE on a cubic grid"
    ),
    "CONTROL3DB": _stated(stationary.control3db, 18, 3, "CONTROL3D with bounds on the control"),
    "CONVECTION": _stated(
        stationary.convection, 12, 3, "Bounded control of transport round a vortex"
    ),
    "DTOC1ND": BuiltIn(dtoc1nd, 500, 2, "Discrete-time control with bilinear dynamics"),
    "DTOC2": BuiltIn(dtoc2, 500, 2, "Discrete-time control with sines in its dynamics"),
    "DTOC3": BuiltIn(dtoc3, 5000, 2, "Linear-quadratic control of an oscillator"),
    "DTOC4": BuiltIn(dtoc4, 5000, 2, "Discrete-time control of an oscillator with two states"),
    "DTOC5": BuiltIn(dtoc5, 5000, 2, "Discrete-time control with one state"),
    "DTOC6": BuiltIn(dtoc6, 1001, 2, "Discrete-time control with exponential dynamics"),
    "EIGENA2": BuiltIn(eigena2, 10, 1, "The eigenpairs of a diagonal matrix of order size"),
    "EIGENC2": BuiltIn(eigenc2, 10, 1, "The eigenpairs of Wilkinson's matrix of order 2 size + 1"),
    "GENHS28": BuiltIn(genhs28, 300, 3, "A banded quadratic programme"),
    "HAGER2": BuiltIn(hager2, 5000, 1, "Linear-quadratic control with one state"),
    "HAGER3": BuiltIn(hager3, 4000, 1, "HAGER2 with a cost that couples state and control"),
    "HEAT": _stated(evolving.heat, 12, 3, "Bounded control of the heat equation on a square"),
    "HELMHOLTZ": _stated(stationary.helmholtz, 30, 3, "Control of an indefinite PDE on a square"),
    "INVERSION": _stated(
        stationary.inversion, 24, 3, "A conductivity from observations of a PDE's state"
    ),
    "MASSES": _stated(trajectory.masses, 100, 2, "Control of masses on springs, with 30 states"),
    "MESH": _stated(
        stationary.mesh,
        24,
        3,
        "Control by finite elements, with the nodes in no order",
        lambda size: 2 * (size - 2) ** 2,
    ),
    "MINSURF": BuiltIn(minsurf, 32, 3, "Minimum surface over a square grid, with no constraints"),
    "OBSTACLE": _stated(
        stationary.obstacle, 12, 3, "A membrane over an obstacle, with bounds only"
    ),
    "OPTCTRL3": BuiltIn(optctrl3, 40, 2, "Control of a spring, with condition number 1e3"),
    "OPTCTRL6": BuiltIn(optctrl6, 40, 2, "Control of a spring, with condition number 1e6"),
    "ORTHRDM2": BuiltIn(orthrdm2, 2000, 1, "ORTHREGD with half the noise"),
    "ORTHRDS2": BuiltIn(orthrds2, 100, 6, "ORTHREGD with a rank-deficient Jacobian"),
    "ORTHREGA": BuiltIn(orthrega, 5, 1, "Orthogonal regression of a conic to 4^size points"),
    "ORTHREGC": BuiltIn(orthregc, 500, 1, "Orthogonal regression of a conic to a noisy ellipse"),
    "ORTHREGD": BuiltIn(orthregd, 100, 1, "Orthogonal regression of a circle to noisy points"),
    "OSCILLATOR": _stated(trajectory.oscillator, 1000, 2, "DTOC4's dynamics, with bounds"),
    "PREDATOR": _stated(
        trajectory.predator,
        500,
        2,
        "Lotka and Volterra's rates, fitted to data",
        lambda size: 2 * size,
    ),
    "RADIATION": _stated(
        evolving.radiation, 30, 3, "Boundary control of a rod in time, with a bounded state"
    ),
    "ROCKET": _stated(trajectory.rocket, 400, 2, "Goddard's rocket, with a free final time"),
    "SCENARIOS": _stated(trajectory.scenarios, 10, 1, "One feedback law for size uncertain plants"),
    "STEERING": _stated(trajectory.steering, 400, 2, "Steering a particle in the least time"),
    "STOKES": _stated(stationary.stokes, 16, 2, "Control of Stokes flow in a driven cavity"),
    "UNDECLARED": _stated(stationary.undeclared, 12, 3, "CONTROL3D without its states declared"),
}


def build(name: str, size: int | None = None, comm: MPI.Intracomm | None = None) -> Model:
    """States a built-in problem as a `Model`. Not collective, but every rank must call it alike.

    Args:
        name: A key of `PROBLEMS`, in any letter case.
        size: The problem's size parameter, such as its time steps or the points along an edge.
            By default its `default_size`.
        comm: The communicator that solves it. By default PETSc's world.

    Raises:
        InputError: If the name is unknown, or the size is too small or overflows PETSc's indices.
    """
    problem = PROBLEMS.get(name.upper())
    if problem is None:
        raise InputError(f"unknown problem {name!r}. The nearest is {nearest(name, PROBLEMS)}")
    size = problem.default_size if size is None else size
    if not isinstance(size, Integral) or size < problem.smallest_size:
        raise InputError(
            f"the size of {name.upper()} must be a positive integer, at least"
            f" {problem.smallest_size}: got {size!r}"
        )
    return problem.build(int(size), comm)
