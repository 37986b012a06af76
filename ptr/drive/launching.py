"""Starting an MPI job from a program that was called as one process. It loads no MPI itself."""

import os
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from ptr.runtime.errors import InputError

# One of these shows that this process belongs to an MPI job.
_IN_A_JOB = ("PMIX_RANK", "PMI_RANK", "PMI_FD", "OMPI_COMM_WORLD_RANK", "OMPI_APP_CTX_NUM_PROCS")
# What a launcher sets to describe its job, which a child would try to join. Other MCA parameters,
# and the places where the libraries are installed, are the user's.
_JOB_VARIABLE = re.compile(
    r"""PMIX_(?!MCA_|(INSTALL_)?PREFIX$).* | (PMI|ORTE|HYDI)_.* | PRTE_LAUNCHED
    | OMPI_(COMM_WORLD|WORLD|UNIVERSE|APP_CTX)_.*
    | OMPI_MCA_(ess | ess_base_(jobid|vpid|num_procs) | pmix | initial_wdir | num_procs)
    | OMPI_MCA_orte_(ess_.* | .*_uri | .*_session_dir | app_num | launch | bound_at_launch
        | num_nodes | num_restarts | node_regex | precondition_transports)""",
    re.VERBOSE,
)
# A modelling system cannot pass flags to Open MPI 4 or 5. Without these it would refuse to run in
# a container or on more ranks than physical cores, and pin every job to the same cores.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",  # its notice of an exit status would bury ptr's message
}


def is_in_job(environment: Mapping[str, str]) -> bool:
    return bool(environment.keys() & _IN_A_JOB)


def outside_job(environment: Mapping[str, str]) -> dict[str, str]:
    """The same environment, fit for a process that is no rank of the present job."""
    in_job = is_in_job(environment)
    return {k: v for k, v in environment.items() if not (in_job and _JOB_VARIABLE.fullmatch(k))}


def leave_callers_job() -> None:
    """For a call from a script that is itself a rank, whose place this process must not take."""
    if is_in_job(os.environ) and _parent_is_a_rank():
        for name in os.environ.keys() - outside_job(os.environ).keys():
            del os.environ[name]


def _parent_is_a_rank() -> bool:
    """A launcher has no rank of its own. Without /proc, a launcher is assumed."""
    try:
        entries = Path(f"/proc/{os.getppid()}/environ").read_bytes().split(b"\0")
    except OSError:
        return False
    own = [f"{name}={os.environ[name]}".encode() for name in _IN_A_JOB if name in os.environ]
    return set(own) <= set(entries)


def become_job(ranks: int, arguments: list[str], environment: Mapping[str, str]) -> NoReturn:
    """Replaces this process by the launcher, which so gets its signals and gives its status."""
    # conda and the MPI wheels put the launcher of this Python's MPI library beside it.
    beside = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
    launcher = shlex.split(os.environ.get("MPIEXEC", "")) or [beside or "mpiexec"]
    command = [*launcher, "-n", str(ranks), sys.executable, *arguments]
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # it would swallow the caller's input
    try:
        os.execvpe(command[0], command, {**_OPEN_MPI, **os.environ, **environment})
    except OSError as error:
        raise InputError(
            f"ranks={ranks} needs {command[0]}: {error.strerror}. Name your launcher in MPIEXEC."
        ) from None
