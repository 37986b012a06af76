"""ROL's composite step and augmented Lagrangian: `python -m studies.benchmarks.rol METHOD ...`.

The other arguments are SECONDS NAME SIZE FILE. ROL works on distributed vectors, with the exact
Hessian. It sees the constraints as P c(x) = 0, where P is a fixed solver for the states: ptr's
multigrid cycle on a grid, and exact factors on a chain. Its augmented Lagrangian takes a
preconditioner in no other way. The time leaves out building the problem and evaluating it.
"""

import sys
import time
from typing import Any

import numpy as np
import pyrol
from petsc4py import PETSc

from studies.benchmarks.newton import multigrid_cg
from studies.benchmarks.stages import PROBLEMS, Stages
from studies.benchmarks.worker import Record, Stopwatch, forget_peak_memory, peak_memory_mb, serve

COMM = PETSc.COMM_WORLD.tompi4py()
# Of the residuals' root mean square: about the loosest that give the answer's sixth digit.
TOLERANCES = {"rol-sqp": 1e-5, "rol-auglag": 1e-7}
SETTINGS: dict[str, Any] = {
    "rol-sqp": {
        "Type": "Composite Step",
        "Composite Step": {
            "Initial Radius": 1e8,
            "Optimality System Solver": {"Nominal Relative Tolerance": 1e-4, "Fix Tolerance": True},
            "Tangential Subproblem Solver": {"Iteration Limit": 200, "Relative Tolerance": 1e-2},
        },
    },
    "rol-auglag": {
        "Type": "Augmented Lagrangian",
        "Augmented Lagrangian": {
            "Use Default Problem Scaling": False,
            "Use Default Initial Penalty Parameter": False,
            "Initial Penalty Parameter": 100.0,
        },
        "Trust Region": {"Subproblem Solver": "Truncated CG", "Initial Radius": 1e8},
    },
}
KRYLOV = {"Iteration Limit": 500, "Relative Tolerance": 1e-2, "Absolute Tolerance": 1e8}


class TimeLimit(Exception):
    """Raised on every rank, from a callback."""


class Vector(pyrol.Vector):
    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__()

    def clone(self) -> "Vector":
        return Vector(np.zeros(len(self.array)))

    def dimension(self) -> int:
        return int(COMM.allreduce(len(self.array)))

    def dot(self, other: Any) -> float:
        return float(COMM.allreduce(self.array @ other.array))

    def norm(self) -> float:
        return float(np.sqrt(self.dot(self)))

    def set(self, other: Any) -> None:
        self.array[:] = other.array

    def plus(self, other: Any) -> None:
        self.array += other.array

    def scale(self, factor: float) -> None:
        self.array *= factor

    def axpy(self, factor: float, other: Any) -> None:
        self.array += factor * other.array

    def zero(self) -> None:
        self.array[:] = 0.0

    def setScalar(self, value: float) -> None:
        self.array[:] = value


class Bounds(pyrol.unsupported.BoundConstraint):
    """ROL's own would call Python once for each entry."""

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        self._lower, self._upper = lower, upper
        self.activate()

    def project(self, x: Any) -> None:
        np.clip(x.array, self._lower, self._upper, out=x.array)

    def pruneLowerActive(self, v: Any, *rest: Any) -> None:
        v.array[self._active(self._lower, -1, *rest)] = 0.0

    def pruneUpperActive(self, v: Any, *rest: Any) -> None:
        v.array[self._active(self._upper, 1, *rest)] = 0.0

    def _active(self, limit: Any, side: int, *arguments: Any) -> Any:
        """They are (x, margin), or (g, x, margin, least force)."""
        if not isinstance(arguments[1], Vector):
            return side * (limit - arguments[0].array) <= arguments[1]
        g, x, margin, force = arguments
        return (side * (limit - x.array) <= margin) & (-side * g.array > force)


class Functions:
    """The problem at ROL's points. Matrices are filled again only when the point has moved."""

    def __init__(self, problem: Stages, seconds: float) -> None:
        self.problem, self.timed, self._deadline = problem, Stopwatch(), time.monotonic() + seconds
        (self.x, self.c), (self.v, self.w) = (problem.linear.createVecs() for _ in range(2))
        self.out, self.y, self.z = self.x.duplicate(), self.c.duplicate(), self.c.duplicate()
        self._jacobian = problem.linear.copy()
        self._hessian = PETSc.Mat().createAIJ((self.x.getSizes(),) * 2, nnz=(problem.width, 0))
        self._filled: dict[str, list[Any]] = {}

    def prepare_states(self) -> None:
        problem, (first, last) = self.problem, self.c.getOwnershipRange()
        problem.jacobian(self.x, self._jacobian)
        rows = PETSc.IS().createStride(last - first, first, 1)
        block = self._jacobian.createSubMatrix(rows, PETSc.IS().createGeneral(problem.states()))
        self.pc = multigrid_cg(block).getPC()
        if problem.height > 1:
            options = PETSc.Options()
            options["pc_type"], options["redundant_pc_factor_mat_ordering_type"] = (
                "redundant",
                "rcm",
            )
            self.pc.setFromOptions()
        self.pc.setUp()
        self.adjoint = self.pc.applyTranspose if problem.height > 1 else self.pc.apply

    def at(self, x: Any) -> Any:
        if COMM.bcast(time.monotonic() > self._deadline):
            raise TimeLimit
        self.x.array[:] = x.array
        return self.x

    def _is_new(self, name: str, *vectors: Any) -> bool:
        old = self._filled.get(name)
        same = old is not None and all(map(np.array_equal, old, (v.array for v in vectors)))
        if new := COMM.allreduce(not same):
            self._filled[name] = [vector.array.copy() for vector in vectors]
        return bool(new)

    def jacobian(self, x: Any) -> Any:
        if self.timed(self._is_new)("jacobian", x):
            self.timed(self.problem.jacobian)(self.at(x), self._jacobian)
        return self._jacobian

    def hessian(self, x: Any, y: Any) -> Any:
        """Of the Lagrangian."""
        if self.timed(self._is_new)("hessian", x, y):
            self.w.array[:] = y.array
            self.adjoint(self.w, self.y)
            self.timed(self.problem.hessian)(self.at(x), self.y, self._hessian)
        return self._hessian


