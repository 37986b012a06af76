"""Run by test_fenicsx.py: forms whose derivatives UFL alone gets wrong, and what is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import ptr

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 6)
space, dx = getattr(fem, "functionspace", fem.FunctionSpace), ufl.dx(domain)
if hasattr(ufl, "MixedElement") and not hasattr(fem, "functionspace"):
    scalar = ufl.FiniteElement("Lagrange", ufl.interval, 1)
    mixed = ufl.MixedElement([scalar, ufl.VectorElement(scalar, dim=2)])
else:
    from basix.ufl import element, mixed_element

    scalar = element("Lagrange", "interval", 1)
    mixed = mixed_element([scalar, element("Lagrange", "interval", 1, shape=(2,))])


def integral(form):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def parts_of_a_mixed_function():
    """With w = (u, 2u, 3u), the objective is ((u - 1)² + 13 u² + (3u - 2)² + u²) / 2."""
    w, u = fem.Function(space(domain, mixed)), fem.Function(space(domain, scalar))
    (first, pair), last = w.split(), w.sub(1).sub(1)
    v = ufl.TestFunction(w.function_space)
    residual = (
        (first - u) * v[0] + ufl.inner(pair - ufl.as_vector([2 * u, 3 * u]), ufl.split(v)[1])
    ) * dx
    objective = ((w.sub(0) - 1) ** 2 + ufl.inner(pair, pair) + (last - 2) ** 2 + u**2) / 2 * dx
    with ptr.solve(ptr.UflProblem(objective, residual, w, u)) as result:
        assert result.success
        assert result.objective == pytest.approx((5 - 49 / 24) / 2)
    assert u.x.array == pytest.approx(7 / 24, abs=1e-6)
    with pytest.raises(ptr.InputError, match="whole Function"):
        ptr.solve(ptr.UflProblem(objective, residual, first, u))


def quadrature_that_ufl_estimates():
    """On cells this large, two rules give visibly different integrals."""
    y, u = (fem.Function(space(domain, scalar)) for _ in range(2))
    v = ufl.TestFunction(y.function_space)
    for function in (y, u):
        function.interpolate(lambda x: 2 * np.cos(17 * x[0]))
    objective = (ufl.exp(y) + ufl.sin(u)) * dx + u**2 * dx
    residual = (y.dx(0) * v.dx(0) + (ufl.exp(y) + ufl.sin(u)) * v) * dx
    problem = ptr.UflProblem(objective, residual, y, u)
    report = ptr.check_derivatives(problem)
    assert report.ok, report
    with ptr.solve(problem, max_it=0) as result:  # the rule is that of the user's own assembly
        assert result.objective == pytest.approx(integral(objective), 1e-13)

    ends = fem.locate_dofs_geometrical(y.function_space, lambda x: np.isclose(x[0], 0))
    steered = fem.Function(y.function_space)
    for bc, message in (
        (fem.dirichletbc(steered, ends), "takes its values from the control"),
        (fem.dirichletbc(1.0, ends, u.function_space), "on the state's space"),
    ):
        with pytest.raises(ptr.InputError, match=message):
            ptr.solve(ptr.UflProblem(objective, residual, y, steered, bcs=[bc]))


parts_of_a_mixed_function()
quadrature_that_ufl_estimates()
