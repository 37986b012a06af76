"""The test suite: tests/serial once, and tests/parallel on 1, 2 and 3 ranks."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import launcher

NO_TESTS = 5  # pytest's exit status
SERIAL, PARALLEL = launcher.ROOT / "tests/serial", launcher.ROOT / "tests/parallel"


@dataclass
class Job:
    title: str
    command: list[str]


class Running:
    def __init__(self, job: Job, env: dict[str, str]) -> None:
        self.title, self.start = job.title, time.monotonic()
        self.log = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        self.process = subprocess.Popen(
            job.command,
            stdin=subprocess.DEVNULL,
            stdout=self.log,
            stderr=subprocess.STDOUT,
            text=True,
            env=env,
            start_new_session=True,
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


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        prog="scripts/test",
        description=__doc__,
        epilog="Other arguments go to pytest. Paths narrow the run to those tests.",
        allow_abbrev=False,
    )
    parser.add_argument("--ranks", type=counts, default=[3, 2, 1], help="default: 3,2,1")
    parser.add_argument("--hide", metavar="mumps,hypre", help="PETSc packages to do without")
    parser.add_argument("--limit", type=float, default=1200, help="seconds for each pytest run")
    return parser.parse_known_args()


def counts(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def split_paths(arguments: list[str]) -> tuple[dict[Path, list[str]], list[str]]:
    """The tests chosen in each folder, and the arguments that choose none."""
    chosen: dict[Path, list[str]] = {SERIAL: [], PARALLEL: []}
    rest: list[str] = []
    for word in arguments:
        path = Path(word.split("::")[0]).resolve()
        is_value = word.startswith("-") or rest[-1:] in (["--deselect"], ["--ignore"])
        folder = next((folder for folder in chosen if path.is_relative_to(folder)), None)
        if folder and not is_value and (path.exists() or path.suffix == ".py"):
            chosen[folder].append(word)
        elif is_value or path != SERIAL.parent:
            rest.append(word)
    if not any(chosen.values()):
        chosen = {folder: [str(folder)] for folder in chosen}
    return chosen, rest


def plan(ranks: list[int], arguments: list[str]) -> list[Job]:
    chosen, rest = split_paths(arguments)
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *rest]
    # mpiexec gives its ranks a terminal, even when the report goes to a file.
    pytest.insert(3, "--color=yes" if sys.stdout.isatty() else "--color=no")
    jobs = [Job("tests/serial", pytest + chosen[SERIAL])] if chosen[SERIAL] else []
    for count in ranks if chosen[PARALLEL] else []:
        command = launcher.mpiexec(count, crowded=True) + pytest + chosen[PARALLEL]
        jobs.append(Job(f"tests/parallel, mpiexec -n {count}", command))
    return jobs


def run_all(jobs: list[Job], env: dict[str, str], limit: float) -> dict[str, int]:
    """Two jobs at a time: start-up and the serial tests leave cores idle."""
    statuses: dict[str, int] = {}
    running: list[Running] = []
    try:
        while jobs or running:
            while jobs and len(running) < max(min(launcher.cores(), 2), launcher.cores() // 2):
                running.append(Running(jobs.pop(0), env))
            time.sleep(0.1)
            for job in list(running):
                if (status := job.poll(limit)) is not None:
                    statuses[job.title] = status
                    running.remove(job)
    finally:
        for job in running:
            launcher.stop(job.process)
    return statuses


def main() -> int:
    settings, arguments = parse()
    env = launcher.environment()
    if settings.hide:
        hide = f"-ptr_hide_packages {settings.hide}"
        env["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {hide}".strip()
    statuses = run_all(plan(settings.ranks, arguments), env, settings.limit)
    if failed := [title for title, status in statuses.items() if status not in (0, NO_TESTS)]:
        print(f"scripts/test: failed: {'; '.join(failed)}", file=sys.stderr)
        return 1
    if 0 not in statuses.values():
        print("scripts/test: no test was selected", file=sys.stderr)
        return NO_TESTS
    return 0


if __name__ == "__main__":
    sys.exit(main())
