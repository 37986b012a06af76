import os
import re
import subprocess
import sys

import pytest

import launcher

pytest_plugins = ["support.mpi_plugin", "support.tiers"]

# After any exit status but 0, Open MPI waits two seconds for ranks that have already ended.
NO_GRACE = {"OMPI_MCA_odls_base_sigkill_timeout": "0"}


@pytest.fixture(scope="session")
def launch():
    """launch(ranks, *python_args, timeout=120, cwd=None, env=None) -> CompletedProcess."""

    def launch_or_fail(*arguments, env=None, **keywords):
        try:
            return launcher.launch(*arguments, env=NO_GRACE | (env or {}), **keywords)
        except subprocess.TimeoutExpired as late:
            output = b"".join(filter(None, [late.stdout, late.stderr])).decode(errors="replace")
            pytest.fail(f"{late}\n{output}", pytrace=False)

    return launch_or_fail


@pytest.fixture(scope="session")
def ptr_on_path(tmp_path_factory):
    """A PATH with the program of pyproject.toml, which an older environment may not have."""
    declared = (launcher.ROOT / "pyproject.toml").read_text()
    module, function = re.search(r'^ptr = "(.*):(.*)"', declared, re.MULTILINE).groups()
    program = tmp_path_factory.mktemp("bin") / "ptr"
    script = program.with_name("entry.py")
    script.write_text(f"import sys, {module}\nsys.exit({module}.{function}())\n")
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{script}" "$@"\n')
    program.chmod(0o755)
    return {"PATH": f"{program.parent}{os.pathsep}{os.environ['PATH']}"}
