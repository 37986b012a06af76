import subprocess
import zlib

import pytest
from mpi4py import MPI

import launcher

pytest_plugins = ["support.mpi_plugin"]


def pytest_addoption(parser):
    # An option of its own, because a second -m would replace the user's.
    parser.addoption("--only", choices=["mpi", "serial"], help="the tests marked mpi, or the rest")
    parser.addoption("--every-case", action="store_true", help="ignore the mark spread")


def has_turn(item):
    ranks, mark = MPI.COMM_WORLD.size, item.get_closest_marker("spread")
    if ranks == 1 or not (mark and hasattr(item, "callspec")) or item.config.option.every_case:
        return True
    return zlib.crc32(item.name.encode()) % mark.kwargs.get("one_in", 2) == ranks % 2


def pytest_collection_modifyitems(config, items):
    kinds = {config.getoption("only")} if config.getoption("only") else {"mpi", "serial"}
    if MPI.COMM_WORLD.size > 1:
        kinds.discard("serial")  # every rank would start its own jobs
    kept, dropped = [], []
    for item in items:
        kind = "mpi" if item.get_closest_marker("mpi") else "serial"
        (kept if kind in kinds and has_turn(item) else dropped).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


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
