"""Prints ptr's counts beside Tables 4.1 and 4.2 of Niu and Yuan (2010).

niu-yuan.tsv has the rows that S2MPJ has with the same n and m, and the size arguments for them.
The paper swaps n and m for BT3 and MADSSCHJ. F is a failure, as there.
"""

import argparse
import math

from studies.scoring.common import add_jobs, add_options, mean_ratio, read_table
from studies.scoring.runner import Setup, run, verdict

_LINE = "{:<10}{:>6}{:>6}  {:>6}{:>6}  {:>6}{:>6}  {:>6}{:>6}  {}"
_COLUMNS = ("functions", "gradients", "lancelot_functions", "lancelot_gradients")


def print_table(rows: list[dict[str, str]], setup: Setup, jobs: int) -> None:
    print(f"{'':22}{setup.method:>14}{'paper':>14}{'LANCELOT':>14}")
    print(_LINE.format("problem", "n", "m", *("f, c", "g, A") * 3, "").rstrip())
    best = {row["name"]: row["best_f"] for row in read_table("reference.tsv")}
    cases = [(row["name"], tuple(map(int, row["arguments"].split()))) for row in rows]
    solved = []
    for row, result in zip(rows, run(cases, setup, jobs), strict=True):
        known = None if row["arguments"] else best.get(row["name"])
        word = verdict(result, float(known) if known else math.nan)
        ours, note = ["F", "F"], result.get("fault", word)
        if word == "solved":
            ours, note = [result["evaluations"], result["gradients"]], ""
            solved.append((result["evaluations"], row))
        theirs = (row[column] for column in _COLUMNS)
        print(
            _LINE.format(row["name"], row["n"], row["m"], *ours, *theirs, note).rstrip(), flush=True
        )
    print(f"{setup.method} solves {len(solved)} of {len(rows)}. Its function evaluations over")
    for label, column in (("the paper's", "functions"), ("LANCELOT's", "lancelot_functions")):
        pairs = [(ours, int(row[column])) for ours, row in solved if row[column] != "F"]
        print(f"  {label}: {mean_ratio(pairs):.2f} (geometric mean of {len(pairs)})")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study tables-niu-yuan", description=__doc__)
    parser.add_argument("names", nargs="*", type=str.upper, help="rows to run (default: all)")
    parser.add_argument("--table", choices=["4.1", "4.2"], help="default: both")
    parser.add_argument("--method", default="filter-auglag")
    parser.add_argument("--seconds", type=float, default=120, help="limit for one problem")
    add_jobs(parser)
    add_options(parser)
    args = parser.parse_args()
    rows = [row for row in read_table("niu-yuan.tsv") if args.table in (None, row["table"])]
    for name in sorted(set(args.names) - {row["name"].upper() for row in rows}):
        parser.error(f"no row {name} is at hand: see scripts/studies/scoring/niu-yuan.tsv")
    rows = [row for row in rows if not args.names or row["name"].upper() in args.names]
    options = {"tol": "1e-5", "max_it": "1000"} | dict(args.option)  # the paper's limits
    for table in sorted({row["table"] for row in rows}):
        print(f"\nTable {table}")
        setup = Setup(method=args.method, options=options, seconds=args.seconds)
        print_table([row for row in rows if row["table"] == table], setup, args.jobs)


if __name__ == "__main__":
    main()
