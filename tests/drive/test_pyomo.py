"""The real Pyomo calls the program `ptr`. Each dual is derived, as a rate of change."""

import logging
import shutil

import pytest

import launcher

pyo = pytest.importorskip("pyomo.environ")
ApplicationError = pytest.importorskip("pyomo.common.errors").ApplicationError
pytestmark = pytest.mark.slow

SUFFIXES = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")
Condition = pyo.TerminationCondition


@pytest.fixture(autouse=True)
def environment(monkeypatch, ptr_on_path):
    for name, value in launcher.environment(ptr_on_path).items():
        monkeypatch.setenv(name, value)


def every_kind_of_limit(sense=pyo.minimize):
    """Each variable is drawn to 0 and held at a limit b, where the rate of x² is 2b."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(8), initialize=2.0)
    x = model.x
    x[0].setlb(1), x[1].setub(-2), x[7].setlb(-9)
    x[6].bounds = (0.5, 0.5)
    model.rows = pyo.ConstraintList()
    model.rows.add(x[2] >= 3)
    model.rows.add(pyo.exp(-x[3]) <= pyo.exp(-4))
    model.rows.add(x[4] ** 3 == 125)
    model.rows.add(pyo.inequality(-7, x[5], -6))
    model.rows.add(x[7] + x[0] <= 50)
    model.goal = pyo.Objective(expr=sense * sum(one**2 for one in x.values()), sense=sense)
    for name in SUFFIXES:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def read(model, name):
    keys = model.rows if name == "dual" else model.x
    return [getattr(model, name).get(key, 0.0) for key in keys.values()]


@pytest.mark.parametrize(
    ("sense", "ranks"),
    [(pyo.minimize, 1), (pyo.maximize, 1), (pyo.maximize, 2), (pyo.minimize, 3)],
)
def test_values_and_duals(sense, ranks):
    model, solver = every_kind_of_limit(sense), pyo.SolverFactory("ptr")
    assert solver.available() and solver.version()[:2] >= (0, 1)
    pyo.assert_optimal_termination(solver.solve(model, options={"ranks": ranks, "tol": 1e-9}))
    assert f"{ranks} rank" in solver._log
    assert [one.value for one in model.x.values()] == pytest.approx(
        [1, -2, 3, 4, 5, -6, 0.5, 0], abs=1e-5
    )
    rates = {
        "dual": [6, -8 * pyo.exp(4), 10 / 75, -12, 0],
        "rc": [2, -4, 0, 0, 0, 0, 1, 0],
        "ipopt_zL_out": [2, 0, 0, 0, 0, 0, 1, 0],
        "ipopt_zU_out": [0, -4, 0, 0, 0, 0, 0, 0],
    }
    for name, expected in rates.items():
        assert read(model, name) == pytest.approx([sense * v for v in expected], 1e-5, 1e-5), name


@pytest.mark.skipif(not shutil.which("ipopt"), reason="needs Ipopt's program")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_signs_are_ipopts(sense):
    ours, theirs = (every_kind_of_limit(sense) for _ in range(2))
    for name, model in (("ptr", ours), ("ipopt", theirs)):
        model.x[6].fix(0.5)  # Ipopt reports no multiplier for equal bounds
        pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model))
    for name in set(SUFFIXES) - {"rc"}:
        assert read(ours, name) == pytest.approx(read(theirs, name), 1e-3, 1e-3), name


def iterations(results):
    return int(results.solver.message.split(" after ")[1].split()[0])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_exported_duals_make_a_warm_start(sense):
    model, solver = every_kind_of_limit(sense), pyo.SolverFactory("ptr")
    cold = iterations(solver.solve(model))
    model.rows[1].set_value(model.x[2] >= 3.01)
    values = {key: one.value for key, one in model.x.items()}
    duals = dict(model.dual.items())
    primal_only = iterations(solver.solve(model))
    model.x.set_values(values)
    model.dual.update(duals)
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    assert iterations(solver.solve(model)) < min(primal_only, cold)
    assert model.dual[model.rows[1]] == pytest.approx(sense * 6.02, 1e-4)


def one_variable(objective, *rows):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=3.0)
    model.goal = pyo.Objective(expr=objective(model.x))
    model.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k](m.x))
    return model


@pytest.mark.parametrize(
    ("model", "options", "condition", "code"),
    [
        (one_variable(lambda x: x, lambda x: x**2 == -1), {}, Condition.infeasible, 200),
        (one_variable(lambda x: -(x**2)), {}, Condition.unbounded, 300),
        (one_variable(lambda x: x**4), {"max_iter": 1}, Condition.maxIterations, 400),
        (one_variable(lambda x: x**4), {"time_limit": 0, "ranks": 2}, Condition.maxIterations, 401),
        (one_variable(lambda x: abs(x - 0.3) + x / 2), {}, Condition.internalSolverError, 500),
    ],
    ids=["infeasible", "unbounded", "iterations", "time", "kink"],
)
def test_no_other_ending_is_optimal(model, options, condition, code):
    results = pyo.SolverFactory("ptr").solve(model, options=options, load_solutions=False)
    assert (results.solver.termination_condition, results.solver.id) == (condition, code)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "crates"), ({"ranks": 2}, "crates"), ({"toll": 1}, "Did you mean 'tol'")],
)
def test_a_refusal_reaches_the_caller_once(options, message, caplog):
    model = one_variable(lambda x: x**2)
    model.crates = pyo.Var(domain=pyo.Integers)
    model.room = pyo.Constraint(expr=model.crates + model.x >= 1.5)
    with caplog.at_level(logging.ERROR), pytest.raises(ApplicationError):
        pyo.SolverFactory("ptr").solve(model, options=options, symbolic_solver_labels=True)
    assert caplog.text.count(message) == 1


def test_a_path_with_spaces_in_an_option(tmp_path):
    record = tmp_path / "the run's record.json"
    solver = pyo.SolverFactory("ptr")
    solver.solve(one_variable(lambda x: x**2), options={"json": str(record), "scaling": False})
    assert '"converged"' in record.read_text()


def test_a_system_of_equations_needs_no_objective():
    model = one_variable(lambda x: x, lambda x: x**3 == 8)
    model.goal.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("ptr").solve(model))
    assert model.x.value == pytest.approx(2)
