"""The script that reproduces the tables of Lalee, Nocedal and Plantenga."""

import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from studies.scoring import lalee
from studies.scoring.common import read_table
from studies.scoring.lalee_runs import Outcome, solve

SCRIPT = Path(__file__).parents[2] / "scripts" / "tables-etr"
pytestmark = pytest.mark.skipif(not find_spec("optiprofiler"), reason="needs the CUTEst problems")


def run_script(*arguments):
    # os.environ lacks what MPI added to this process, which would confuse the child's MPI.
    options = {"capture_output": True, "text": True, "timeout": 100, "env": dict(os.environ)}
    return subprocess.run([SCRIPT, *arguments], check=False, **options)


@pytest.mark.parametrize(
    ("name", "objective"),  # Hock and Schittkowski's values
    [("HS60b", 0.03256820025), ("HS104LNP", 3.9511634396), ("HS111LNP", -47.76109026)],
)
def test_the_changed_problems_keep_their_solutions(name, objective):
    row = {"table": "5.5", "problem": name, "column": "exact"}
    outcome = solve(name, lalee.settings(row)[0])
    assert outcome.solved
    assert outcome.objective == pytest.approx(objective, rel=1e-5)


def test_the_means_leave_out_what_either_side_failed(capsys):
    outcomes = {
        "GENHS28": Outcome("converged", 16, 4, 1.0),  # the paper has 4 and 4
        "HAGER2": Outcome("converged", 5, 20, 1.0),  # 5 and 5
        "HAGER3": Outcome("killed"),
        "ORTHREGA": Outcome("converged", 9, 9, 1.0),  # too dense for the paper
    }
    rows = [row for row in read_table("lalee.tsv") if row["table"] == "5.6"][:12:3]
    lalee.print_table(rows, lambda name, _: outcomes[name], {})
    assert "solves 3 of 4. Ours over the paper's: f,c 2.00, g,A 2.00" in capsys.readouterr().out


@pytest.mark.slow
def test_the_script_prints_the_chosen_rows():
    done = run_script("genhs28", "--table", "5.7", "--table", "5.8")
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith("GENHS28")]
    assert [row[4] for row in rows] == ["8", "9", "9", "4"]
    assert [float(row[6]) for row in rows] == pytest.approx([33.148148] * 4)
    assert "ORTHRGFB and HTRODEQ are left out" in done.stdout


def test_a_problem_outside_the_table_is_refused():
    done = run_script("ARTIF", "--table", "5.7")
    assert done.returncode == 2
    assert "no ARTIF" in done.stderr
