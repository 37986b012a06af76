"""TAO programs in C, which get ptr by options alone.

They need mpicc and the headers of the PETSc that petsc4py uses. `.ci/run` installs Debian's, and
sets PTR_TEST_C so that a missing part fails these tests where it would otherwise skip them.
"""

import functools
import os
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import c_programs
from launcher import ROOT
from studies import tao_tutorials

pytestmark = pytest.mark.slow

NEAREST = Path(__file__).parent / "programs" / "nearest.c"


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """Takes a path, or the name of one of TAO's tutorials."""

    @functools.cache
    def build(source):
        try:
            source = c_programs.tutorial(source) if isinstance(source, str) else source
            return c_programs.build(source, tmp_path_factory.mktemp("c"))
        except c_programs.Missing as missing:
            (pytest.fail if os.environ.get("PTR_TEST_C") else pytest.skip)(f"needs {missing}")

    return build


@pytest.fixture
def run(build):
    return lambda source, ranks, options: c_programs.run(
        build(source), ranks, [*c_programs.HAND_OVER, *options.split()]
    )


def outcomes(done):
    """For each rank: the error code, the reason, the updates, x, and the sums of the duals."""
    found = re.findall(r"^outcome (.*)", done.stdout, re.MULTILINE)
    assert found, done.stdout + done.stderr
    return [[float(word) for word in line.split()] for line in found]


@pytest.mark.parametrize(
    ("ranks", "options", "x", "duals"),
    [
        (1, "-circle", [1, 1], [1, 0]),
        (2, "-inequalities", [0.2, 2], [0, 3.6]),
        (2, "-circle -inequalities -twice", [0.2, 1.4], [3 / 7, 24 / 7]),
        (2, "-inequalities -low -high", [0.5, 1.5], [0, 2]),
        (1, "-inequalities -low", [0.5, 2], [0, 3]),
        (1, "-inequalities -high", [2, 1.5], [0, -1]),
        (1, "-upper_bound", [2, 1.5], [0, 0]),
        (1, "-bounds_routine", [0.75, 0.75], [0, 0]),
        (1, "-line -tao_ptr_linear_constraints", [0.5, 0.5], [3, 0]),
    ],
)
def test_every_constraint_is_read(run, ranks, options, x, duals):
    done = run(NEAREST, ranks, f"{options} -tao_grtol 0 -objects_dump")
    for code, reason, _, *values in outcomes(done):
        assert (code, reason > 0) == (0, True), done.stderr
        assert values == pytest.approx([*x, *duals], abs=1e-3)
    assert "never freed" not in done.stdout


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        (2, "-constraints", "also needs setJacobianState"),
        (1, "-jacobian", "TaoSetJacobianRoutine"),
        (1, "-state", "also needs setConstraints"),
        (1, "-design", "TaoSetStateDesignIS"),
        (1, "-residual", "TaoSetResidualRoutine"),
        (1, "-circle -no_jacobian", "TaoSetJacobianEqualityRoutine"),
        (1, "-low", "TaoSetInequalityBounds needs"),
        (2, "-circle -fail", "error code 83"),
    ],
)
def test_an_error_is_shown_on_every_rank_and_is_no_convergence(run, ranks, options, message):
    done = run(NEAREST, ranks, options)
    assert [(code != 0, reason < 0) for code, reason, *_ in outcomes(done)] == [(True,) * 2] * ranks
    assert done.stderr.count(message) >= ranks, done.stderr


def test_the_programs_update_and_convergence_test_are_called(run):
    ((code, reason, updates, *_),) = outcomes(run(NEAREST, 1, "-circle -own_test"))
    assert (code, reason < 0, updates) == (0, True, 2)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", ["ex1", "jbearing2", "elliptic"])
def test_a_tutorial_gets_the_answer_of_its_own_solver(build, name, ranks):
    program = build(tao_tutorials.TUTORIALS[name].source)
    theirs, ours = tao_tutorials.compare(name, program, ranks).values()
    assert theirs.converged and ours.converged
    assert ours.objective == pytest.approx(theirs.objective, 1e-3)


@pytest.mark.parametrize(
    ("name", "setter"),
    [
        ("complementarity/tutorials/minsurf1.c", "TaoSetJacobianRoutine"),
        ("leastsquares/tutorials/chwirut1.c", "TaoSetResidualRoutine"),
    ],
)
def test_tutorials_in_other_forms_are_refused(run, name, setter):
    done = run(name, 1, "-tao_converged_reason")
    assert done.returncode != 0
    assert setter in done.stderr
    assert "solve converged" not in done.stdout


def test_the_driver_reaches_scipys_answer_with_its_lagrangian_hessian(run):
    points, h = 40, 1 / 41
    laplacian = (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1)) / h**2

    def source(y):
        return laplacian @ y + y**3

    def slopes(y):
        return laplacian + np.diag(3 * y**2)

    best = optimize.minimize(
        lambda y: h / 2 * np.sum((y - 1) ** 2 + 1e-4 * source(y) ** 2),
        np.zeros(points),
        jac=lambda y: h * (y - 1 + 1e-4 * source(y) @ slopes(y)),
        constraints={"type": "ineq", "fun": lambda y: 20 - source(y), "jac": lambda y: -slopes(y)},
        tol=1e-12,
        options={"maxiter": 1000},
    )
    assert source(best.x).max() == pytest.approx(20)
    options = f"-points {points} -limit 20 -tao_view -objects_dump"
    done = run(ROOT / "drivers" / "tao_control.c", 2, options)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split("objective: ")[1].split()[0]) == pytest.approx(best.fun, 1e-5)
    assert "ptr: converged" in done.stdout and "the user's KSP" in done.stdout
    assert "Hessian was not used" not in done.stdout and "never freed" not in done.stdout
