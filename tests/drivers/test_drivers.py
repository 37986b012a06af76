"""Each program in drivers/ runs on 2 ranks, and SciPy finds its answer by another route."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import spsolve

from launcher import ROOT

TIGHT = {"ftol": 1e-15, "gtol": 1e-10}


@pytest.fixture
def drive(launch, tmp_path):
    def run(name, *arguments, ranks=2, code=0):
        done = launch(ranks, ROOT / "drivers" / name, *arguments, cwd=tmp_path)
        assert done.returncode == code, done.stdout + done.stderr
        facts = dict(line.split(": ", 1) for line in done.stdout.splitlines() if ": " in line)
        return facts | {"output": done.stdout}

    return run


def control_optimum(side):
    """Newton's method on the KKT conditions, with u = p / alpha."""
    h, alpha = 1 / (side + 1), 1e-4
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)) / h**2
    laplacian, t = sparse.kronsum(second, second), h * np.arange(1, side + 1)
    target = 3 * np.exp(-20 * ((t[:, None] - 0.3) ** 2 + (t - 0.6) ** 2)).ravel()
    y, p = np.zeros((2, side**2))
    for _ in range(8):
        block = laplacian + sparse.diags(3 * y**2)
        kkt = [[sparse.diags(1 + 6 * y * p), block], [block, -sparse.identity(side**2) / alpha]]
        residual = np.concatenate([y - target + block @ p, laplacian @ y + y**3 - p / alpha])
        y, p = [y, p] - spsolve(sparse.bmat(kkt, "csc"), residual).reshape(2, -1)
    return pytest.approx(h**2 / 2 * np.sum((y - target) ** 2 + p**2 / alpha), 1e-6)


def test_dmda_control(drive):
    facts = drive("dmda_control.py", "-levels", 5)
    assert float(facts["objective"]) == control_optimum(65)
    assert "the user's PC" in facts["back end"]


def test_snes_control_with_multigrid_restarts_on_another_number_of_ranks(drive):
    common = ("snes_control.py", "-da_refine", 3, "-pc_type", "mg", "-pc_mg_galerkin")
    drive(*common, "-da_processors_x", 2, "-ptr_max_it", 2, "-ptr_checkpoint", "saved", code=1)
    facts = drive(*common, "-ptr_restart", "saved", ranks=1)
    assert float(facts["objective"]) == control_optimum(33)
    assert "the user's KSP" in facts["back end"]


def test_dmda_checkpoint_moves_from_two_ranks_to_three(drive):
    """The cuts run in different directions, so PETSc's ordering of the grid differs."""
    common = ("dmda_control.py", "-levels", 4, "-ptr_monitor")
    stop = ("-ptr_max_it", 3, "-ptr_checkpoint", "saved")
    before = drive(*common, "-da_processors_x", 2, *stop, code=1)
    after = drive(*common, "-da_processors_y", 3, "-ptr_restart", "saved", ranks=3)
    last, first = (
        [[float(w) for w in line.split()[:4]] for line in lines if line.endswith("  sqp")][place]
        for lines, place in ((before["output"].split("\n"), -1), (after["output"].split("\n"), 0))
    )
    assert last[0] == 3
    assert first == pytest.approx(last, 2e-2)
    assert first[1] == pytest.approx(last[1], 1e-8)
    assert float(after["objective"]) == control_optimum(33)


def test_matrix_free(drive):
    """Against the self-consistent field iteration."""
    h, squares = 12 / 101, np.zeros(100)
    t = -6 + h * np.arange(1, 101)
    for _ in range(400):
        diagonal = 2 / h**2 + t**2 + 20 * squares
        values, vectors = linalg.eigh_tridiagonal(diagonal, np.full(99, -1 / h**2))
        squares += 0.1 * (vectors[:, 0] ** 2 / h - squares)
    facts = drive("matrix_free.py", "-points", 100, "-coupling", 10)
    assert float(facts["chemical potential"]) == pytest.approx(values[0] / 2, 1e-5)
    energy = values[0] / 2 - 5 * h * np.sum(squares**2)
    assert float(facts["objective"]) == pytest.approx(energy, 1e-6)


@pytest.mark.parametrize("hessian", [["-tao_ptr_linear_constraints"], []])
def test_tao_program(drive, hessian):
    """The density is an exponential, cut off at its bound."""
    t = (np.arange(100) + 0.5) / 100

    def density(y):
        return np.minimum(np.exp(y[0] + y[1] * t), 2)

    p = density(optimize.fsolve(lambda y: [density(y).mean() - 1, density(y) @ t - 30], [0, -1]))
    chosen = ("-tao_type", "python", "-tao_python_type", "ptr.Tao", "-tao_gatol", "1e-7")
    shown = ("-tao_monitor", "-tao_view", "-tao_converged_reason")
    facts = drive("tao_program.py", *chosen, *shown, *hessian)
    assert p.max() == 2
    assert float(facts["objective"]) == pytest.approx(np.mean(p * np.log(p)), 1e-5)
    assert facts["output"].count("TAO,  Function value") == int(facts["iterations"]) + 1
    assert "solve converged due to CONVERGED_GATOL" in facts["output"]
    assert "ptr: converged, by interior" in facts["output"]
    assert ("Hessian was not used" in facts["output"]) == (not hessian)


def test_trajectory(drive):
    """Against single shooting."""

    def swing(torques, angle, speed):
        for torque in torques:
            speed += 0.1 * (torque - np.sin(angle))
            angle += 0.1 * speed
            yield angle, speed

    def cost(torques, *state):
        return 0.1 * (np.sum(np.square(list(swing(torques, *state)))) + 0.1 * torques @ torques)

    facts, state, plan = drive("trajectory.py", "-steps", 40), (1.5, 0.0), np.zeros(40)
    for turn in range(4):
        best = optimize.minimize(cost, plan, state, bounds=[(-0.5, 0.5)] * 40, options=TIGHT)
        assert float(facts[f"objective {turn}"]) == pytest.approx(best.fun, 1e-5)
        plan, state = best.x, next(swing(best.x, *state))
    cold, *warm = (int(facts[f"iterations {turn}"]) for turn in range(4))
    assert max(warm) < cold


def test_scipy_script(drive):
    """With the links' angles as the unknowns."""

    def heights(angles):
        return 0.075 * np.cumsum(np.sin(angles))

    constraints = [
        {"type": "eq", "fun": lambda a: [0.075 * np.cos(a).sum() - 1, heights(a)[-1]]},
        {"type": "ineq", "fun": lambda a: heights(a) + 0.4},
    ]
    best = optimize.minimize(
        lambda a: heights(a).mean(), np.linspace(-1, 1, 20), constraints=constraints, tol=1e-12
    )
    assert heights(best.x).min() == pytest.approx(-0.4)
    assert float(drive("scipy_script.py")["objective"]) == pytest.approx(best.fun, 1e-5)
