"""What a checkout says when its kernels are missing, stale or cannot be compiled."""

import os
import shutil
import subprocess
import sys

import pytest

from launcher import ROOT


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "ptr/kernels", tmp_path / "ptr/kernels")
    for name in ("ptr/__init__.py", "setup.py", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path / name)
    return tmp_path


def python(folder, *arguments, **variables):
    command, env = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)


def test_changed_or_unbuilt_kernels_say_what_to_run(checkout):
    load = "-S", "-c", "import ptr.kernels"
    assert python(checkout, *load).returncode == 0
    with open(checkout / "ptr/kernels/tapes.py", "a") as source:
        source.write("\n")
    assert "built from other sources. scripts/run" in python(checkout, *load).stderr
    for built in checkout.rglob("*.so"):
        built.unlink()
    assert "not built for this Python. scripts/run" in python(checkout, *load).stderr


@pytest.mark.slow
def test_without_a_compiler_the_build_says_what_to_install(checkout):
    pytest.importorskip("Cython")
    run = python(checkout, "setup.py", "build_ext", CC="no-such-compiler")
    assert run.returncode != 0
    assert "apt-get install gcc libc6-dev python3-dev" in run.stderr
