"""Makes the ranks one pytest run: rank 0 reports, and a failure on any rank fails on all."""

import io
import os
import sys
import time
from pathlib import Path

import pytest
from mpi4py import MPI

CHANNEL = MPI.COMM_WORLD.Dup()
PATIENCE = float(os.environ.get("PTR_TEST_PATIENCE", "10"))


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if CHANNEL.rank > 0:
        config.pluginmanager.unregister(name="terminalreporter")
        silent = pytest.TerminalReporter(config, io.StringIO())
        config.pluginmanager.register(silent, "terminalreporter")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    if CHANNEL.size == 1:
        return report
    arrival = CHANNEL.Ibarrier()
    if report.failed:
        wait_or_abort(arrival, item, report)
    arrival.Wait()
    failures = CHANNEL.allgather(report.longreprtext if report.failed else None)
    failed = [rank for rank, text in enumerate(failures) if text is not None]
    if failed and not report.failed:
        report.outcome = "failed"
        report.longrepr = f"Failed on ranks {failed}. Rank {failed[0]}:\n{failures[failed[0]]}"
    return report


def wait_or_abort(arrival, item, report):
    """The others may sit in a collective call that this rank never reached."""
    deadline = time.monotonic() + PATIENCE
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(
                f"\n{report.longreprtext}\nFAILED {item.nodeid} on rank {CHANNEL.rank},"
                " and the other ranks did not finish it. Aborting.",
                file=sys.stderr,
                flush=True,
            )
            CHANNEL.Abort(1)
        time.sleep(0.01)


@pytest.fixture
def shared_path(tmp_path):
    """Like `tmp_path`, but the same folder on every rank."""
    return Path(CHANNEL.bcast(str(tmp_path)))
