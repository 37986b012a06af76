"""A script need not destroy its objects of Python type, which PETSc 3.18 would free too late."""

import pytest

pytestmark = pytest.mark.slow

REFUSED = """
from petsc4py import PETSc
x, tao = PETSc.Vec().createMPI(4), PETSc.TAO().create()
tao.setType("python")
tao.setPythonType("ptr.Tao")
tao.setObjectiveGradient(lambda tao, x, g: 1 / 0, x.duplicate())
try:
    tao.solve(x)
except Exception:
    print("done")
"""
# The shell's context refers to nothing in the script, so no cycle keeps it until the very end.
SHELL = """
from petsc4py import PETSc
import ptr
from ptr.runtime.matrices import shell
y, snes = PETSc.Vec().createMPI(4), PETSc.SNES().create()
u, forcing = y.duplicate(), PETSc.Mat().createAIJ(4, nnz=1)
forcing.assemble()
forcing.shift(-1.0)
snes.setFunction(lambda _, y, out: out.waxpy(-1.0, u, y), y.duplicate())
snes.setJacobian(lambda *_: None, shell(y, y, PETSc.Vec.copy))
snes.getKSP().getPC().setType("none")
problem = ptr.SnesProblem(
    snes, y, u, objective=lambda y, u: y.dot(y) / 2 + u.sum(),
    gradient=lambda y, u, gy, gu: (y.copy(gy), gu.set(1.0)), control_jacobian_matrix=forcing,
)
with ptr.solve(problem) as result:
    assert abs(result.objective + 2) < 1e-6
print("done")
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("script", [REFUSED, SHELL], ids=["tao", "shell"])
def test_the_script_ends_cleanly(launch, script, ranks):
    done = launch(ranks, "-c", script)
    assert (done.returncode, done.stdout.count("done")) == (0, ranks), done.stderr
