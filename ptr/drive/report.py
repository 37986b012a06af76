"""What a run found, as a record, as JSON, as CSV and as text to read."""

import json
import math
import resource
import sys
import textwrap
from contextlib import suppress
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from ptr.runtime.progress import Progress
from ptr.solver.result import Result

_GLUE = "\N{NO-BREAK SPACE}"  # keeps a time on the line of its name
_LINE_WIDTH = 100  # fixed, since under mpiexec the terminal's width is unknown
_NAME_WIDTH = 13  # the longest name, "Evaluations", and two spaces
_SHORTEST_TIME = 0.005  # seconds; less would print as 0.00
_KB_IN_MB, _BYTES_IN_MB = 1024, 2**20  # Linux reports memory in kB, and macOS in bytes
_FROM_RESULT = (
    *("method", "status", "success", "message", "backend", "notes"),
    *("objective", "constraint_violation", "optimality", "most_violated", "iterations"),
    *("function_evaluations", "gradient_evaluations", "hessian_evaluations"),
    *("cg_iterations", "linear_iterations"),
)


def peak_memory_mb() -> float:
    """This process's largest resident size, in units of 2**20 bytes."""
    with suppress(OSError):  # on Linux, getrusage would include the process that started us
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return round(int(line.split()[1]) / _KB_IN_MB, 1)
    unit = _BYTES_IN_MB if sys.platform == "darwin" else _KB_IN_MB
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, 1)


def outcome(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in _FROM_RESULT}


def as_json(record: dict[str, Any]) -> bytes:
    return (json.dumps(_strict(record), indent=2, allow_nan=False) + "\n").encode()


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(history: list[Progress]) -> bytes:
    rows = [[column.name for column in fields(Progress)], *map(astuple, history)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def name_and_size(record: dict[str, Any]) -> str:
    return record["problem"] + (f" at size {record['size']}" if record["size"] else "")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def header(record: dict[str, Any], fixed: int) -> str:
    others = f" and {fixed:,} fixed" if fixed else ""
    return (
        f"{name_and_size(record)}: {_count(record['n'], 'variable')}{others},"
        f" {_count(record['m'], 'constraint')}, {_count(record['ranks'], 'rank')}\n"
    )


def summary(record: dict[str, Any]) -> str:
    timings = sorted(record["timings"].items(), key=lambda item: -item[1])
    shares = [
        f"{name} {seconds:.2f}".replace(" ", _GLUE)
        for name, seconds in timings
        if seconds >= _SHORTEST_TIME
    ]
    memory = record["peak_memory_mb"]
    rows = [
        ("Status", f"{record['status']}: {record['message']}"),
        ("Method", record["method"]),
        ("Back end", record["backend"]),
        *(("Note", note) for note in record["notes"]),
        ("Objective", f"{record['objective']:.10g}"),
        ("Violation", f"{record['constraint_violation']:.2e}"),
        *(("Violated", f"{name} by {amount:.2e}") for name, amount in record["most_violated"]),
        ("Optimality", f"{record['optimality']:.2e}"),
        (
            "Iterations",
            "{iterations} outer, {cg_iterations} CG, {linear_iterations} linear".format(**record),
        ),
        (
            "Evaluations",
            "{function_evaluations} function, {gradient_evaluations} gradient,"
            " {hessian_evaluations} Hessian".format(**record),
        ),
        ("Time", f"{record['seconds']:.2f} s" + (f": {', '.join(shares)}" if shares else "")),
        ("Memory", f"{sum(memory):,.0f} MB, at most {max(memory):,.0f} MB a rank"),
    ]
    return "\n" + "\n".join(
        textwrap.fill(
            text or "none",
            _LINE_WIDTH,
            initial_indent=name.ljust(_NAME_WIDTH),
            subsequent_indent=" " * _NAME_WIDTH,
        )
        for name, text in rows
    ).replace(_GLUE, " ")
