"""Fatrop through CasADi, on the trajectory problems in stage form.

Its time is by its own clock, less that of evaluations. That also leaves out CasADi's copying of
the derivatives into Fatrop's blocks.
"""

from studies.benchmarks import casadi_peer
from studies.benchmarks.horizons import HORIZONS
from studies.benchmarks.ipopt import TUNINGS
from studies.benchmarks.worker import Record, serve

EVALUATIONS = ("obj", "grad", "cv", "jac", "hess")


def solve(name: str, size: int) -> Record:
    startup = casadi_peer.start("fatrop")
    # Fatrop follows Ipopt's algorithm and gains from the same factor, but has no option for it.
    factor = TUNINGS[name].objective_factor(size)
    nlp, structure = HORIZONS[name](size).transcribe(factor)
    solution, stats, record = casadi_peer.run(
        "fatrop", nlp, structure | {"fatrop": {"print_level": 0}}
    )
    clock = stats["fatrop"]
    return record | {
        "status": f"return flag {clock['return_flag']}",
        "answer": float(solution["f"]) / factor,
        "seconds": clock["time_total"] - sum(clock[f"eval_{kind}_time"] for kind in EVALUATIONS),
        "startup_memory_mb": [startup],
    }


if __name__ == "__main__":
    serve(solve)
