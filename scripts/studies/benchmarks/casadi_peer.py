"""Running one of CasADi's solvers, and measuring its memory."""

import ctypes
from typing import Any, NamedTuple

import casadi

from studies.benchmarks.worker import Record, forget_peak_memory, peak_memory_mb


class Nlp(NamedTuple):
    """min f(x) subject to lbx <= x <= ubx and lbg <= g(x) <= ubg, from x0, in CasADi's names."""

    x: Any
    f: Any
    g: Any
    x0: Any
    lbx: Any
    ubx: Any
    lbg: Any
    ubg: Any


def start(plugin: str) -> float:
    """Loads the solver's libraries, and returns the memory at start-up."""
    casadi.load_nlpsol(plugin)
    return peak_memory_mb()


def run(plugin: str, nlp: Nlp, options: dict[str, Any]) -> tuple[Any, Record, Record]:
    """The solution, CasADi's statistics, and the entries of a record that all its solvers share."""
    lean = {"record_time": True, "print_time": False, "calc_lam_p": False}
    parts = nlp._asdict()
    functions = {key: parts.pop(key) for key in ("x", "f", "g")}
    solver = casadi.nlpsol("peer", plugin, functions, lean | options)
    arguments = {key: casadi.DM(value) for key, value in parts.items()}
    ctypes.CDLL(None).malloc_trim(0)
    forget_peak_memory()
    solution = solver(**arguments)
    memory, stats = peak_memory_mb(), solver.stats()
    record = {
        "status": stats["return_status"],
        "success": stats["success"],
        "iterations": stats["iter_count"],
        "peak_memory_mb": [memory],
    }
    return solution, stats, record
