"""`ptr.UflProblem` and its driver. `.ci/run` installs FEniCSx, and has these fail without it."""

import os
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import petsc4py
import pytest

from launcher import ROOT

# With y = 1 on the edge and s = sin(pi a) sin(pi b), this target makes y = 1 + s and u = 2 pi² s
# optimal. The objective is then alpha pi⁴ (1 + 4 alpha pi⁴) / 2.
MANUFACTURED = """
import numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI
import ptr

alpha, domain = 1e-3, mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
space = getattr(fem, "functionspace", fem.FunctionSpace)
states, controls = (space(domain, kind) for kind in (("Lagrange", 2), ("DG", 1)))
y, u, v = fem.Function(states), fem.Function(controls), ufl.TestFunction(states)
a, b = ufl.SpatialCoordinate(domain)
s, dx = ufl.sin(np.pi * a) * ufl.sin(np.pi * b), ufl.dx(metadata={"quadrature_degree": 4})
edge = fem.locate_dofs_geometrical(states, lambda x: np.isclose(np.prod(x[:2] * (1 - x[:2]), 0), 0))
objective = ((y - 1 - (1 + 4 * alpha * np.pi**4) * s) ** 2 + alpha * u**2) / 2 * dx
residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * dx
problem = ptr.UflProblem(objective, residual, y, u, bcs=[fem.dirichletbc(1.0, edge, states)])
assert ptr.check_derivatives(problem).ok
with ptr.solve(problem) as result:
    assert result.success
    assert abs(result.objective / (alpha * np.pi**4 * (1 + 4 * alpha * np.pi**4) / 2) - 1) < 1e-3
assert abs(domain.comm.allreduce(max(y.x.array), MPI.MAX) - 2) < 1e-3
assert abs(domain.comm.allreduce(min(y.x.array), MPI.MIN) - 1) < 1e-7
for wrong in (ptr.UflProblem(residual, residual, y, u), ptr.UflProblem(objective, residual, u, u)):
    try:
        ptr.solve(wrong)
    except ptr.InputError:
        continue
    raise AssertionError("it was not refused")
"""


@pytest.fixture(autouse=True)
def fenicsx(tmp_path):
    """Debian's lies beside the one petsc4py that it was built for."""
    # On meshes this small, optimising the forms' C takes longer than it saves.
    (tmp_path / "dolfinx_jit_parameters.json").write_text('{"cffi_extra_compile_args": ["-O0"]}')
    found = find_spec("dolfinx")
    if (
        not found
        or Path(found.origin).resolve().parents[1] != Path(petsc4py.__file__).resolve().parents[1]
    ):
        (pytest.fail if os.environ.get("PTR_TEST_FENICSX") else pytest.skip)("needs FEniCSx")


def test_a_manufactured_solution_with_two_spaces_and_a_boundary_value(launch, tmp_path):
    done = launch(2, "-c", MANUFACTURED, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_parts_of_functions_quadrature_and_boundary_conditions(launch, tmp_path, ranks):
    done = launch(ranks, Path(__file__).with_name("fenicsx_forms.py"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_driver_converges_under_refinement_and_its_file_holds_both_functions(launch, tmp_path):
    """One method on both meshes. Its iterations are not flat, but grow slower than 1 / h."""
    runs = []
    for level in (1, 2):
        driver = ROOT / "drivers" / "fenicsx_control.py"
        method = ("-ptr_method", "interior", "-ptr_kkt", "full-space")
        done = launch(2, driver, "-refinements", level, *method, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        runs.append(dict(line.split(": ", 1) for line in done.stdout.splitlines() if ": " in line))
    coarse, fine = (
        {k: float(run[k]) for k in ("unknowns", "iterations", "objective")} for run in runs
    )
    assert fine["unknowns"] > 7 * coarse["unknowns"]
    assert runs[0]["back end"] == runs[1]["back end"]
    assert fine["iterations"] < 2 * coarse["iterations"]
    assert fine["objective"] == pytest.approx(coarse["objective"], 0.1)
    fields = ElementTree.parse(tmp_path / "control.xdmf").iter("Attribute")
    assert [(field.get("Name"), field.get("Center")) for field in fields] == [
        ("y", "Node"),
        ("u", "Node"),
    ]
