"""How ptr scales with ranks and size.

studies:
  strong  the given size on each number of ranks
  weak    unknowns in proportion to ranks, with the given size on the most ranks
  size    a tenth of the unknowns and then the given size, on the most ranks
  counts  iterations, MPI traffic and memory, which mean the same on oversubscribed cores

MB is the largest rank's peak memory above its start-up. Traffic is the busiest rank's, for one
outer iteration, after iteration 0. It is counted at the MPI interface, which needs mpicc.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import launcher
from studies.benchmarks import cases, measure
from studies.benchmarks.cases import Case
from studies.benchmarks.worker import Record

STUDIES = ("strong", "weak", "size", "counts")
FULL = ["DTOC4:1000000", "BRATU3D:102", "CONTROL3D:102"]
QUICK = ["DTOC4:20000", "BRATU3D:24"]
SHARED = {"problem": -10, "size": 8, "n": 8, "ranks": 5, "its": 4, "CG": 4, "linear": 6, "MB": 6}
TIMED = SHARED | {"seconds": 7, "n ratio": 7, "time ratio": 10, "MB ratio": 8}
COUNTED = SHARED | {"reductions": 10, "other collectives": 17, "messages": 8, "kB sent": 7}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/study scaling",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    doubling = [2**power for power in range(launcher.cores().bit_length())]
    add("studies", nargs="*", metavar="STUDY", help="default: all")
    add("--problems", nargs="+", metavar="NAME:SIZE", help=f"default: {' '.join(FULL)}")
    add("--ranks", type=ladder, default=doubling, help="for timing (default: 1,2,4... <= cores)")
    add("--count-ranks", type=ladder, help="for counts (default: 1,4,16,64)")
    add("--quick", action="store_true", help="small defaults, to try the script")
    add("--plot", type=measure.writable, metavar="FILE.png", help="draw the results")
    measure.add_common_arguments(parser, limit=1800)
    settings = parser.parse_args()
    settings.studies = settings.studies or STUDIES
    settings.count_ranks = settings.count_ranks or ([1, 4] if settings.quick else [1, 4, 16, 64])
    if unknown := set(settings.studies) - set(STUDIES):
        parser.error(f"no study {unknown.pop()!r}. The studies are {', '.join(STUDIES)}")
    if "counts" in settings.studies and not shutil.which("mpicc"):
        parser.error("the counts need mpicc with its headers, such as Debian's libopenmpi-dev")
    try:
        words = settings.problems or (QUICK if settings.quick else FULL)
        settings.problems = [case for word in words for case in cases.select(word)]
    except ValueError as error:
        parser.error(str(error))
    return settings


def ladder(text: str) -> list[int]:
    return sorted({measure.positive(word) for word in text.split(",")})


def resized(case: Case, factor: float) -> int:
    """The size with about `factor` times the unknowns."""
    if case.problem not in cases.DIMENSIONS:
        return max(round(case.size * factor), 3)
    return max(round((case.size - 2) * factor ** (1 / cases.DIMENSIONS[case.problem])), 1) + 2


def plan(study: str, case: Case, settings: argparse.Namespace) -> list[tuple[int, int]]:
    """The size and the ranks of each run."""
    most = settings.ranks[-1]
    return {
        "strong": [(case.size, ranks) for ranks in settings.ranks],
        "weak": [(resized(case, ranks / most), ranks) for ranks in settings.ranks],
        "size": [(resized(case, 0.1), most), (case.size, most)],
        "counts": [(case.size, ranks) for ranks in settings.count_ranks],
    }[study]


def count(problem: str, size: int, ranks: int, limit: float, options: str) -> Record:
    with tempfile.TemporaryDirectory(dir=os.environ.get("PTR_SCRATCH")) as folder:
        library, source = f"{folder}/traffic.so", Path(__file__).with_name("traffic.c")
        if subprocess.call(["mpicc", "-shared", "-fPIC", "-O2", "-o", library, source, "-ldl"]):
            return {"status": "mpicc could not compile traffic.c", "success": False}
        preload = ["env", f"LD_PRELOAD={library}"]
        command = [
            *launcher.mpiexec(ranks),
            *preload,
            sys.executable,
            "-m",
            "studies.benchmarks.counted",
        ]
        return measure.measure([*command, problem, size], limit, measure.with_options(options))


def run_study(study: str, case: Case, settings: argparse.Namespace) -> Iterator[Record]:
    for size, ranks in plan(study, case, settings):
        job = (case.problem, size, ranks, settings.time_limit, settings.options)
        if study == "counts":
            run = count(*job)
        else:
            run = measure.median([measure.measure_ptr(*job) for _ in range(settings.repeat)])
        if run["success"]:
            pairs = zip(run["peak_memory_mb"], run["startup_memory_mb"], strict=True)
            run["memory_above_startup_mb"] = max(peak - startup for peak, startup in pairs)
        yield run | {"study": study, "problem": case.problem, "size": size, "ranks": ranks}


def report(run: Record, first: Record) -> None:
    """Ratios are to the first row of the same problem."""
    if not run["success"]:
        where = f"{run['problem']} of size {run['size']} on {run['ranks']} ranks"
        print(f"{where} failed: {run['status']}", run.get("error", ""), flush=True)
        return
    keys = ("problem", "size", "n", "ranks", "iterations", "cg_iterations", "linear_iterations")
    cells = [*(run[key] for key in keys), run["memory_above_startup_mb"]]
    if run["study"] == "counts":
        *counts, sent = run["per_iteration"].values()
        measure.print_row([*cells, *counts, sent / 1000], COUNTED.values())
    else:
        keys_compared = ("n", "seconds", "memory_above_startup_mb")
        ratios = [run[key] / first[key] if first.get(key) else None for key in keys_compared]
        measure.print_row([*cells, run["seconds"], *ratios], TIMED.values())


def main() -> int:
    settings, machine = parse(), measure.machine()
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    runs: list[Record] = []
    for study in settings.studies:
        print(f"\n{study}\n")
        measure.print_heading(COUNTED if study == "counts" else TIMED)
        for case in settings.problems:
            first = len(runs)
            for run in run_study(study, case, settings):
                runs.append(run)
                report(run, runs[first])
                if settings.json:
                    results = {"machine": machine, "runs": runs}
                    settings.json.write_text(json.dumps(results, indent=1))
    if settings.plot and (solved := [run for run in runs if run["success"]]):
        from studies.benchmarks.plot import draw

        draw(solved, settings.plot)
    return 0 if all(run["success"] for run in runs) else 1


if __name__ == "__main__":
    sys.exit(main())
