"""Cuts along two axes at once need four ranks, which the rest of the suite does not start."""

import subprocess
import sys
from pathlib import Path

import launcher


def test_derivatives_and_results_on_four_ranks():
    here = Path(__file__).parent
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--only=mpi"]
    chosen = [here / "test_derivatives.py", here / "test_splitting.py", "-k", "as-large or slabs"]
    command = [*launcher.mpiexec(4, crowded=True), *pytest, *map(str, chosen)]
    run = subprocess.run(
        command, env=launcher.environment(), capture_output=True, text=True, timeout=280
    )
    assert run.returncode == 0, run.stdout + run.stderr
