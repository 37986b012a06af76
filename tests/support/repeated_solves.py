"""Run under `-log_view`: repeats solves, with each kind in a logging stage of its own.

Python's collector is off, as ptr must not rely on it. The last line counts, for each stage, the
MPI communicators that were made and not freed.
"""

import contextlib
import gc
import json
import sys
import tempfile
from functools import partial

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

import ptr  # noqa: E402
from ptr.runtime.options import METHODS  # noqa: E402
from support.petsc_objects import nearest_on_sphere  # noqa: E402

TARGET = np.array([1.0, 2.0, 2.0, 4.0])


def sphere(method=None, parts=None, comm=PETSc.COMM_WORLD, **options):
    with nearest_on_sphere(TARGET, comm, **parts or {}) as problem:
        ptr.solve(problem, method, **options).destroy()


def own_communicator():
    comm = MPI.COMM_WORLD.Dup()
    sphere(comm=comm, backend="augmented")
    comm.Free()


def model(upper=None, **options):
    made = ptr.Model()
    y, u = made.variables(20, state=True), made.variables(20, upper=upper)
    made.minimize(ptr.sum((y - 1) ** 2 + u**2))
    made.subject_to(2 * y + y**3 == u)
    with ptr.solve(made, **options) as result, ptr.solve(made, start=result) as again:
        assert again[y].shape == (20,)


def checkpoint():
    with tempfile.TemporaryDirectory() as mine:
        folder = MPI.COMM_WORLD.bcast(mine)
        sphere(checkpoint=folder, max_it=1)
        sphere(restart=folder)


def tao():
    with nearest_on_sphere(TARGET) as problem:
        solver, rows = PETSc.TAO().create(), problem.jacobian_matrix.createVecLeft()
        solver.setType("python")
        solver.setPythonType("ptr.Tao")
        solver.setObjective(lambda _, x: problem.objective(x))
        solver.setGradient(lambda _, x, g: problem.gradient(x, g), None)
        solver.setEqualityConstraints(lambda _, x, c: problem.constraints(x, c), rows)
        solver.setJacobianEquality(
            lambda _, x, a, b: problem.jacobian(x, a), problem.jacobian_matrix
        )
        solver.solve(problem.start)
        assert solver.getConvergedReason() > 0
        solver.destroy()
        rows.destroy()


def failing(error, solve, *arguments, **options):
    with contextlib.suppress(error):
        solve(*arguments, **options)
        raise AssertionError("the solve should have failed")


def late(progress, x):
    return progress.iteration and 1 / MPI.COMM_WORLD.rank and None


CASES = {
    "loop": partial(sphere, tol=1e-2, second_order="no"),
    **{method: partial(sphere, method) for method in METHODS},
    **{name: partial(sphere, backend=name) for name in ("cholesky", "cg", "augmented", "lu")},
    **{name: partial(sphere, hessian=name) for name in ("lbfgs", "sr1", "differences")},
    "bounds": partial(sphere, parts={"upper": 0.7}),
    "infeasible": partial(sphere, parts={"upper": 0.1, "lower": 0.0}, max_it=12),
    "communicator": own_communicator,
    "model": model,
    "model-bounds": partial(model, 0.3, max_it=3),
    "model-elements": partial(model, hessian="partitioned-sr1"),
    "checkpoint": checkpoint,
    "minimize": lambda: ptr.minimize(lambda x: x @ x, [1.0, 2.0], bounds=[(0.5, 3)] * 2),
    "tao": tao,
    "callback-error": partial(failing, ZeroDivisionError, sphere, callback=late),
    "hessian-error": partial(failing, TypeError, sphere, parts={"hessian": lambda: None}),
    "model-error": partial(failing, ZeroDivisionError, model, callback=late),
    "bad-bounds": partial(failing, ptr.InputError, sphere, parts={"lower": 1.0, "upper": 0.0}),
    "bad-method": partial(failing, ptr.InputError, sphere, "sqp", {"lower": 0.0}),
    "bad-start": partial(failing, ptr.InputError, sphere, parts={"objective": lambda x: np.nan}),
}


def live_communicators():
    """MPI reuses the lowest free Fortran handle, so the highest of the next few shows any leak."""
    probes = [MPI.COMM_SELF.Dup() for _ in range(64)]
    handles = [probe.py2f() for probe in probes]
    for probe in probes:
        probe.Free()
    return max(handles)


def main():
    leaked = {}
    gc.disable()
    for name, case in CASES.items():
        case()  # PETSc makes some objects once, and keeps them
        before = live_communicators()
        with PETSc.Log.Stage(name):
            for _ in range(200 if name == "loop" else 2):
                case()
        leaked[name] = live_communicators() - before
    PETSc.garbage_view()
    PETSc.Sys.Print(f"communicators {json.dumps(leaked)}")


if __name__ == "__main__":
    main()