class Objective(pyrol.Objective):
    def __init__(self, functions: Functions) -> None:
        self._f = functions
        super().__init__()

    def value(self, x: Any, _: float) -> float:
        f = self._f
        return float(f.timed(f.problem.objective)(f.at(x), f.out))

    def gradient(self, g: Any, x: Any, tol: float) -> None:
        self.value(x, tol)
        g.array[:] = self._f.out.array_r

    def hessVec(self, out: Any, v: Any, x: Any, _: float) -> None:
        np.multiply(self._f.problem.weights.ravel(), v.array, out=out.array)


class Constraint(pyrol.Constraint):
    def __init__(self, functions: Functions) -> None:
        self._f = functions
        super().__init__()

    def value(self, c: Any, x: Any, _: float) -> None:
        f = self._f
        f.timed(f.problem.constraints)(f.at(x), f.c)
        f.pc.apply(f.c, f.z)
        c.array[:] = f.z.array_r

    def applyJacobian(self, out: Any, v: Any, x: Any, _: float) -> None:
        f = self._f
        f.v.array[:] = v.array
        f.jacobian(x).mult(f.v, f.w)
        f.pc.apply(f.w, f.z)
        out.array[:] = f.z.array_r

    def applyAdjointJacobian(self, out: Any, y: Any, x: Any, *_: Any) -> None:
        f, matrix = self._f, self._f.jacobian(x)
        f.w.array[:] = y.array
        f.adjoint(f.w, f.z)
        matrix.multTranspose(f.z, f.out)
        out.array[:] = f.out.array_r

    def applyAdjointHessian(self, out: Any, y: Any, v: Any, x: Any, _: float) -> None:
        f = self._f
        f.v.array[:] = v.array
        f.hessian(x, y).mult(f.v, f.out)
        out.array[:] = f.out.array_r - f.problem.weights.ravel() * v.array


def parameters(values: dict[str, Any]) -> Any:
    found = pyrol.ParameterList()
    for name, value in values.items():
        found[name] = parameters(value) if isinstance(value, dict) else value
    return found


def solve(name: str, size: int) -> Record:
    method, seconds, problem = sys.argv[1], float(sys.argv[2]), PROBLEMS[name](size)
    functions = Functions(problem, seconds)
    x, y = (Vector(np.zeros(v.getLocalSize())) for v in (functions.x, functions.c))
    parts: list[Any] = [Objective(functions), Constraint(functions)]
    posed = pyrol.Problem(parts[0], x)
    posed.addConstraint("dynamics", parts[1], y)
    if problem.bounds:
        parts.append(Bounds(*np.tile(problem.bounds, problem.points.size)))
        posed.addBoundConstraint(parts[-1])
    tolerance = TOLERANCES[method] * np.sqrt(x.dimension())
    test = {"Gradient Tolerance": tolerance, "Constraint Tolerance": tolerance}
    test |= {"Step Tolerance": 1e-14, "Iteration Limit": 1000}
    general = {"Krylov": KRYLOV}
    settings = parameters({"Step": SETTINGS[method], "Status Test": test, "General": general})
    forget_peak_memory()
    COMM.Barrier()
    start = time.perf_counter()
    functions.prepare_states()
    solver = pyrol.Solver(posed, settings)
    try:
        solver.solve()
    except TimeLimit:
        return {"status": "time limit", "success": False}
    elapsed, state = time.perf_counter() - start, solver.getAlgorithmState()
    success = max(state.gnorm, state.cnorm) <= tolerance
    functions.x.array[:] = x.array
    return {
        "status": "converged" if success else "stalled",
        "success": bool(success),
        "answer": problem.unit * problem.objective(functions.x, functions.out),
        "iterations": state.iter,
        "seconds": elapsed - max(COMM.allgather(functions.timed.seconds)),
        "peak_memory_mb": COMM.allgather(peak_memory_mb()),
    }


if __name__ == "__main__":
    serve(solve, COMM.rank)
