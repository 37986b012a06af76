"""Starting MPI jobs on this machine, with Open MPI or MPICH. The scripts and tests share it."""

import contextlib
import functools
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT))  # PTR_PYTHON need not have ptr installed

from ptr.drive.launching import outside_job  # noqa: E402

Argument = str | int | float | Path

_BINDING = ("OMPI_MCA_hwloc_base_binding_policy", "PRTE_MCA_hwloc_default_binding_policy")
_FIRST_WITHOUT_QUIET = 5  # the major version of Open MPI that dropped --quiet
_EXIT_NOTICE = re.compile(r"\S+ detected that one or more processes exited with non-zero status")
_RULE = re.compile(r"-{70,}$")  # above and below each of Open MPI's notices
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
    return outside_job(merged)


def program() -> list[str]:
    return shlex.split(os.environ.get("MPIEXEC") or "mpiexec")


@functools.cache
def _open_mpi_version(name: str) -> int:
    """The major version, or 0 for another MPI's launcher."""
    text = subprocess.run([name, "--version"], capture_output=True, text=True, env=environment())
    found = re.search(r"\((?:Open MPI|OpenRTE)\) (\d+)", text.stdout)
    return int(found[1]) if found else 0


def can_yield() -> bool:
    """Whether the ranks of a `crowded` job give up their cores while they wait."""
    return _open_mpi_version(program()[0]) > 0


def adds_exit_notice() -> bool:
    """Whether the launcher comments on a rank's exit status, and has no option against that."""
    return _open_mpi_version(program()[0]) >= _FIRST_WITHOUT_QUIET


def without_exit_notice(lines: Iterable[str]) -> Iterator[str]:
    """A job's standard error without that notice. An exit status of 1 or 2 is an ordinary end."""
    rule, inside = "", False
    for line in lines:
        if inside:
            inside = not _RULE.match(line)
        elif rule and _EXIT_NOTICE.match(line):
            rule, inside = "", True
        elif _RULE.match(line):
            yield rule
            rule = line
        else:
            yield rule + line
            rule = ""
    yield rule


def mpiexec(ranks: int, *, crowded: bool = False) -> list[str]:
    """The words before the program. `crowded` means that other jobs share the cores."""
    words = program()
    if _open_mpi_version(words[0]):
        # Open MPI counts physical cores as slots, so it may refuse even `cores()` ranks.
        words += ["--oversubscribe"] if adds_exit_notice() else ["--quiet", "--oversubscribe"]
        if crowded or ranks > cores():
            # An option would override the user's variable.
            if not os.environ.keys() & _BINDING:
                words += ["--bind-to", "none"]
            if "OMPI_MCA_mpi_yield_when_idle" not in os.environ:
                words += ["--mca", "mpi_yield_when_idle", "1"]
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
    errors = "".join(without_exit_notice(errors.splitlines(keepends=True)))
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
