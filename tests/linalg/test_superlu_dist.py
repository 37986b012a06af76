"""SuperLU_DIST ignores a request for the transpose.

Each case has its own processes, since Debian's build fails on a second factorisation in one.
"""

import pytest
from petsc4py import PETSc

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="it is absent"),
]

# min |y - 1|² / 2 + |u|² / 2 with B y = u, whose state solves (I + B'B) y = 1.
SCRIPT = """
import sys
import numpy as np
from petsc4py import PETSc
import ptr
from ptr.runtime.vectors import gather

size = 30
entries = 3 * np.eye(size) - 2 * np.eye(size, k=-1) - np.eye(size, k=1) / 2
matrix = PETSc.Mat().createAIJ(size, nnz=(3, 2))
for row in range(*matrix.getOwnershipRange()):
    columns = np.flatnonzero(entries[row]).astype(PETSc.IntType)
    matrix.setValues(row, columns, entries[row, columns])
matrix.assemble()
(y, u), forcing = matrix.createVecs(), matrix.duplicate()
forcing.shift(-1.0)
snes = PETSc.SNES().create()
snes.setFunction(lambda _, y, out: (matrix.mult(y, out), out.axpy(-1.0, u)), y.duplicate())
snes.setJacobian(lambda *_: None, matrix)
prefix, backend = sys.argv[1:]
options = PETSc.Options()
options[f"{prefix}pc_factor_mat_solver_type"] = "superlu_dist"
options["ksp_type"], options["pc_type"] = "preonly", "lu"
snes.setFromOptions()
problem = ptr.SnesProblem(
    snes, y, u, objective=lambda y, u: ((y - 1).norm() ** 2 + u.norm() ** 2) / 2,
    gradient=lambda y, u, gy, gu: ((y - 1).copy(gy), u.copy(gu)), control_jacobian_matrix=forcing,
)
with ptr.solve(problem, "sqp", backend=backend, second_order="no") as result:
    assert result.success and result.backend.startswith(backend), (result.backend, result.notes)
    # Each solve by exact factors takes one iteration, and a CG step takes two solves.
    assert result.linear_iterations < 4 * (result.cg_iterations + 5 * result.iterations)
expected = np.linalg.solve(np.eye(size) + entries.T @ entries, np.ones(size))
assert np.allclose(gather(y), expected, atol=1e-5)
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(("prefix", "backend"), [("", "multigrid"), ("ptr_state_", "lu")])
def test_the_adjoint_is_right(launch, ranks, prefix, backend):
    done = launch(ranks, "-c", SCRIPT, prefix, backend)
    assert done.returncode == 0, done.stderr
