"""The one entry point for the studies, and the commands that forward to it."""

import re
import sys

import pytest

import launcher
from launcher import ROOT

STUDIES = [
    *("cutest", "benchmark", "scaling", "nl-files", "loops", "mesh-independence"),
    *("tao-tutorials", "gallery", "tables-etr", "tables-niu-yuan", "tables-vardi"),
]


@pytest.fixture
def script(tmp_path):
    def run(name, *arguments):
        command = [ROOT / "scripts" / name, *arguments]
        return launcher.run(command, 120, tmp_path, {"PTR_PYTHON": sys.executable})

    return run


def test_help_lists_the_studies(script):
    run = script("study", "--help")
    assert run.returncode == 0
    assert re.findall(r"^  (\S+)", run.stdout, re.MULTILINE) == STUDIES


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "usage: scripts/study NAME"), (["cute"], "no study 'cute'")]
)
def test_a_missing_or_unknown_study_is_refused(script, arguments, message):
    run = script("study", *arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr


@pytest.mark.parametrize(
    "name", [name for name in STUDIES if name not in ("tao-tutorials", "gallery")]
)
@pytest.mark.slow
def test_a_studys_own_command_forwards_to_it(script, name):
    run = script(name, "--help")
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith(f"usage: scripts/study {name} ")


def test_arguments_and_the_exit_status_pass_through(script):
    run = script("study", "mesh-independence", "two words")
    assert run.returncode == 2
    assert "invalid int value: 'two words'" in run.stderr
