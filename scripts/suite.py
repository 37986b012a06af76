"""The test suite: the tests marked `mpi` on 3, 2 and 1 ranks, and the others once.

By default it runs the quick tier, which covers every layer.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import launcher

NO_TESTS = 5  # pytest's exit status
TESTS = launcher.ROOT / "tests"
_TIERS = {"quick": "the quick tier", "slow": "all that the quick tier leaves out", "all": "both"}
_CHOOSES = re.compile(r"-[qsvx]*[km]")  # pytest's -k or -m, also behind other letters
_TOO_SLOW = 5  # seconds: the quick tier lists the tests that take longer, for the mark `slow`
# All ranks are on this machine, and Open MPI's search for a network delays each job by 0.2 s.
_NO_NETWORK = {"OMPI_MCA_pml": "ob1"}


@dataclass
class Job:
    title: str
    command: list[str]


class Running:
    def __init__(self, job: Job, env: dict[str, str], cores: set[int]) -> None:
        self.title, self.start, self.cores = job.title, time.monotonic(), cores
        self.log = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        self.process = subprocess.Popen(
            job.command,
            stdin=subprocess.DEVNULL,
            stdout=self.log,
            stderr=subprocess.STDOUT,
            text=True,
            env=env,
            start_new_session=True,
            preexec_fn=partial(os.sched_setaffinity, 0, cores) if cores else None,
        )

    def poll(self, limit: float) -> int | None:
        """Once the job has ended or overrun, prints its report and gives its exit status."""
        status, seconds = self.process.poll(), time.monotonic() - self.start
        if status is None and seconds < limit:
            return None
        verdict = {0: "passed", NO_TESTS: "no tests", None: "TIMED OUT"}.get(status, "FAILED")
        if status is None:
            launcher.stop(self.process)
        print(f"== {self.title}: {verdict} after {seconds:.0f} s", flush=True)
        with self.log:
            self.log.seek(0)
            if status != NO_TESTS:
                print(self.log.read(), flush=True)
        return 1 if status is None else status


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        prog="scripts/test",
        description=__doc__,
        epilog="Other arguments go to pytest. Paths, -k and -m choose from both tiers.",
        allow_abbrev=False,
    )
    parser.add_argument("--ranks", type=counts, default=[3, 2, 1], help="default: 3,2,1")
    parser.add_argument("--hide", metavar="mumps,hypre", help="PETSc packages to do without")
    parser.add_argument("--limit", type=float, default=1200, help="seconds for each pytest run")
    for tier, meaning in _TIERS.items():
        parser.add_argument(
            f"--{tier}", dest="tier", action="store_const", const=tier, help=meaning
        )
    return parser.parse_known_args(words)


def counts(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def names_tests(arguments: list[str]) -> bool:
    """Whether a path among the arguments chooses tests."""
    for before, word in pairwise(["", *arguments]):
        path = Path(word.split("::")[0]).resolve()
        is_value = word.startswith("-") or before in ("--deselect", "--ignore", "-k", "-m")
        if not is_value and path.is_relative_to(TESTS) and (path.exists() or path.suffix == ".py"):
            return True
    return False


def plan(ranks: list[int], arguments: list[str], tier: str | None = None) -> list[Job]:
    named = names_tests(arguments) or any(map(_CHOOSES.match, arguments))
    tier = tier or ("all" if named else "quick")
    chosen = arguments if names_tests(arguments) else [*arguments, str(TESTS)]
    # mpiexec gives its ranks a terminal, even when the report goes to a file.
    colour = "--color=yes" if sys.stdout.isatty() else "--color=no"
    pytest = [sys.executable, "-m", "pytest", colour, "-q", "-p", "no:cacheprovider"]
    pytest += [f"--tier={tier}"]
    if tier == "quick":
        pytest += ["--durations=0", f"--durations-min={_TOO_SLOW}"]
        ranks = sorted(ranks, key=lambda count: count != 1)  # the longest job starts first
    jobs = [Job("serial tests", [*pytest, "--only=serial", *chosen])]
    for count in ranks:
        command = [*launcher.mpiexec(count, crowded=True), *pytest, "--only=mpi", *chosen]
        jobs.append(Job(f"MPI tests, mpiexec -n {count}", command))
    return jobs


def shares_of_cores() -> list[set[int]]:
    """One for each job that runs at a time, or an empty one where cores cannot be assigned.

    Jobs must not share a core. A rank that waits for a message gives its core away, and a busy
    process of another job would keep that for a whole time slice, at every message.
    """
    if not (hasattr(os, "sched_setaffinity") and launcher.can_yield()):
        return [set()]
    cores = sorted(os.sched_getaffinity(0))
    count = max(min(len(cores), 2), len(cores) // 3)
    return [set(cores[first::count]) for first in range(count)]


def run_all(jobs: list[Job], env: dict[str, str], limit: float) -> dict[str, int]:
    statuses: dict[str, int] = {}
    running: list[Running] = []
    free = shares_of_cores()
    try:
        while jobs or running:
            while jobs and free:
                running.append(Running(jobs.pop(0), env, free.pop()))
            time.sleep(0.1)
            for job in list(running):
                if (status := job.poll(limit)) is not None:
                    statuses[job.title] = status
                    running.remove(job)
                    free.append(job.cores)
    finally:
        for job in running:
            launcher.stop(job.process)
    return statuses


def main() -> int:
    settings, arguments = parse(sys.argv[1:])
    env = _NO_NETWORK | launcher.environment()
    if settings.hide:
        hide = f"-ptr_hide_packages {settings.hide}"
        env["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {hide}".strip()
    with tempfile.TemporaryDirectory() as folder:
        if env.pop("PYTHONDONTWRITEBYTECODE", None):  # each of the tests' jobs would compile ptr
            env["PYTHONPYCACHEPREFIX"] = folder
        statuses = run_all(plan(settings.ranks, arguments, settings.tier), env, settings.limit)
    if failed := [title for title, status in statuses.items() if status not in (0, NO_TESTS)]:
        print(f"scripts/test: failed: {'; '.join(failed)}", file=sys.stderr)
        return 1
    if 0 not in statuses.values():
        print("scripts/test: no test was selected", file=sys.stderr)
        return NO_TESTS
    return 0


if __name__ == "__main__":
    sys.exit(main())
