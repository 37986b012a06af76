"""TAO's almm and pdipm: `python -m studies.benchmarks.tao METHOD SECONDS NAME SIZE FILE`.

As for Ipopt, the time leaves out building the problem and evaluating it. PETSC_OPTIONS overrides
the settings here.
"""

import ctypes
import sys
import time
from typing import Any

import numpy as np
from petsc4py import PETSc

from studies.benchmarks.stages import PROBLEMS, Stages
from studies.benchmarks.worker import Record, Stopwatch, forget_peak_memory, peak_memory_mb, serve

TOLERANCE = 1e-6
SETTINGS = {
    "almm": {
        "tao_almm_type": "classic",
        "tao_almm_subsolver_tao_type": "bqnls",
        # The default limits would end it long before the time limit does.
        "tao_almm_subsolver_tao_max_it": 10**5,
        "tao_almm_subsolver_tao_max_funcs": 10**9,
        "tao_max_funcs": 10**9,
    },
    "pdipm": {
        "tao_pdipm_symmetric_kkt": True,
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 500,  # With less room for pivoting, DTOC4's factorisation fails.
    },
}
Reason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason  # renamed after 3.18
REASONS = {value: name.lower() for name, value in vars(Reason).items() if name.isupper()}


def read_multipliers(tao: Any, y: Any) -> None:
    """pdipm's Hessian callback needs TaoGetDualVariables, which petsc4py does not wrap."""
    library, equalities = ctypes.CDLL(PETSc.__file__), ctypes.c_void_p()
    places = ctypes.byref(equalities), ctypes.byref(ctypes.c_void_p())
    failed = library.TaoGetDualVariables(ctypes.c_void_p(tao.handle), *places)
    if failed or library.VecCopy(equalities, ctypes.c_void_p(y.handle)):
        raise RuntimeError("could not read TAO's multipliers")


def pose(problem: Stages, method: str, timed: Stopwatch) -> Any:
    x, c = problem.linear.createVecs()
    y, jacobian = c.duplicate(), problem.linear.copy()
    tao = PETSc.TAO().create()
    tao.setType(method)
    tao.setSolution(x)
    # TAO tests 2-norms, and rounding stops almm's line searches above a fixed tolerance.
    allowance = x.getSize() ** 0.5 if method == "almm" else 1
    tao.setTolerances(gatol=TOLERANCE * allowance, grtol=0, gttol=0)
    tao.setConstraintTolerances(catol=TOLERANCE)
    tao.setObjectiveGradient(timed(lambda _, x, g: problem.objective(x, g)), None)
    tao.setEqualityConstraints(timed(lambda _, x, c: problem.constraints(x, c)), c)
    tao.setJacobianEquality(timed(lambda _, x, J, P: problem.jacobian(x, J)), jacobian, jacobian)
    if problem.bounds or method == "pdipm":  # pdipm crashes without bounds
        lower, upper = x.duplicate(), x.duplicate()
        free = [PETSc.NINFINITY] * problem.width, [PETSc.INFINITY] * problem.width
        lower.array, upper.array = np.tile(problem.bounds or free, problem.points.size)
        tao.setVariableBounds(lower, upper)

    def hessian(tao: Any, x: Any, matrix: Any, _: Any) -> None:
        read_multipliers(tao, y)
        problem.hessian(x, y, matrix)

    if method == "pdipm":
        matrix = PETSc.Mat().createAIJ((x.getSizes(), x.getSizes()), nnz=(problem.width, 0))
        problem.hessian(x, y, matrix)
        tao.setHessian(timed(hessian), matrix, matrix)
    return tao


def limit_time(solvers: list[Any], seconds: float) -> None:
    comm, deadline = PETSc.COMM_WORLD.tompi4py(), time.monotonic() + seconds

    def check(tao: Any) -> None:
        if comm.bcast(time.monotonic() > deadline):
            tao.setConvergedReason(Reason.DIVERGED_USER)

    for solver in solvers:
        solver.setMonitor(check)


def solve(name: str, size: int) -> Record:
    method, seconds = sys.argv[1], float(sys.argv[2])
    if method == "pdipm" and not PETSc.Sys.hasExternalPackage("mumps"):
        return {"status": "pdipm needs a PETSc with MUMPS", "success": False}
    if method == "almm" and PETSc.Sys.getVersion() < (3, 23, 2):  # It gave wrong results before.
        return {"status": "almm needs PETSc 3.23.2: see --peer-python", "success": False}
    database, comm, timed = PETSc.Options(), PETSc.COMM_WORLD.tompi4py(), Stopwatch()
    for key, value in SETTINGS[method].items():
        if not database.hasName(key):
            database.setValue(key, value)
    problem = PROBLEMS[name](size)
    tao = pose(problem, method, timed)
    tao.setFromOptions()
    limit_time([tao, tao.getALMMSubsolver()] if method == "almm" else [tao], seconds)
    forget_peak_memory()
    comm.Barrier()
    start = time.perf_counter()
    tao.solve()
    elapsed, reason, x = time.perf_counter() - start, tao.getConvergedReason(), tao.getSolution()
    gradient, c = problem.linear.createVecs()
    problem.constraints(x, c)
    return {
        "status": REASONS[reason].replace("diverged_user", "time limit"),
        "success": reason > 0,
        "answer": problem.unit * problem.objective(x, gradient),
        "constraint_violation": c.norm(PETSc.NormType.INFINITY),
        "iterations": tao.getIterationNumber(),
        "seconds": elapsed - max(comm.allgather(timed.seconds)),
        "peak_memory_mb": comm.allgather(peak_memory_mb()),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }


if __name__ == "__main__":
    serve(solve, PETSc.COMM_WORLD.rank)
