"""Starting MPI jobs on this machine, with Open MPI or MPICH. The scripts and tests share it."""

import contextlib
import functools
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
Argument = str | int | float | Path

# A process that has started MPI carries these, and a child would try to join its job.
_JOB_VARIABLES = (
    *("PMIX_", "PMI_", "ORTE_", "HYDI_", "OMPI_COMM_WORLD_", "OMPI_UNIVERSE_", "OMPI_APP_CTX_"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_AS_ROOT = dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """This process's environment and `extra`, fit for a new job that imports this checkout."""
    merged = {**_ONE_THREAD, **_AS_ROOT, **os.environ, **(extra or {})}
    merged["PYTHONPATH"] = os.pathsep.join(filter(None, [merged.get("PYTHONPATH"), str(ROOT)]))
    return {name: value for name, value in merged.items() if not name.startswith(_JOB_VARIABLES)}


def program() -> list[str]:
    return shlex.split(os.environ.get("MPIEXEC") or "mpiexec")


@functools.cache
def is_open_mpi() -> bool:
    command = [program()[0], "--version"]
    version = subprocess.run(command, capture_output=True, text=True, env=environment()).stdout
    return "Open MPI" in version or "OpenRTE" in version


def mpiexec(ranks: int, *, crowded: bool = False) -> list[str]:
    """The words before the program. `crowded` means that other jobs share the cores."""
    words = program()
    if is_open_mpi():
        # Open MPI counts physical cores as slots, so it may refuse even `cores()` ranks.
        words += ["--quiet", "--oversubscribe"]
        if crowded or ranks > cores():
            words += ["--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]
    return [*words, "-n", str(ranks)]


def stop(process: "subprocess.Popen[str]") -> None:
    """Ends a process that leads its own group. SIGTERM first lets mpiexec end its ranks."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, number)
            process.wait(5)
            return


def run(
    command: Sequence[Argument],
    timeout: float,
    cwd: str | Path | None = None,
    env: Mapping[str, str] | None = None,
) -> "subprocess.CompletedProcess[str]":
    """`subprocess.run` with text output captured, which leaves no rank behind on a time-out."""
    words = [str(word) for word in command]
    with subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        cwd=cwd,
        env=environment(env),
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except BaseException:
            stop(process)
            raise
    return subprocess.CompletedProcess(words, process.returncode, output, errors)


def launch(
    ranks: int,
    *arguments: Argument,
    timeout: float = 120,
    cwd: str | Path | None = None,
    env: Mapping[str, str] | None = None,
) -> "subprocess.CompletedProcess[str]":
    """Runs `mpiexec -n ranks python arguments`, with `env` added to the environment."""
    return run([*mpiexec(ranks, crowded=True), sys.executable, *arguments], timeout, cwd, env)
