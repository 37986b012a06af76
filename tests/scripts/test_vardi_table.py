"""Vardi's twelve problems, from the 29 starting points of his table."""

import numpy as np
import pytest

from studies.scoring.vardi import print_table, solve_row
from studies.scoring.vardi_problems import ROWS, formulas


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.problem}-{row.start}")
def test_vardis_method_converges(row):
    result, _, _ = solve_row(row, "vardi", {})
    assert result.reason == "converged", result.message
    assert formulas(row.problem).outcome(result.x) in ("listed", "other"), result.fun


def test_only_minima_are_accepted():
    assert formulas(11).outcome(np.array([-33, 11, 27, -5, 11]) / 43) == "listed"
    assert formulas(11).outcome(np.zeros(5)) == "wrong"  # feasible, but not stationary
    assert (
        formulas(6).outcome(np.array([-1.0, 0, 3, 0, 0])) == "wrong"
    )  # stationary, but no minimum
    # On the feasible set f = x1 (x2 x3)^2 / 5, which cannot fall below 0 where x1 is positive.
    x2 = -(2 ** (1 / 3))
    assert formulas(6).outcome(np.array([1, x2, 0, 0, (9 - x2**2) ** 0.5])) == "other"


def test_the_table_has_the_papers_counts(capsys):
    print_table("sqp", {"max_it": "1"})
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2 + 29 + 2
    assert lines[2].split()[-4:-2] == ["28", "24"]
