"""Runs TAO's own C tutorials with the solver that each was written for, and then with ptr.

They are read from Debian's examples package. Both solvers get the same options, and TAO counts the
work: evaluations of the objective or its gradient, and the iterations of the program's own KSP.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import c_programs
from studies.benchmarks import measure


class Tutorial(NamedTuple):
    source: str
    solver: str
    options: str


TUTORIALS = {
    "ex1": Tutorial("constrained/tutorials/ex1.c", "almm", ""),
    "maros": Tutorial("constrained/tutorials/maros.c", "ipm", ""),
    "jbearing2": Tutorial("bound/tutorials/jbearing2.c", "tron", "-mx 50 -my 50 -tao_gatol 1e-7"),
    "plate2": Tutorial(
        "bound/tutorials/plate2.c", "tron", "-mx 50 -my 50 -bmx 20 -bmy 20 -tao_gatol 1e-7"
    ),
    "elliptic": Tutorial("pde_constrained/tutorials/elliptic.c", "lcl", "-ns 1 -tao_gatol 1e-4"),
    "parabolic": Tutorial("pde_constrained/tutorials/parabolic.c", "lcl", "-tao_gatol 1e-4"),
    "hyperbolic": Tutorial("pde_constrained/tutorials/hyperbolic.c", "lcl", "-tao_gatol 1e-5"),
}
COLUMNS = {"tutorial": -10, "ranks": 5, "solver": -6, "outcome": -24, "objective": 11}
COLUMNS |= {"iterations": 10, "evaluations": 11, "KSP iterations": 14}
_AGREEMENT = 1e-3  # the tutorials' own tolerances give about this many digits


class Outcome(NamedTuple):
    reason: str
    objective: float | None = None
    iterations: int | None = None
    evaluations: int | None = None
    inner: int | None = None

    @property
    def converged(self) -> bool:
        return self.reason.startswith("CONVERGED")


def solve(program: Path, ranks: int, options: list[str], limit: float = 60) -> Outcome:
    try:
        done = c_programs.run(
            program, ranks, [*options, "-tao_view", "-tao_converged_reason"], limit
        )
    except subprocess.TimeoutExpired:
        return Outcome("time limit")
    reasons = re.findall(r"TAO .*solve .* due to (\w+) iterations? (\d+)", done.stdout)
    if done.returncode or not reasons:
        return Outcome(f"exit status {done.returncode}")
    before, _, view = done.stdout.rpartition("Objective value=")
    counts = re.findall(
        r"^  total number of (?:function|gradient)\S* evaluations=(\d+)", view, re.M
    )
    inner = re.findall(r"^KSP Iterations = (\d+)", before + view, re.M)
    work = int(reasons[-1][1]), sum(map(int, counts)), int(inner[0]) if inner else None
    return Outcome(reasons[-1][0], float(view.split()[0]), *work)


def compare(name: str, program: Path, ranks: int, limit: float = 60) -> dict[str, Outcome]:
    tutorial = TUTORIALS[name]
    own = ["-tao_type", tutorial.solver]
    return {
        solver: solve(program, ranks, [*tutorial.options.split(), *chosen], limit)
        for solver, chosen in ((tutorial.solver, own), ("ptr", c_programs.HAND_OVER))
    }


def is_sound(theirs: Outcome, ours: Outcome) -> bool:
    """Where the tutorial's solver converges, ptr does too, and to an objective as low."""
    if not theirs.converged or theirs.objective is None:
        return True
    highest = theirs.objective + _AGREEMENT * abs(theirs.objective)
    return ours.converged and ours.objective is not None and ours.objective <= highest


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/study tao-tutorials", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: {' '.join(TUTORIALS)}")
    parser.add_argument("--time-limit", type=measure.positive, default=60, help="seconds a run")
    settings = parser.parse_args()
    if unknown := set(settings.names) - set(TUTORIALS):
        parser.error(f"no tutorial {unknown.pop()!r}")
    measure.print_heading(COLUMNS)
    sound = True
    for name in settings.names or TUTORIALS:
        with tempfile.TemporaryDirectory() as folder:
            try:
                program = c_programs.build(
                    c_programs.tutorial(TUTORIALS[name].source), Path(folder)
                )
            except c_programs.Missing as missing:
                parser.error(f"this needs {missing}")
            for ranks in (1, 2):
                outcomes = compare(name, program, ranks, settings.time_limit)
                sound &= is_sound(*outcomes.values())
                for solver, (reason, objective, *work) in outcomes.items():
                    shown = None if objective is None else f"{objective:.6g}"
                    measure.print_row([name, ranks, solver, reason, shown, *work], COLUMNS.values())
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
