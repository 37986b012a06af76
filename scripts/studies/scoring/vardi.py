"""Prints ptr's counts beside the table of Vardi (1985). As there, no Hessians are given."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import ptr
from studies.scoring.common import add_options, mean_ratio
from studies.scoring.vardi_problems import ROWS, Row, formulas

_LINE = "{:>7}  {:<29}{:>6}{:>6}  {:>6}{:>6}  {:>14}  {}"
_NOTES = {"listed": "", "other": "another local minimum", "wrong": "not a verified minimum"}


def solve_row(row: Row, method: str, options: dict[str, str]) -> tuple[Any, int, int]:
    """The result, and the distinct points at which functions and gradients were evaluated."""
    problem = formulas(row.problem)
    points: tuple[set[bytes], set[bytes]] = set(), set()

    def counted(order: int, part: int | slice) -> Callable:
        def call(x: np.ndarray) -> np.ndarray:
            points[order].add(x.tobytes())
            with np.errstate(all="ignore"):
                return (problem.gradients if order else problem.values)(x)[part]

        return call

    rest = slice(1, None)
    result = ptr.minimize(
        counted(0, 0),
        row.start,
        method=method,
        jac=counted(1, 0),
        constraints={"type": "eq", "fun": counted(0, rest), "jac": counted(1, rest)},
        options=options,
    )
    return result, len(points[0]), len(points[1])


def print_table(method: str, options: dict[str, str]) -> None:
    solved: list[tuple[Row, int, int]] = []
    print(f"{method:>50}{'paper':>14}")
    print(_LINE.format("problem", "start", *("f", "grad") * 2, "objective", "").rstrip())
    for row in ROWS:
        result, functions, gradients = solve_row(row, method, options)
        outcome = formulas(row.problem).outcome(result.x)
        if result.success and outcome != "wrong":
            solved.append((row, functions, gradients))
        counts = functions, gradients, row.functions, row.gradients
        note = _NOTES[outcome] if result.success else result.reason
        print(
            _LINE.format(row.problem, str(row.start), *counts, f"{result.fun:.8g}", note).rstrip()
        )
    values = mean_ratio([(ours, row.functions) for row, ours, _ in solved])
    slopes = mean_ratio([(ours, row.gradients) for row, _, ours in solved])
    print(f"{method} solves {len(solved)} of {len(ROWS)}.")
    print(
        f"Ours over the paper's: functions {values:.2f}, gradients {slopes:.2f} (geometric means)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study tables-vardi", description=__doc__)
    parser.add_argument("--method", default="vardi")
    add_options(parser)
    args = parser.parse_args()
    try:
        print_table(args.method, dict(args.option))
    except ptr.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
