"""`minimize` and `check_derivatives`, when the last rank is given something else."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ptr
from ptr.interfaces.scipy.replicated import build_problem

COMM = MPI.COMM_WORLD
LAST = COMM.rank == COMM.size - 1
pytestmark = pytest.mark.mpi
several = pytest.mark.skipif(COMM.size == 1, reason="one rank agrees with itself")


def distance(x, target=2.0):
    return ((x - target) ** 2).sum()


def disc(radius=1.0, **given):
    return NonlinearConstraint(lambda x: x @ x / radius**2, -np.inf, 1, **given)


def nearest(options=None, **changes):
    arguments = {"fun": distance, "x0": [0.0, 0.0], "constraints": disc()} | changes
    return ptr.minimize(**arguments, options={"comm": COMM} | (options or {}))


DIFFERENCES = {
    "`x0`": {"x0": [0.0, 0.1]},
    "`x0` differs": {"x0": [0.0]},
    "`bounds`": {"bounds": [(0, 0.5)] * 2},
    "`method`": {"method": "auglag"},
    "`tol`": {"tol": 1e-10},
    "`maxfev`": {"options": {"maxfev": 5}},
    "`max_it`": {"options": {"max_it": 2}},
    "value of fun.*`args` of fun": {"args": (3.0,)},
    "value of fun": {"fun": lambda x: distance(x) + np.random.default_rng().normal()},
    "gradient of fun": {"fun": lambda x: distance(x) + x[0]},
    "first derivatives of fun": {"jac": lambda x: 2 * (x - 2)},
    "Hessian of fun": {"hess": lambda x: 2 * np.eye(2)},
    "number of constraints": {"constraints": ()},
    r"of constraints\[0\] differs": {"constraints": disc(2.0)},
    r"constraints\[0\] differs": {"constraints": LinearConstraint([1, 1], ub=1)},
    "callback must be callable": {"callback": 3},
    "ftol must be a number": {"options": {"ftol": "tight"}},
}


@several
@pytest.mark.parametrize("named", DIFFERENCES)
def test_a_difference_is_refused_by_name(named):
    with pytest.raises(ptr.InputError, match=named):
        nearest(**DIFFERENCES[named] if LAST else {})


@several
def test_a_matrix_that_differs():
    with pytest.raises(ptr.InputError, match=r"Jacobian of constraints\[0\]"):
        nearest(constraints=LinearConstraint([1, 1 + LAST], ub=1))


def test_a_callback_and_output_on_one_rank():
    points = []
    own = {"callback": points.append, "options": {"return_all": True, "disp": True}}
    result = nearest(**own if LAST else {})
    assert result.success and result.x == pytest.approx(np.sqrt(0.5), abs=1e-5)
    assert len(points) == result.nit * LAST == len(result.get("allvecs", [0])) - 1
    stopped = nearest(callback=(lambda x: True) if LAST else None, method="trust-constr")
    assert (stopped.reason, stopped.nit) == ("interrupted", 1)


def test_ranks_may_share_out_the_data():
    result = nearest(
        fun=lambda x, own: COMM.allreduce(distance(x, own)), args=(COMM.rank,), constraints=()
    )
    assert result.success and result.x == pytest.approx((COMM.size - 1) / 2, abs=1e-5)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 2) + 1e-16 * LAST])
def test_rounding_may_differ(jac):
    wobble = 1 + 4e-16 * LAST
    result = nearest(fun=lambda x: wobble * (1 + distance(x)), x0=[wobble, 0], jac=jac)
    assert result.success and result.x == pytest.approx(np.sqrt(0.5), abs=1e-5)


def test_a_kink_stalls_all_ranks():
    result = nearest(
        fun=lambda x: abs(x - 0.3).sum() + x[0] / 2,
        jac=lambda x: np.copysign(1, x - 0.3) + np.array([0.5, 0]),
        constraints=(),
    )
    assert result.reason == "stalled" and "kink" in result.message


@several
@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"tol": 1e-3}, "`tol`"),
        ({"limit": 1}, "`limit`"),
        ({"limit": 0}, "positive whole number"),
        ({"x": 0.5}, "`x`"),
        ({"x": "origin"}, "x must be"),
        ({}, "`objective`"),
    ],
)
def test_the_derivative_checker_refuses_a_difference(given, named):
    with build_problem(distance, np.zeros(5), comm=COMM) as problem:
        if LAST and not given:
            problem.objective = None
        with pytest.raises(ptr.InputError, match=named):
            ptr.check_derivatives(problem, **given if LAST else {})
