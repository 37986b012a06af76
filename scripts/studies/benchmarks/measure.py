"""Running one solver in a job of its own, and reading back what it measured."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

import launcher
from studies.benchmarks.worker import Record


def measure(
    command: Sequence[launcher.Argument], limit: float, env: Mapping[str, str] | None = None
) -> Record:
    """Runs the command with a last argument that names the JSON file for it to write."""
    with tempfile.TemporaryDirectory(dir=os.environ.get("PTR_SCRATCH")) as folder:
        path = Path(folder, "record.json")
        try:
            run = launcher.run([*command, path], limit, cwd=folder, env=env)
        except subprocess.TimeoutExpired:
            return {"status": f"stopped after {limit:g} s", "success": False}
        if not path.exists() or not path.stat().st_size:
            error = run.stderr.strip()[-2000:]
            return {"status": f"exit status {run.returncode}", "success": False, "error": error}
        record: Record = json.loads(path.read_text())
        if (solution := Path(folder, "x.npy")).exists():
            record["answer"] = float(np.load(solution, mmap_mode="r").max())
        return record


def with_options(options: str) -> dict[str, str]:
    return {"PETSC_OPTIONS": f"{os.environ.get('PETSC_OPTIONS', '')} {options}"}


def measure_ptr(problem: str, size: int, ranks: int, limit: float, options: str) -> Record:
    command = [*launcher.mpiexec(ranks), sys.executable, "-m", "ptr.drive", problem]
    output = ["--output", "x.npy"] if problem == "BRATU3D" else []
    record = measure([*command, "--size", size, *output, "--json"], limit, with_options(options))
    record.setdefault("answer", record.get("objective"))
    return record


def median(runs: Sequence[Record]) -> Record:
    """The run of median time, with all the times. One failure among the runs is the result."""
    if failed := [run for run in runs if not run["success"]]:
        return failed[0]
    ordered = sorted(runs, key=lambda run: run["seconds"])
    return ordered[len(runs) // 2] | {"all_seconds": [run["seconds"] for run in runs]}


def machine() -> Record:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return {
        "processor": names[0] if names else platform.machine(),
        "cores": launcher.cores(),
        "memory_gb": round(memory),
        "load": round(os.getloadavg()[0], 2),
    }


def print_row(cells: Iterable[object], widths: Iterable[int]) -> None:
    """A row of a Markdown table. Negative widths align left, and None leaves a cell empty."""
    texts = []
    for cell, width in zip(cells, widths, strict=True):
        text = "" if cell is None else str(cell)
        if isinstance(cell, float):
            text = f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"
        texts.append(text.ljust(-width) if width < 0 else text.rjust(width))
    print("|", " | ".join(texts), "|", flush=True)


def print_heading(columns: Mapping[str, int]) -> None:
    print_row(columns, columns.values())
    print_row(["-" * abs(width) for width in columns.values()], columns.values())


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def writable(text: str) -> Path:
    """Refuses a bad path before the measurements, not after them."""
    path = Path(text).resolve()
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write {text}")
    return path


def add_common_arguments(parser: argparse.ArgumentParser, limit: float) -> None:
    add = parser.add_argument
    add("--repeat", type=positive, default=1, help="timed runs, of which the median is shown")
    add("--time-limit", type=positive, default=limit, help="seconds a run (default: %(default)s)")
    add("--json", type=writable, metavar="FILE", help="write every measurement here")
    add("--options", default="", help="PETSc options for ptr, as in --options='-ptr_method sqp'")
