"""Cuts along two axes at once need four ranks, which the rest of the suite does not start."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import launcher


@pytest.mark.slow
def test_derivatives_and_results_on_four_ranks():
    here = Path(__file__).parent
    runner = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--only=mpi"]
    chosen = [here / "test_derivatives.py", here / "test_splitting.py", "-k", "as-large or slabs"]
    command = [*launcher.mpiexec(4, crowded=True), *runner, *map(str, chosen)]
    run = subprocess.run(
        command, env=launcher.environment(), capture_output=True, text=True, timeout=280
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_files_and_checkpoints_move_between_boxes_and_one_rank(launch, tmp_path):
    def drive(ranks, *arguments):
        common = ("-m", "ptr.drive", "BUDGET", "--size", "10", "--json", "run.json")
        run = launch(ranks, *common, *arguments, cwd=tmp_path)
        assert run.returncode in (0, 1), run.stdout + run.stderr
        return json.loads((tmp_path / "run.json").read_text())

    drive(4, "-ptr_max_it", "2", "--checkpoint", "saved", "--output", "boxes.npy")
    solved = drive(1, "--restart", "saved", "--output", "solved.npy")
    begun = drive(4, "--start", "solved.npy", "-ptr_max_it", "0", "--output", "again.npy")
    assert solved["status"] == "converged"
    assert begun["objective"] == pytest.approx(solved["objective"], rel=1e-12)
    np.testing.assert_array_equal(*(np.load(tmp_path / f"{n}.npy") for n in ("solved", "again")))
