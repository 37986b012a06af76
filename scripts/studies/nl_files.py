"""Times reading and solving a folder of .nl files, beside Ipopt's own program.

Reading covers the file, its partition and the matrices' layout, but not imports. Ipopt's first
iteration is its whole program with `max_iter=0`. Evaluation is the share of ptr's solve that goes
to functions and derivatives. A solve's time includes reading. Files may be packed as .nl.xz.
"""

import argparse
import json
import lzma
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import launcher

_GRACE = 30.0  # seconds beyond the limit, after which a run is ended
_COLUMNS = (
    "File", "Variables", "Rows", "Reading, s", "Ipopt's first iteration, s", "Status", "Objective",
    "Solve, s", "Evaluation", "Ipopt's objective", "Ipopt's solve, s",
)  # fmt: skip


def work(file: Path, given: argparse.Namespace) -> None:
    """Runs on every rank, and leaves its figures beside the file."""
    from ptr import read_nl, solve

    clock = time.process_time if given.cpu else time.perf_counter
    readings, problem = [], None
    for _ in range(given.repeats):
        if problem is not None:
            problem._finish()
        began = clock()
        problem = (model := read_nl(file))._compile()
        readings.append(max(model.comm.allgather(clock() - began)))
    found = {"sizes": (model.header.variables, model.header.rows), "reading": min(readings)}
    if given.seconds:
        began = clock()
        with solve(problem, time_limit=given.seconds) as result:
            evaluation = result.timings["functions"] + result.timings["derivatives"]
            found |= {
                "status": result.status.value,
                "objective": result.objective,
                "solve": readings[-1] + clock() - began,
                "evaluation": max(model.comm.allgather(evaluation / sum(result.timings.values()))),
            }
    if model.comm.rank == 0:
        file.with_suffix(".json").write_text(json.dumps(found))


def ours(file: Path, given: argparse.Namespace) -> dict[str, Any]:
    settings = ["--seconds", given.seconds, "--repeats", given.repeats, *["--cpu"] * given.cpu]
    command = "-m", "studies.nl_files", "--worker", file, *settings
    try:
        run = launcher.launch(given.ranks, *command, timeout=2 * given.seconds + _GRACE)
    except subprocess.TimeoutExpired:
        return {"status": "ended"}
    if run.returncode:
        print(file.name, *run.stderr.strip().splitlines()[-1:], file=sys.stderr)
        return {"status": "failed"}
    return dict(json.loads(file.with_suffix(".json").read_text()))


def ipopt(file: Path, given: argparse.Namespace, *options: str) -> tuple[float, str]:
    """Its seconds and its output."""

    def clock() -> float:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return used.ru_utime + used.ru_stime if given.cpu else time.perf_counter()

    began = clock()
    try:
        output = launcher.run([given.peer, file, *options], given.seconds + _GRACE).stdout
    except subprocess.TimeoutExpired:
        output = ""
    return clock() - began, output


def row(file: Path, given: argparse.Namespace) -> list[Any]:
    def shown(key: str, form: str) -> str:
        return format(found[key], form) if key in found else ""

    found = ours(file, given)
    if given.peer:
        found["first"] = min(ipopt(file, given, "max_iter=0")[0] for _ in range(given.repeats))
    if given.peer and given.seconds:
        found["peer"], output = ipopt(file, given, f"max_wall_time={given.seconds}")
        value = re.search(r"^Objective\.*: +\S+ +(\S+)", output, re.MULTILINE)
        if value and "Optimal Solution Found" in output:
            found["peer's objective"] = float(value[1])
    return [
        f"`{file.stem}`",
        *found.get("sizes", ("", "")),
        *(shown(key, ".2f") for key in ("reading", "first")),
        *(shown("status", ""), shown("objective", ".8g"), shown("solve", ".1f")),
        *(shown("evaluation", ".0%"), shown("peer's objective", ".8g"), shown("peer", ".1f")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser("scripts/study nl-files", description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help="folders, or single files")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=30, help="a solve's limit. 0 only reads")
    parser.add_argument("--peer", default=shutil.which("ipopt"), help="Ipopt's program, or ''")
    parser.add_argument("--repeats", type=int, default=3, help="of reading. The least time counts")
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        work(given.paths[0], given)
        return
    files = [
        file
        for path in given.paths
        for file in (
            sorted([*path.glob("*.nl"), *path.glob("*.nl.xz")]) if path.is_dir() else [path]
        )
    ]
    if not files or not all(file.is_file() for file in files):
        parser.error("found no such .nl files")
    if given.repeats < 1 or (given.peer and not shutil.which(given.peer)):
        parser.error("--repeats must be positive, and --peer a program")
    print("|", " | ".join(_COLUMNS), "|\n" + "|---" * len(_COLUMNS) + "|")
    for file in files:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, file.name.removesuffix(".xz")).with_suffix(".nl")
            data = file.read_bytes()
            copy.write_bytes(lzma.decompress(data) if file.suffix == ".xz" else data)
            print("|", " | ".join(map(str, row(copy, given))), "|", flush=True)


if __name__ == "__main__":
    main()
