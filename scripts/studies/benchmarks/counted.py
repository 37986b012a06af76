"""One solve by ptr with traffic.c preloaded, for the counts that carry over to a large machine."""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

from ptr import problems
from ptr.solver.solve import solve
from studies.benchmarks.worker import Record, peak_memory_mb, serve

COUNTERS = ("reductions", "other_collectives", "messages", "bytes")


def count(name: str, size: int) -> Record:
    traffic = (ctypes.c_longlong * len(COUNTERS)).in_dll(ctypes.CDLL(None), "traffic")
    startup, readings = peak_memory_mb(), [np.array(traffic)]

    def read(_progress: Any, _x: Any) -> None:
        readings.append(np.array(traffic))

    with solve(problems.build(name, size), callback=read) as result:
        keys = ("backend", "success", "objective", "iterations", "cg_iterations")
        record = {key: getattr(result, key) for key in (*keys, "linear_iterations")}
        record |= {"status": result.status.value, "n": result.x.getSize()}
    phases = {
        "set_up": readings[1] - readings[0],
        "per_iteration": (readings[-1] - readings[1]) / max(record["iterations"], 1),
    }
    for phase, counts in phases.items():
        busiest = np.max(MPI.COMM_WORLD.allgather(counts), axis=0)
        record[phase] = dict(zip(COUNTERS, busiest.tolist(), strict=True))
    record["startup_memory_mb"] = MPI.COMM_WORLD.allgather(startup)
    record["peak_memory_mb"] = MPI.COMM_WORLD.allgather(peak_memory_mb())
    return record


if __name__ == "__main__":
    serve(count, MPI.COMM_WORLD.rank)
