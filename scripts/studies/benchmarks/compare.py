"""Runs ptr beside its peers, checks that the answers agree, and compares time and memory."""

import argparse
import json
import os
import shutil
import sys
import textwrap

import launcher
from studies.benchmarks import cases, measure, summary
from studies.benchmarks.cases import Case
from studies.benchmarks.worker import Record

COLUMNS = {
    **{"problem": -10, "size": 8, "solver": -10, "answer": 11, "its": 5, "seconds": 8, "MB": 6},
    **{"MB added": 8, "time / ptr": 10, "MB / ptr": 8, "verdict": -8},
}
LEGEND = """
ptr's and Newton's times include building the problem and evaluating it. Those of the other
peers leave both out. MB is the peak resident memory, summed over ranks. For those other peers
it is the peak while solving. MB added is the part above the solver's own start-up, which is its
memory after imports and before the problem is built.
"""
# Whether these peers solve a case is a finding, not a fault of the benchmark.
MAY_FAIL = ("almm", "pdipm", "fatrop", "rol-sqp", "rol-auglag")


def parse() -> argparse.Namespace:
    groups = "\n".join(
        textwrap.fill(members, 100, initial_indent=f"  {name:11}", subsequent_indent=" " * 13)
        for name, members in cases.GROUPS.items()
    )
    parser = argparse.ArgumentParser(
        prog="scripts/study benchmark",
        description=__doc__,
        epilog=f"groups:\n{groups}\n\npeers: {', '.join(cases.PEERS)}\n{LEGEND}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", help="groups, problems or PROBLEM:SIZE[:PEER,...] (default: headline)")
    add("-n", "--ranks", type=measure.positive, default=2, help="also Ipopt's threads (default: 2)")
    add("--peer-python", default=sys.executable, help="the Python whose PETSc runs TAO")
    measure.add_common_arguments(parser, limit=300)
    settings = parser.parse_args()
    if not (python := shutil.which(settings.peer_python)):
        parser.error(f"--peer-python: cannot run {settings.peer_python}")
    settings.peer_python = os.path.abspath(python)
    try:
        settings.cases = [c for word in settings.cases or ["headline"] for c in cases.select(word)]
    except ValueError as error:
        parser.error(str(error))
    return settings


def run_solver(solver: str, case: Case, settings: argparse.Namespace) -> Record:
    ranks, limit = settings.ranks, settings.time_limit
    if solver == "ptr":
        return measure.measure_ptr(case.problem, case.size, ranks, limit, settings.options)
    env, mpiexec = {}, launcher.mpiexec(ranks)
    if solver in ("ipopt", "fatrop"):
        command = [sys.executable, "-m", f"studies.benchmarks.{solver}"]
        env = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(ranks))
    elif solver == "newton":
        command = [*mpiexec, sys.executable, "-m", "studies.benchmarks.newton"]
    else:
        python, peer = (sys.executable, "rol") if "rol" in solver else (settings.peer_python, "tao")
        command = [*mpiexec, python, "-m", f"studies.benchmarks.{peer}", solver, str(limit)]
        limit += 60  # It stops itself, and then says how far it got.
    return measure.measure([*command, case.problem, case.size], limit, env)


def run_case(case: Case, settings: argparse.Namespace) -> dict[str, Record]:
    """The solvers take turns, so that a change in the machine's speed reaches all of them."""
    runs: dict[str, list[Record]] = {solver: [] for solver in ("ptr", *case.peers)}
    for _ in range(settings.repeat):
        for solver, done in runs.items():
            if all(run["success"] for run in done):
                done.append(run_solver(solver, case, settings))
    return {solver: measure.median(done) for solver, done in runs.items()}


def judge(case: Case, records: dict[str, Record]) -> None:
    """Adds verdicts and ratios. An answer is held against the known one, or else the others'."""
    known = cases.ANSWERS.get((case.problem, case.size))
    answers = {solver: run["answer"] for solver, run in records.items() if run["success"]}
    for solver, run in records.items():
        others = [answer for name, answer in answers.items() if name != solver]
        if not run["success"]:
            run["verdict"] = f"failed: {run['status']}"
        elif known is not None:
            run["verdict"] = "right" if cases.agree(case.problem, run["answer"], known) else "WRONG"
        elif others:
            agrees = any(cases.agree(case.problem, run["answer"], other) for other in others)
            run["verdict"] = "agrees" if agrees else "DIFFERS"
        else:
            run["verdict"] = "unchecked"
        if "startup_memory_mb" in run:
            run["added_memory_mb"] = sum(run["peak_memory_mb"]) - sum(run["startup_memory_mb"])
        if solver != "ptr" and solver in answers and "ptr" in answers:
            ours = records["ptr"]
            run["time_ratio"] = run["seconds"] / ours["seconds"]
            run["memory_ratio"] = sum(run["peak_memory_mb"]) / sum(ours["peak_memory_mb"])


def is_sound(records: dict[str, Record]) -> bool:
    """Every solver that may not fail has solved the case, and they agree."""
    return all(summary.solved(run) for solver, run in records.items() if solver not in MAY_FAIL)


def report(case: Case, records: dict[str, Record]) -> None:
    for solver, run in records.items():
        answer = None if run.get("answer") is None else f"{run['answer']:.8g}"
        memory = round(sum(run.get("peak_memory_mb", []))) or None
        cells = [case.problem, case.size, solver, answer, run.get("iterations"), run.get("seconds")]
        added = round(run["added_memory_mb"]) if "added_memory_mb" in run else None
        cells += [memory, added, run.get("time_ratio"), run.get("memory_ratio"), run["verdict"]]
        measure.print_row(cells, COLUMNS.values())
        if "error" in run:
            print(run["error"], file=sys.stderr)


def main() -> int:
    settings, machine = parse(), measure.machine()
    print(f"{settings.ranks} ranks on", ", ".join(f"{k} {v}" for k, v in machine.items()), "\n")
    measure.print_heading(COLUMNS)
    results: list[Record] = []
    for case in settings.cases:
        records = run_case(case, settings)
        judge(case, records)
        report(case, records)
        results.append({"problem": case.problem, "size": case.size, "solvers": records})
        if settings.json:
            settings.json.write_text(json.dumps({"machine": machine, "cases": results}, indent=1))
    if len(results) > 1:
        print("", *summary.lines(results, settings.time_limit), sep="\n")
    print(LEGEND, end="")
    return 0 if all(is_sound(result["solvers"]) for result in results) else 1


if __name__ == "__main__":
    sys.exit(main())
