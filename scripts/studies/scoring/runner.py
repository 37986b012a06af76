"""Solves CUTEst problems in child processes, and judges each answer."""

import multiprocessing
import os
import time
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from ptr.problems.cutest import S2mpj
from studies.scoring import judge
from studies.scoring.solvers import SOLVERS
from studies.scoring.units import InOtherUnits

Case = tuple[str, tuple[int, ...]]  # a problem's name and size arguments
VERDICTS = ("solved", "unclaimed", "unsolved", "false-claim", "timeout", "fault")
EXIT_SECONDS = 5  # for an idle child to finalise MPI, before it is killed


@dataclass(frozen=True)
class Setup:
    solver: str = "ptr"
    method: str | None = None
    hessian: bool = True
    options: dict[str, str] = field(default_factory=dict)
    seconds: float = 20.0
    units: int | None = None  # the seed of other units for the variables, if any


class Counted(S2mpj):
    """Counts the distinct points at which values, and first derivatives, were asked for."""

    def __init__(self, name: str, *args: float) -> None:
        super().__init__(name, *args)
        self.points: list[set[int]] = [set(), set(), set()]

    def _evaluate(self, x: np.ndarray, order: int) -> dict:
        self.points[order].add(hash(np.asarray(x, dtype=float).tobytes()))
        return super()._evaluate(x, order)


def attempt(case: Case, setup: Setup) -> dict:
    try:
        problem = Counted(case[0], *case[1])
        posed = problem if setup.units is None else InOtherUnits(problem, setup.units)
        start = time.perf_counter()
        x, claimed = SOLVERS[setup.solver](posed, setup.method, setup.hessian, setup.options)
        if isinstance(posed, InOtherUnits):
            x = posed.original(x)
    except Exception as error:
        return {"fault": f"{type(error).__name__}: {error}"[:160]}
    seconds, counts = time.perf_counter() - start, [len(points) for points in problem.points]
    violation, residual = judge.residuals(problem, x)
    return {
        "claimed": bool(claimed),
        "f": problem.f(x),
        "violation": violation,
        "error": residual,
        "evaluations": counts[0],
        "gradients": counts[1],
        "seconds": seconds,
    }


def serve(connection: Any, setup: Setup) -> None:
    warnings.simplefilter("ignore")
    if "monitor" not in setup.options:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    while case := connection.recv():
        connection.send(attempt(case, setup))


class Worker:
    """A child process that takes one case at a time, and is replaced when it hangs or dies."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._process: Any = None
        self.connection: Any = None
        self.deadline = 0.0

    def begin(self, case: Case) -> None:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, theirs = context.Pipe()
            self._process = context.Process(target=serve, args=(theirs, self._setup), daemon=True)
            self._process.start()
            theirs.close()
        self.deadline = time.monotonic() + self._setup.seconds
        with suppress(ConnectionError):  # `result` reports a child that has died
            self.connection.send(case)

    def result(self) -> dict | None:
        """None while the case is running and has time left."""
        try:
            if self.connection.poll():
                return self.connection.recv()
            if time.monotonic() < self.deadline:
                return None
            fault = "time limit"
        except (EOFError, ConnectionError):
            fault = "process died"
        self.stop(patience=0)
        return {"fault": fault}

    def stop(self, patience: float) -> None:
        if self._process is None:
            return
        with suppress(ConnectionError):
            self.connection.send(None)
        self._process.join(patience)
        self._process.kill()
        self._process.join()
        self.connection.close()
        self._process = None


def run(cases: Iterable[Case], setup: Setup, jobs: int = 1) -> Iterator[dict]:
    """Solves `jobs` cases at a time, and gives the results in the order of the cases."""
    waiting, workers = deque(enumerate(cases)), [Worker(setup) for _ in range(jobs)]
    busy: dict[Worker, int] = {}
    finished: dict[int, dict] = {}
    try:
        for due in range(len(waiting)):
            while due not in finished:
                for worker in workers:
                    if waiting and worker not in busy:
                        busy[worker], case = waiting.popleft()
                        worker.begin(case)
                left = min(worker.deadline for worker in busy) - time.monotonic()
                wait([worker.connection for worker in busy], max(left, 0))
                for worker in list(busy):
                    if (result := worker.result()) is not None:
                        finished[busy.pop(worker)] = result
            yield finished.pop(due)
    finally:
        for worker in workers:
            worker.stop(patience=0 if worker in busy else EXIT_SECONDS)


def verdict(result: dict, best: float) -> str:
    if "fault" in result:
        return "timeout" if result["fault"] == "time limit" else "fault"
    if judge.solved(result["f"], result["violation"], result["error"], best):
        return "solved" if result["claimed"] else "unclaimed"
    return "false-claim" if result["claimed"] else "unsolved"
