"""Options after `-ptr_state_` win over every default of the multigrid back end."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

from ptr.linalg.backends.block import Iterated
from support.petsc_objects import database, gather
from support.whole_problems import bench, nearest

pytestmark = pytest.mark.mpi

_LINE = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (8, 8))
BLOCK = sparse.kronsum(_LINE, _LINE).tocsr()


@pytest.fixture
def made():
    with bench(nearest(np.zeros(64), BLOCK)) as made:
        yield made


def solve_at_two_points(made, **options):
    """Returns the KSP of each."""
    block, x, used = made.matrix(BLOCK), made.x(), []
    with database(**{f"ptr_state_{name}": value for name, value in options.items()}):
        solver = made.keep(Iterated(made.nlp))
        for shift in (0.0, 0.1):
            block.shift(shift)
            solver.prepare(block)
            assert solver.solve(made.y(1.0), x, 1e-10)
            assert BLOCK @ gather(x) + shift * gather(x) == pytest.approx(1.0, abs=1e-6)
            used.append(solver.solvers()[0].ksp)
    return used


def test_a_direct_solver_factors_each_block(made):
    parallel = made.nlp.run.has("mumps") or made.nlp.run.comm.size == 1
    solve_at_two_points(made, ksp_type="preonly", pc_type="lu" if parallel else "redundant")


@pytest.mark.parametrize("given", [{}, {"ksp_reuse_preconditioner": False}], ids=str)
def test_the_hierarchy_is_kept_unless_the_user_declines(made, given):
    first, second = solve_at_two_points(made, **given)
    assert (first is second) == (not given)


@pytest.mark.parametrize(
    "method",
    [
        "minres",
        "symmlq",
        "cr",
        "fcg",
        "gmres",
        "fgmres",
        "lgmres",
        "bcgs",
        "cgs",
        "tfqmr",
        "richardson",
        "pipecg",
    ],
)
def test_any_krylov_method_runs(made, method):
    assert solve_at_two_points(made, ksp_type=method)[1].getType() == method


def test_the_side_of_the_preconditioner(made):
    ksp = solve_at_two_points(made, ksp_type="gmres", ksp_pc_side="left")[1]
    assert ksp.getPCSide() == PETSc.PC.Side.LEFT


def test_one_smoother_for_both_directions(made, tmp_path):
    if not made.nlp.run.has("hypre"):
        pytest.skip("this PETSc has no hypre")
    ksp = solve_at_two_points(made, pc_hypre_boomeramg_relax_type_all="l1scaled-Jacobi")[1]
    path = made.nlp.run.comm.bcast(tmp_path / "view")
    viewer = PETSc.Viewer().createASCII(str(path))
    ksp.view(viewer)
    viewer.destroy()
    made.nlp.run.comm.barrier()
    lines = [line.split() for line in path.read_text().splitlines()]
    smoothers = [line[2] for line in lines if line[:2] in (["Relax", "down"], ["Relax", "up"])]
    assert smoothers == ["l1scaled-Jacobi"] * 2
