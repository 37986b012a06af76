"""The studies of .nl files and of models in loops."""

import lzma
import sys

import pytest

import launcher
from support.nl_files import POW, SUB, Nl

pytestmark = pytest.mark.slow


def table(*arguments):
    command = [launcher.ROOT / "scripts/study", *arguments]
    run = launcher.run(command, 120, None, {"PTR_PYTHON": sys.executable})
    assert run.returncode == 0, run.stderr
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")] for line in run.stdout.splitlines()
    )
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_each_file_of_a_folder_gets_a_row(tmp_path):
    data = Nl([0], [], [(POW, (SUB, "v0", 3), 2)], bounds={0: (None, 1)}).data()
    (tmp_path / "good.nl.xz").write_bytes(lzma.compress(data))
    (tmp_path / "short.nl").write_bytes(data[:-5])
    good, short = table("nl-files", tmp_path, "--peer", "", "--repeats", 1)
    assert (good["Status"], good["Variables"], short["Status"]) == ("converged", "1", "failed")
    assert float(good["Objective"]) == pytest.approx(4, rel=1e-5)


def test_both_tools_solve_the_same_loops():
    pytest.importorskip("casadi")
    (row,) = table("loops", "single-shooting-20", "--repeats", 1)
    assert list(map(float, row["Objectives"].split(","))) == pytest.approx([3.732969] * 2)
