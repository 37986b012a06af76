"""The scripts that score solvers on CUTEst problems."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ptr.problems.cutest import S2mpj
from studies.scoring import judge, profiles, runner
from studies.scoring.common import read_table
from studies.scoring.runner import Setup, verdict
from studies.scoring.units import InOtherUnits

SCRIPTS = Path(__file__).parents[2] / "scripts"


def script(name, *arguments):
    command, environment = [SCRIPTS / name, *arguments], os.environ | {"PTR_PYTHON": sys.executable}
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)


@pytest.mark.parametrize(
    ("x", "claimed", "word"),
    [
        ([2, 0], True, "solved"),
        ([2, 0], False, "unclaimed"),
        ([3, 0], True, "false-claim"),
        ([0, 0], True, "false-claim"),
        ([3, 0], False, "unsolved"),
    ],
)
def test_the_judge_looks_at_the_point(x, claimed, word):
    problem, x = S2mpj("HS21"), np.array(x, dtype=float)
    violation, error = judge.residuals(problem, x)
    result = {"f": problem.f(x), "violation": violation, "error": error, "claimed": claimed}
    assert verdict(result, -99.96) == word


def test_profile_ratios():
    ratios = profiles.ratios({"a": {"p": 2, "q": 9}, "b": {"p": 4, "q": 3, "r": 5}})
    assert {name: list(curve) for name, curve in ratios.items()} == {"a": [1, 3], "b": [1, 1, 2]}


@pytest.mark.slow
def test_the_scorer_passes_options_and_reads_its_own_results(tmp_path):
    saved, picture = tmp_path / "results.json", tmp_path / "profile.png"
    run = script("cutest", "hs28", "HS6", "HS26", "-o", "max_it=10", "--json", saved)
    assert run.returncode == 0, run.stderr
    results = json.loads(saved.read_text())
    assert (results["HS28"]["verdict"], results["HS26"]["claimed"]) == ("solved", False)
    again = script("cutest", "--read", saved, "--profile", picture)
    assert again.stdout.splitlines()[-1] == run.stdout.splitlines()[-1]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_other_units_keep_the_problem():
    problem = S2mpj("HS71")
    posed, y = InOtherUnits(problem), np.array([0.3, -0.7])
    unit, x, z = posed.unit, problem.x0, posed.x0
    assert np.log10(unit).round().tolist() == [0, 4, 3, 3]  # recorded scores depend on these
    assert InOtherUnits(problem, seed=1).unit.tolist() != unit.tolist()
    for ours, expected in [
        (posed.f(z), problem.f(x)),
        (posed.c(z), problem.c(x)),
        ([posed.xl * unit, posed.xu * unit], [problem.xl, problem.xu]),
        (posed.gradient(z) / unit, problem.gradient(x)),
        (posed.jacobian(z).toarray() / unit, problem.jacobian(x).toarray()),
        (
            posed.hessian(z, 2, y).toarray() / np.outer(unit, unit),
            problem.hessian(x, 2, y).toarray(),
        ),
    ]:
        np.testing.assert_allclose(ours, expected)


@pytest.mark.slow
def test_a_point_in_other_units_is_judged_on_the_original_problem():
    run = script("cutest", "HS21", "HS28", "HS71", "--units", "--jobs", "2")
    assert "of 3: 3 solved" in run.stdout, run.stdout + run.stderr
    assert [line.split()[0] for line in run.stdout.splitlines()[:3]] == ["HS21", "HS28", "HS71"]
    assert "counts are for the original" in run.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--units", "HS21"], "Name problems before --units"), (["--jobs", "0"], "not a positive")],
)
@pytest.mark.slow
def test_bad_arguments_are_refused(arguments, message):
    run = script("cutest", *arguments)
    assert run.returncode == 2
    assert message in run.stderr


def test_children_that_run_out_of_time_are_replaced():
    results = runner.run([("HS21", ())] * 3, Setup(seconds=0.01), jobs=2)
    assert list(results) == [{"fault": "time limit"}] * 3


@pytest.mark.slow
def test_niu_and_yuans_table():
    run = script("tables-niu-yuan", "--method", "sqp", "--jobs", "2", "HS28", "BRATU3D")
    assert "sqp solves 2 of 2" in run.stdout, run.stdout + run.stderr
    line = next(line.split() for line in run.stdout.splitlines() if line.startswith("BRATU3D"))
    assert line[1:3] + line[5:] == ["125", "27", "3", "3", "5", "5"]


def test_niu_and_yuans_sizes():
    rows = [row for row in read_table("niu-yuan.tsv") if row["arguments"] and int(row["n"]) < 100]
    problems = [S2mpj(row["name"], *map(int, row["arguments"].split())) for row in rows]
    assert rows
    assert [(p.n, p.m) for p in problems] == [(int(row["n"]), int(row["m"])) for row in rows]
