"""Solves CUTEst problems one by one in a child process, and judges each answer."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ptr.problems.cutest import S2mpj
from studies.scoring import judge
from studies.scoring.solvers import SOLVERS

Case = tuple[str, tuple[int, ...]]  # a problem's name and size arguments
VERDICTS = ("solved", "unclaimed", "unsolved", "false-claim", "timeout", "fault")


@dataclass(frozen=True)
class Setup:
    solver: str = "ptr"
    method: str | None = None
    hessian: bool = True
    options: dict[str, str] = field(default_factory=dict)
    seconds: float = 20.0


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
        start = time.perf_counter()
        x, claimed = SOLVERS[setup.solver](problem, setup.method, setup.hessian, setup.options)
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


def run(cases: Iterable[Case], setup: Setup) -> Iterator[dict]:
    """The child process is replaced when it hangs or dies."""
    context, worker = multiprocessing.get_context("spawn"), None
    for case in cases:
        if worker is None:
            connection, theirs = context.Pipe()
            worker = context.Process(target=serve, args=(theirs, setup), daemon=True)
            worker.start()
            theirs.close()
        try:
            connection.send(case)
            result = (
                connection.recv() if connection.poll(setup.seconds) else {"fault": "time limit"}
            )
        except (EOFError, ConnectionError):
            result = {"fault": "process died"}
        if result.get("fault") in ("time limit", "process died"):
            worker.kill()
            worker.join()
            worker = None
        yield result
    if worker is not None:
        connection.send(None)
        worker.join(5)


def verdict(result: dict, best: float) -> str:
    if "fault" in result:
        return "timeout" if result["fault"] == "time limit" else "fault"
    if judge.solved(result["f"], result["violation"], result["error"], best):
        return "solved" if result["claimed"] else "unclaimed"
    return "false-claim" if result["claimed"] else "unsolved"
