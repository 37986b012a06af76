"""Scripts that name SciPy's methods and options run unchanged."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen, rosen_der

import ptr
from ptr.interfaces.scipy.options import read_request

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

HS71 = {
    "fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    "x0": [1, 5, 5, 1],
    "bounds": [(1, 5)] * 4,
    "constraints": [
        {"type": "ineq", "fun": lambda x: x.prod() - 25},
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ],
}
VALLEY = {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der}


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr", "L-BFGS-B", "Nelder-Mead", "cobyla"])
def test_scipys_methods_run_auto_with_a_note(method):
    result = ptr.minimize(**HS71, method=method)
    assert (result.success, result.fun) == (True, pytest.approx(17.0140173))
    assert any(method in note and "auto" in note for note in result.notes)


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("L-BFGS-B", {"maxcor": 7, "maxiter": 9.0}, {"lbfgs_pairs": 7, "max_it": 9}),
        ("L-BFGS-B", {"iprint": 0, "maxiter": np.inf}, {"converged_reason": True}),
        ("L-BFGS-B", {"iprint": -1, "disp": None}, {}),
        ("SLSQP", {"iprint": 2, "ftol": 0.1}, {}),
        ("SLSQP", {"iprint": 1, "disp": True}, {"converged_reason": True}),
        ("trust-constr", {"verbose": 3}, {"converged_reason": True, "monitor": True}),
        ("trust-constr", {"initial_tr_radius": 2, "radius": 3}, {"radius": 3}),
        ("trust-constr", {"initial_barrier_parameter": 0.5}, {"barrier": 0.5}),
        ("BFGS", {"gtol": 1e-5}, {"tol": 1e-5, "feasibility_tol": 1e-6}),
        ("TNC", {"gtol": -1, "xtol": -1}, {}),
        (None, {"tol": 1e-9}, {"tol": 1e-9}),
    ],
)
def test_translation(method, options, expected):
    request = read_request(method, None, options)
    del request.settings["method"]
    assert {k: v for k, v in request.settings.items() if v is not None} == expected
    assert (request.aim, request.ignored) == (None, [])


@pytest.mark.parametrize("problem", [HS71, VALLEY, VALLEY | {"jac": None}])
@pytest.mark.parametrize(
    "asked",
    [
        {"method": "SLSQP", "options": {"ftol": 1e-16, "maxiter": 100}},
        {"method": "trust-constr", "options": {"gtol": 0, "xtol": 1e-30, "barrier_tol": 1e-20}},
        {"tol": 0},
    ],
)
def test_a_tolerance_out_of_reach_is_no_failure(problem, asked):
    points = []
    result = ptr.minimize(**problem, **asked, callback=lambda x, state: points.append(state.nit))
    assert result.success
    assert result.optimality <= ptr.minimize(**problem).optimality
    assert result.fun == pytest.approx(17.0140173 if problem is HS71 else 0, abs=1e-6)
    assert any("was asked for" in note for note in result.notes)
    assert points == list(range(1, result.nit + 1))


@pytest.mark.parametrize("name", ["gtol", "ftol", "xtol"])
def test_a_tight_tolerance_is_met(name):
    quartic = {"fun": lambda x: (x[0] - 1) ** 4, "x0": [3.3], "jac": lambda x: 4 * (x - 1) ** 3}
    assert ptr.minimize(**quartic).optimality > 1e-11
    result = ptr.minimize(**quartic, method="TNC", options={name: 1e-11})
    assert result.success and result.optimality <= 1e-11
    assert not any("was asked for" in note for note in result.notes)


@pytest.mark.parametrize("asked", [{"tol": 10}, {"options": {"ftol": 1}}, {"options": {"gtol": 5}}])
def test_a_loose_tolerance_gives_no_false_success(asked):
    assert ptr.minimize(**VALLEY, method="L-BFGS-B", **asked).x == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_failure_stays_one():
    impossible = {"type": "eq", "fun": lambda x: x @ x + 1}
    for method, status in (("SLSQP", 1), ("trust-constr", 4)):
        result = ptr.minimize(**VALLEY, constraints=impossible, method=method, tol=0)
        assert (result.success, result.reason, result.status) == (False, "infeasible", status)


@pytest.mark.parametrize("name", ["maxfun", "maxfev"])
def test_a_limit_on_evaluations(name):
    result = ptr.minimize(**VALLEY, method="L-BFGS-B", options={name: 5})
    assert (result.reason, 5 <= result.nfev < 12) == ("iteration_limit", True)


@pytest.mark.parametrize(
    ("method", "name"), [("L-BFGS-B", "maxls"), (None, "maxls"), ("SLSQP", "foo"), ("CG", "eps")]
)
def test_other_options_are_warned_of(method, name):
    with pytest.warns(OptimizeWarning, match=name) as caught:
        assert ptr.minimize(rosen, [0, 0], method=method, options={name: 1e-8}).success
    assert caught[0].filename == __file__


def test_a_step_is_of_no_concern_without_differences():
    assert ptr.minimize(**VALLEY, method="SLSQP", options={"eps": 1e-3}).success


def test_return_all():
    result = ptr.minimize(**VALLEY, method="BFGS", options={"return_all": True})
    assert len(result.allvecs) == result.nit + 1
    assert result.allvecs[0].tolist() == VALLEY["x0"]


def test_which_callbacks_get_the_state():
    seen = []
    for method, callback, expected in [
        (None, lambda x, state=None: seen.append(state), True),
        ("SLSQP", lambda x, *, state=None: seen.append(state), True),
        ("trust-constr", lambda x, res=None: seen.append(res), True),
        ("trust-constr", lambda *both: seen.append(both[1]), True),
        ("SLSQP", lambda x, log=None: seen.append(log), False),
        (None, lambda state: seen.append(state), False),
    ]:
        seen.clear()
        ptr.minimize(**VALLEY, method=method, callback=callback, options={"maxiter": 1})
        assert isinstance(seen[0], optimize.OptimizeResult) == expected


def test_the_fields_of_trust_constr():
    states, disc = [], NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    problem = VALLEY | {"constraints": disc, "bounds": [(-2, 0.7)] * 2, "method": "trust-constr"}
    ours = ptr.minimize(**problem | {"x0": [0, 0]}, callback=lambda x, state: states.append(state))
    theirs = optimize.minimize(**problem | {"x0": [0, 0]})
    assert ours.status == 1
    for name in ("grad", "lagrangian_grad", "constr", "v"):
        assert np.hstack(ours[name]) == pytest.approx(np.hstack(theirs[name]), abs=2e-2), name
    for name in ("niter", "nfev", "cg_niter", "tr_radius", "execution_time", "constr", "grad"):
        assert name in ours and name in states[0]
    assert states[0].grad == pytest.approx(rosen_der(states[0].x))


def test_the_multipliers_of_slsqp():
    rows = optimize.LinearConstraint(np.eye(3), [1, -1, -5], [1, 5, -2])
    least = {"type": "ineq", "fun": lambda x: x[1] - 3}
    result = ptr.minimize(lambda x: x @ x, [0, 0, 0], constraints=[rows, least], method="SLSQP")
    assert result.multipliers == pytest.approx([2, 6, 0, 0, 0, 4], abs=1e-4)
