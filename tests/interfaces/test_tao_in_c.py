"""TAO programs in C, which get ptr by options alone.

They need mpicc and the headers of the PETSc that petsc4py uses. `.ci/run` installs Debian's, and
sets PTR_TEST_C so that a missing part fails these tests where it would otherwise skip them.
"""

import functools
import os
import re
import shutil
import sys
from pathlib import Path

import petsc4py
import pytest
from petsc4py import PETSc

import launcher

NEAREST = Path(__file__).parent / "programs" / "nearest.c"
HAND_OVER = ["-python", "-tao_type", "python", "-tao_python_type", "ptr.Tao"]
VERSION = ".".join(map(str, PETSc.Sys.getVersion()[:2]))


def missing(what):
    (pytest.fail if os.environ.get("PTR_TEST_C") else pytest.skip)(f"needs {what}")


@functools.cache
def flags():
    """For petsc4py's own PETSc: a second one in the process would not share its objects."""
    if not (shutil.which("mpicc") and shutil.which("pkg-config")):
        missing("mpicc and pkg-config")
    config = petsc4py.get_config()
    folder = Path(config["PETSC_DIR"], config["PETSC_ARCH"], "lib")
    for package in [*folder.glob("pkgconfig/[Pp][Ee][Tt][Ss]c.pc")]:
        found = launcher.run(["pkg-config", "--cflags", "--libs", package], 30)
        if found.returncode == 0:
            return [*found.stdout.split(), f"-Wl,-rpath,{folder}", "-lm"]
    return missing(f"the headers of PETSc {VERSION}")


def tutorial(name):
    if shutil.which("dpkg"):
        files = launcher.run(["dpkg", "-L", f"libpetsc{VERSION}-dev-examples"], 30).stdout
        for file in files.splitlines():
            if file.endswith(f"/tao/{name}"):
                return Path(file)
    return missing(f"Debian's libpetsc{VERSION}-dev-examples")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @functools.cache
    def build(source):
        program = tmp_path_factory.mktemp("c") / source.stem
        built = launcher.run(["mpicc", source, "-o", program, *flags()], 120)
        assert built.returncode == 0, built.stderr
        return program

    def run(source, ranks, options=""):
        program = build(source)
        start = launcher.mpiexec(ranks, crowded=True) if ranks > 1 else []
        path = os.pathsep.join([str(launcher.ROOT), *filter(None, sys.path)])
        command = [*start, program, *HAND_OVER, *options.split()]
        return launcher.run(command, 60, program.parent, {"PYTHONPATH": path})

    return run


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
        (2, "-constraints", "TaoSetConstraintsRoutine"),
        (1, "-jacobian", "TaoSetJacobianRoutine"),
        (1, "-state", "TaoSetJacobianStateRoutine"),
        (1, "-design", "TaoSetJacobianDesignRoutine"),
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
def test_the_constrained_tutorial(run, ranks):
    done = run(tutorial("constrained/tutorials/ex1.c"), ranks, "-tao_converged_reason")
    assert "solve converged" in done.stdout, done.stdout + done.stderr
    x = re.findall(r"^-?\d\S*$", done.stdout.split("Found solution")[1], re.MULTILINE)
    assert [float(entry) for entry in x] == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "setter"),
    [
        ("pde_constrained/tutorials/elliptic.c", "TaoSetConstraintsRoutine"),
        ("complementarity/tutorials/minsurf1.c", "TaoSetConstraintsRoutine"),
        ("leastsquares/tutorials/chwirut1.c", "TaoSetResidualRoutine"),
    ],
)
def test_tutorials_in_other_forms_are_refused(run, name, setter):
    done = run(tutorial(name), 1, "-tao_converged_reason")
    assert done.returncode != 0
    assert setter in done.stderr
    assert "solve converged" not in done.stdout
