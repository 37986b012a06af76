"""Optimal control of a nonlinear PDE in FEniCSx, on an unstructured mesh of a ball.

    mpiexec -n 2 python drivers/fenicsx_control.py -refinements 2 -ptr_monitor

It finds the source 0 <= u <= 60 that minimises |y - target|²/2 + alpha |u|²/2 in L2, where
-div((1 + y²) grad y) = u in the ball, and y = 0 on its surface. ParaView opens control.xdmf.
"""

import inspect
import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

import ufl  # noqa: E402
from dolfinx import fem, io, mesh  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from scipy.spatial import Delaunay  # noqa: E402

import ptr  # noqa: E402

ALPHA, LARGEST_SOURCE = 1e-4, 60.0


def ball(refinements: int) -> mesh.Mesh:
    """Tetrahedra between spiralling points on nested spheres. A real code reads its mesh."""
    shells, points = 3 * 2**refinements, [np.zeros((1, 3))]
    for k in range(1, shells + 1):
        count = 12 * k**2
        height, angle = (
            np.linspace(-1, 1, 2 * count + 1)[1::2],
            np.pi * (3 - 5**0.5) * np.arange(count),
        )
        width = np.sqrt(1 - height**2)
        points.append(
            k / shells * np.c_[width * np.cos(angle + k), width * np.sin(angle + k), height]
        )
    nodes, cells = np.zeros((0, 3)), np.zeros((0, 4), dtype=np.int64)
    if MPI.COMM_WORLD.rank == 0:
        nodes = np.vstack(points)
        cells = Delaunay(nodes).simplices.astype(np.int64)
    if not hasattr(fem, "functionspace"):  # before FEniCSx 0.7
        shape = ufl.Mesh(ufl.VectorElement("Lagrange", ufl.tetrahedron, 1))
        return mesh.create_mesh(MPI.COMM_WORLD, cells, nodes, shape)
    from basix.ufl import element

    shape = ufl.Mesh(element("Lagrange", "tetrahedron", 1, shape=(3,)))
    # The last two arguments were renamed in FEniCSx 0.8, and later changed places.
    name = "e" if "e" in inspect.signature(mesh.create_mesh).parameters else "domain"
    return mesh.create_mesh(MPI.COMM_WORLD, cells, x=nodes, **{name: shape})


domain = ball(PETSc.Options().getInt("refinements", 1))
space = getattr(fem, "functionspace", fem.FunctionSpace)(domain, ("Lagrange", 1))
y, u, v = fem.Function(space, name="y"), fem.Function(space, name="u"), ufl.TestFunction(space)
target = fem.Function(space)
target.interpolate(lambda x: 2 * np.exp(-6 * ((x[0] - 0.3) ** 2 + x[1] ** 2 + x[2] ** 2)))
domain.topology.create_connectivity(2, 3)
surface = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(domain.topology))

problem = ptr.UflProblem(
    ((y - target) ** 2 + ALPHA * u**2) / 2 * ufl.dx,
    ((1 + y**2) * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
    y,
    u,
    bcs=[fem.dirichletbc(0.0, surface, space)],
    lower=0.0,
    upper=LARGEST_SOURCE,
)
with ptr.solve(problem) as result:
    PETSc.Sys.Print(f"status: {result.status}\nback end: {result.backend}")
    PETSc.Sys.Print(f"unknowns: {result.x.getSize()}\niterations: {result.iterations}")
    PETSc.Sys.Print(f"Krylov iterations: {result.linear_iterations}")
    PETSc.Sys.Print(f"objective: {result.objective:.10g}")

with io.XDMFFile(domain.comm, "control.xdmf", "w") as file:
    file.write_mesh(domain)
    for function in (y, u):
        file.write_function(function)
sys.exit(not result.success)
