"""Refusing a problem that cannot fit into the memory, and reporting one that did not.

Linux grants memory that it does not have, and kills the process that touches it. So what cannot fit
must be refused beforehand. The estimate is a floor, since no problem that would fit may be refused.
"""

import math
import resource
import socket
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime.errors import InputError

# The least that any solve writes to. The leanest that were measured take about half as much again.
BYTES_A_VARIABLE = 128
BYTES_A_CONSTRAINT = 64
BYTES_AN_ENTRY = 8  # of a model's variable, even a fixed one, which the result holds
_NEGLIGIBLE = 2**24  # bytes on all ranks together: Python itself has taken more
_PETSC_OUT_OF_MEMORY = 55
_GIB = 2**30
_KIB = 2**10
_ADVICE = "Use a smaller size, or more memory or machines"
_SYSTEM = Path("/")


class OutOfMemory(InputError, MemoryError):
    """The problem is too large for the memory. It is raised on every rank."""


@dataclass(frozen=True)
class Limit:
    """Ranks with equal limits share its bytes. `boot` tells machines of one name apart."""

    boot: str
    name: str
    size: float


def require(comm: MPI.Intracomm, variables: int, constraints: int, entries: int = 0) -> None:
    """Raises `OutOfMemory` unless the ranks may be able to hold so many in all. Collective.

    The ranks' shares may be of any size, so it compares with all the memory that they can reach.
    """
    needed = BYTES_A_VARIABLE * variables + BYTES_A_CONSTRAINT * constraints
    needed = max(needed, BYTES_AN_ENTRY * entries)
    if needed >= _NEGLIGIBLE:
        pools: Counter[Limit] = Counter()
        for pool, own in comm.allgather((_shared_limit(), _own_limit())):
            pools[pool] += own
        what = f"{max(variables, entries):,} variables and {constraints:,} constraints"
        _compare(what, needed, pools)


def require_share(comm: MPI.Intracomm, variables: int) -> None:
    """The same for this rank's even share of so many. Not collective, so it can precede a model."""
    needed = BYTES_A_VARIABLE * variables // comm.size
    if needed >= _NEGLIGIBLE:
        what = f"the {variables // comm.size:,} variables of one rank"
        _compare(what, needed, {_shared_limit(): _own_limit()})


def _compare(what: str, needed: int, pools: Mapping[Limit, float]) -> None:
    """`pools` holds what the own limits of each one's ranks add up to."""
    available = sum(min(pool.size, own) for pool, own in pools.items())
    if needed > available:
        first, own = next(iter(pools.items()))
        cause = "what `ulimit -v` or `-d` leaves" if own < first.size else first.name
        raise OutOfMemory(
            f"out of memory: {what} need at least {needed / _GIB:.3g} GiB, and likely several times"
            f" that. There are {available / _GIB:.3g} GiB, by {cause}. {_ADVICE}"
        )


@contextmanager
def explaining() -> Iterator[None]:
    """Turns a failed allocation, NumPy's or PETSc's, into `OutOfMemory`."""
    try:
        yield
    except (MemoryError, PETSc.Error) as error:
        if isinstance(error, OutOfMemory) or not is_exhaustion(error):
            raise
        raise OutOfMemory(describe(error)) from error


def is_exhaustion(error: BaseException) -> bool:
    by_petsc = isinstance(error, PETSc.Error) and error.ierr == _PETSC_OUT_OF_MEMORY
    return by_petsc or isinstance(error, MemoryError)


def describe(error: BaseException) -> str:
    """Of a failed allocation."""
    detail = "PETSc could not allocate more" if isinstance(error, PETSc.Error) else str(error)
    return f"out of memory{': ' * bool(detail)}{detail.rstrip('.')}. {_ADVICE}"


def _own_limit() -> float:
    """What this process may still map."""
    status, left = _table(_SYSTEM / "proc/self/status"), math.inf
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, max(limit - status.get(used, 0), 0))
    return left


def _shared_limit() -> Limit:
    """The machine's memory, or less if a container or a batch system allows less. Swap counts."""
    host, machine = socket.gethostname(), _table(_SYSTEM / "proc/meminfo")
    swap = machine.get("SwapTotal", 0)
    sizes = {f"the memory of {host}": machine.get("MemTotal", math.inf)}
    for group, size in _control_groups():
        sizes[f"the limit of the control group {group} on {host}"] = size
    name = min(sizes, key=sizes.__getitem__)
    boot = "".join(_lines(_SYSTEM / "proc/sys/kernel/random/boot_id"))
    return Limit(boot, name, sizes[name] + swap)


def _control_groups() -> Iterator[tuple[Path, int]]:
    """This process's and those above it, in either version of their interface."""
    for line in _lines(_SYSTEM / "proc/self/cgroup"):
        controllers, _, own = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = _SYSTEM / "sys/fs/cgroup" / ("memory" if controllers else "")
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for group in reversed((Path(own), *Path(own).parents)):
            for text in _lines(mount / str(group).lstrip("/") / name):
                if text.isdecimal():
                    yield group, int(text)


def _table(path: Path) -> dict[str, int]:
    """The sizes in one of Linux's lists, in bytes."""
    rows = (line.split() for line in _lines(path) if line.endswith(" kB"))
    return {row[0].rstrip(":"): int(row[1]) * _KIB for row in rows if row[1].isdecimal()}


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
