"""Which tests a job runs: by their kind, by the number of ranks, and by tier.

The quick tier leaves out the tests marked `slow`, and those that start jobs through `launch` unless
they are marked `quick`. It runs all other serial tests. Of each `mpi` test function it runs a few
cases on one rank, and one case on several, where the functions take turns between even and odd
numbers of ranks. The slow tier is exactly the rest.
"""

import zlib
from collections import defaultdict

import pytest
from mpi4py import MPI

RANKS = MPI.COMM_WORLD.size
CASES_ON_ONE_RANK = 4  # all of them would take twice as long


def pytest_addoption(parser):
    # Options of their own, because a second -m would replace the user's.
    parser.addoption("--only", choices=["mpi", "serial"], help="the tests marked mpi, or the rest")
    parser.addoption("--tier", choices=["quick", "slow", "all"], default="all")
    parser.addoption("--every-case", action="store_true", help="ignore the mark spread")


def lot(item):
    return zlib.crc32(item.name.encode())


def has_turn(item):
    mark = item.get_closest_marker("spread")
    if RANKS == 1 or not (mark and hasattr(item, "callspec")) or item.config.option.every_case:
        return True
    return lot(item) % mark.kwargs.get("one_in", 2) == RANKS % 2


def is_slow(item):
    starts_jobs = "launch" in item.fixturenames
    return (starts_jobs or item.get_closest_marker("slow")) and not item.get_closest_marker("quick")


def quick_tier(everything, runnable):
    """Of the items that this job can run. Turns are counted in all, so that jobs agree on them."""
    fast = [item for item in runnable if not is_slow(item)]
    cases = defaultdict(list)
    for item in sorted(fast, key=lot):
        cases[item.parent, item.originalname].append(item)
    if RANKS == 1:
        serial = {item for item in fast if not item.get_closest_marker("mpi")}
        return serial.union(*(some[:CASES_ON_ONE_RANK] for some in cases.values()))
    functions = dict.fromkeys((item.parent, item.originalname) for item in everything)
    return {cases[key][0] for key in list(functions)[RANKS % 2 :: 2] if key in cases}


@pytest.hookimpl(tryfirst=True)  # before -k and -m, which must not move a test to the other tier
def pytest_collection_modifyitems(config, items):
    kinds = {config.option.only} if config.option.only else {"mpi", "serial"}
    if RANKS > 1:
        kinds.discard("serial")  # every rank would start its own jobs
    own = [i for i in items if ("mpi" if i.get_closest_marker("mpi") else "serial") in kinds]
    kept = set(filter(has_turn, own))
    if config.option.tier != "all":
        quick = quick_tier(own, [item for item in own if item in kept])
        kept = quick if config.option.tier == "quick" else kept - quick
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]
