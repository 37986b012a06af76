"""Times models that are written in Python loops over scalars, beside CasADi with Ipopt.

Both run the same loops, in one process each. A time covers stating the model, building and
solving, but not imports. It is the least of the repeats.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import casadi  # noqa: E402
import numpy as np  # noqa: E402

import ptr  # noqa: E402

_HORIZON, _LEAST_POSITION = 10.0, -0.25  # of the Van der Pol problem in CasADi's examples


class Ptr:
    sin = staticmethod(np.sin)

    def __init__(self) -> None:
        self._model = ptr.Model()

    def variables(self, length: int = 0, **attributes: float) -> Any:
        return self._model.variables(length or (), **attributes)

    def equal(self, left: Any, right: Any) -> None:
        self._model.subject_to(left == right)

    def at_least(self, value: Any, limit: float) -> None:
        self._model.subject_to(value >= limit)

    def solve(self, objective: Any) -> tuple[float, int]:
        self._model.minimize(objective)
        with ptr.solve(self._model) as result:
            return result.objective if result.success else np.nan, result.iterations


class Casadi:
    """By `SX` and `nlpsol`, which is its quickest way."""

    sin = staticmethod(casadi.sin)

    def __init__(self) -> None:
        self._x: list[Any] = []
        self._g: list[Any] = []
        self._given: dict[str, list[float]] = {
            key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")
        }

    def variables(
        self, length: int = 0, start: float = 0.0, lower: float = -np.inf, upper: float = np.inf
    ) -> Any:
        for key, value in (("x0", start), ("lbx", lower), ("ubx", upper)):
            self._given[key] += [value] * (length or 1)
        self._x.append(casadi.SX.sym("x", length or 1))
        return self._x[-1]

    def equal(self, left: Any, right: Any) -> None:
        self._row(left - right, 0.0, 0.0)

    def at_least(self, value: Any, limit: float) -> None:
        self._row(value, limit, np.inf)

    def _row(self, body: Any, lower: float, upper: float) -> None:
        self._g.append(body)
        self._given["lbg"].append(lower)
        self._given["ubg"].append(upper)

    def solve(self, objective: Any) -> tuple[float, int]:
        nlp = {"x": casadi.vertcat(*self._x), "f": objective, "g": casadi.vertcat(*self._g)}
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = casadi.nlpsol("solver", "ipopt", nlp, quiet)
        value, statistics = float(solver(**self._given)["f"]), solver.stats()
        return value if statistics["success"] else np.nan, statistics["iter_count"]


def _step(z: list[Any], u: Any, h: float) -> list[Any]:
    """Runge and Kutta's, of two states and the cost."""

    def rate(p: Any, q: Any, _: Any) -> list[Any]:
        return [(1 - q**2) * p - q + u, p, p**2 + q**2 + u**2]

    a = rate(*z)
    b = rate(*(s + h / 2 * k for s, k in zip(z, a, strict=True)))
    c = rate(*(s + h / 2 * k for s, k in zip(z, b, strict=True)))
    d = rate(*(s + h * k for s, k in zip(z, c, strict=True)))
    stages = zip(z, a, b, c, d, strict=True)
    return [s + h / 6 * (p + 2 * q + 2 * r + t) for s, p, q, r, t in stages]


def single_shooting(tool: Any, stages: int, substeps: int = 4) -> Any:
    z: list[Any] = [0.0, 1.0, 0.0]
    for _ in range(stages):
        u = tool.variables(lower=-1, upper=1)
        for _ in range(substeps):
            z = _step(z, u, _HORIZON / stages / substeps)
        tool.at_least(z[0], _LEAST_POSITION)
    return z[2]


def multiple_shooting(tool: Any, stages: int) -> Any:
    z: list[Any] = [0.0, 1.0]
    cost = 0.0
    for _ in range(stages):
        *ends, part = _step([*z, 0.0], tool.variables(lower=-1, upper=1), _HORIZON / stages)
        z, cost = [tool.variables(lower=_LEAST_POSITION), tool.variables()], cost + part
        for state, end in zip(z, ends, strict=True):
            tool.equal(state, end)
    return cost


def pendulum(tool: Any, stages: int, *, arrays: bool) -> Any:
    """By Euler's method, on lists of scalar variables or on the entries of arrays."""
    h = _HORIZON / stages
    angle, speed, push = (
        tool.variables(stages) if arrays else [tool.variables() for _ in range(stages)]
        for _ in range(3)
    )
    tool.equal(angle[0], 1.0)
    tool.equal(speed[0], 0.0)
    for k in range(stages - 1):
        tool.equal(angle[k + 1], angle[k] + h * speed[k])
        tool.equal(speed[k + 1], speed[k] + h * (push[k] - tool.sin(angle[k])))
    return h * sum(angle[k] ** 2 + push[k] ** 2 for k in range(stages))


def budget(tool: Any, count: int) -> Any:
    """Python's `sum`, in the objective and in one row."""
    x = tool.variables(count, start=1.0, lower=0.0)
    tool.equal(sum((1 + k % 7) * x[k] for k in range(count)), count)
    return sum((x[k] - x[k - 1]) ** 2 + (x[k] - k % 3) ** 4 for k in range(count)) / count


CASES: dict[str, Callable[[Any], Any]] = {
    "single-shooting-20": partial(single_shooting, stages=20),
    "single-shooting-100": partial(single_shooting, stages=100),
    "multiple-shooting-2000": partial(multiple_shooting, stages=2000),
    "scalar-lists-3000": partial(pendulum, stages=3000, arrays=False),
    "subscripts-3000": partial(pendulum, stages=3000, arrays=True),
    "python-sum-10000": partial(budget, count=10000),
}


def measure(case: Callable[[Any], Any], kind: Any, clock: Callable[[], float]) -> tuple[Any, ...]:
    began, tool = clock(), kind()
    objective, iterations = tool.solve(case(tool))
    return clock() - began, objective, iterations


def main() -> None:
    parser = argparse.ArgumentParser("scripts/study loops", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    given = parser.parse_args()
    if unknown := sorted({*given.cases} - {*CASES}):
        parser.error(f"there is no case {unknown[0]}")
    clock = time.process_time if given.cpu else time.perf_counter
    for kind in (Ptr, Casadi):  # each loads its libraries on first use
        measure(partial(single_shooting, stages=5), kind, clock)
    print(
        "| Model | ptr, s | Iterations | CasADi with Ipopt, s | Iterations | Ratio | Objectives |"
    )
    print("|---" * 7 + "|")
    for name in given.cases or CASES:
        ours, theirs = (
            min(measure(CASES[name], kind, clock) for _ in range(max(given.repeats, 1)))
            for kind in (Ptr, Casadi)
        )
        print(
            f"| `{name}` | {ours[0]:.2f} | {ours[2]} | {theirs[0]:.2f} | {theirs[2]} |"
            f" {ours[0] / theirs[0]:.2f} | {ours[1]:.7g}, {theirs[1]:.7g} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
