"""Prints ptr's counts beside Tables 5.5 to 5.8 of Lalee, Nocedal and Plantenga (1998).

Tables 5.5 to 5.7 run `etr`, and Table 5.8 runs `auto`. The paper's ORTHRGDM is ORTHRDM2 here.
"""

import argparse
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import ptr
from studies.scoring.common import add_options, mean_ratio, read_table
from studies.scoring.lalee_runs import Child, Outcome

Row = dict[str, str]
Solve = Callable[[str, dict[str, Any]], Outcome]

TITLES = {
    "5.5": "etr on small problems, with the best of the three normal steps",
    "5.6": "etr on large problems, with exact Hessians",
    "5.7": "etr on large problems, with L-BFGS",
    "5.8": "auto, beside the best counts of the paper's ETR",
}
NORMAL_STEPS = {
    "dogleg-cholesky": {"normal_step": "dogleg", "backend": "cholesky"},
    "steihaug": {"normal_step": "steihaug", "backend": "cg"},
    "dogleg-cg": {"normal_step": "dogleg", "backend": "cg"},
}
_LEFT_OUT = "ORTHRGFB and HTRODEQ are left out: they were not found in any public collection."
_FAILURES = "In the paper's column, dense and singular are what stopped its Cholesky factorisation."
_LINE = "{:<10}{:<17}{:>6}{:>6}  {:>8}{:>6}  {:>15}  {}"


def settings(row: Row) -> list[dict[str, Any]]:
    """The options of each run that a row takes the best of."""
    if row["table"] == "5.8":
        return [{"method": "auto"}]
    limited = row["table"] == "5.7" or row["column"] == "lbfgs"
    shared: dict[str, Any] = {"method": "etr", "hessian": "lbfgs" if limited else "exact"}
    if row["problem"] in ("HS104LNP", "HS111LNP"):
        shared["radius_growth"] = 2
    steps = NORMAL_STEPS if row["table"] == "5.5" else [row["column"]]
    return [shared | NORMAL_STEPS[step] for step in steps]


def print_table(rows: list[Row], solve: Solve, options: dict[str, str]) -> None:
    print(f"\nTable {rows[0]['table']}: {TITLES[rows[0]['table']]}")
    print(f"{'ptr':>39}{'paper':>16}")
    print(_LINE.format("problem", "", *("f,c", "g,A") * 2, "objective", "").rstrip())
    columns: dict[str, list[tuple[Row, Outcome]]] = {}
    for row in rows:
        outcomes = [solve(row["problem"], one | options) for one in settings(row)]
        best = min(outcomes, key=lambda one: (not one.solved, one.functions, one.gradients))
        columns.setdefault(row["column"], []).append((row, best))
        counts = best.functions or "-", best.gradients or "-", row["functions"], row["gradients"]
        note = "" if best.solved else best.status
        line = _LINE.format(row["problem"], row["column"], *counts, f"{best.objective:.8g}", note)
        print(line.rstrip(), flush=True)
    for column, results in columns.items():
        print(f"{column} {_summary(results)}")


def _summary(results: list[tuple[Row, Outcome]]) -> str:
    solved = [(row, ours) for row, ours in results if ours.solved]
    both = [(row, ours) for row, ours in solved if row["functions"].isdigit()]
    values = mean_ratio([(ours.functions, int(row["functions"])) for row, ours in both])
    slopes = mean_ratio([(ours.gradients, int(row["gradients"])) for row, ours in both])
    text = f"solves {len(solved)} of {len(results)}."
    if both:
        text += f" Ours over the paper's: f,c {values:.2f}, g,A {slopes:.2f}"
        text += f" (geometric means of the {len(both)} that both solve)"
    return text


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="scripts/study tables-etr", description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help="default: all")
    parser.add_argument("--table", action="append", choices=TITLES, help="may be repeated")
    parser.add_argument("--seconds", type=float, default=20.0, help="for each run (default: 20)")
    add_options(parser)
    args = parser.parse_args(arguments)
    if not 0 < args.seconds < math.inf:
        parser.error("--seconds must be positive and finite")
    rows = [row for row in read_table("lalee.tsv") if row["table"] in (args.table or TITLES)]
    wanted = {name.upper() for name in args.problems}
    if missing := wanted - {row["problem"].upper() for row in rows}:
        parser.error(f"the chosen tables have no {', '.join(sorted(missing))}")
    rows = [row for row in rows if not wanted or row["problem"].upper() in wanted]
    print(_LEFT_OUT, _FAILURES, sep="\n")
    with closing(Child(args.seconds)) as child:
        try:
            for table in dict.fromkeys(row["table"] for row in rows):
                chosen = [row for row in rows if row["table"] == table]
                print_table(chosen, child.solve, dict(args.option))
        except ptr.InputError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
