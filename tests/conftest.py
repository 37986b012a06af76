import subprocess

import pytest

import launcher


@pytest.fixture(scope="session")
def launch():
    """launch(ranks, *python_args, timeout=120, cwd=None, env=None) -> CompletedProcess."""

    def launch_or_fail(*arguments, **keywords):
        try:
            return launcher.launch(*arguments, **keywords)
        except subprocess.TimeoutExpired as late:
            output = b"".join(filter(None, [late.stdout, late.stderr])).decode(errors="replace")
            pytest.fail(f"{late}\n{output}", pytrace=False)

    return launch_or_fail
