"""Building PETSc programs in C, and running them with ptr. The tests and a study share it."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import petsc4py

import launcher

HAND_OVER = ["-python", "-tao_type", "python", "-tao_python_type", "ptr.Tao"]
VERSION = ".".join(petsc4py.__version__.split(".")[:2])


class Missing(Exception):
    """Names what this machine lacks."""


@functools.cache
def flags() -> list[str]:
    """For petsc4py's own PETSc: a second one in the process would not share its objects."""
    if not (shutil.which("mpicc") and shutil.which("pkg-config")):
        raise Missing("mpicc and pkg-config")
    config = petsc4py.get_config()
    folder = Path(config["PETSC_DIR"], config["PETSC_ARCH"], "lib")
    for package in [*folder.glob("pkgconfig/[Pp][Ee][Tt][Ss]c.pc")]:
        found = launcher.run(["pkg-config", "--cflags", "--libs", package], 30)
        if found.returncode == 0:
            return [*found.stdout.split(), f"-Wl,-rpath,{folder}", "-lm"]
    raise Missing(f"the headers of PETSc {VERSION}")


def tutorial(name: str) -> Path:
    """One of TAO's own, such as `bound/tutorials/plate2.c`, where Debian has installed it."""
    package = f"libpetsc{VERSION}-dev-examples"
    if shutil.which("dpkg"):
        for file in launcher.run(["dpkg", "-L", package], 30).stdout.splitlines():
            if file.endswith(f"/tao/{name}"):
                return Path(file)
    raise Missing(f"Debian's {package}")


def build(source: Path, folder: Path) -> Path:
    """Data files beside the source are linked into the folder, where the program looks for them."""
    program = folder / source.stem
    built = launcher.run(["mpicc", source, "-o", program, *flags()], 120)
    if built.returncode:
        raise RuntimeError(f"mpicc failed on {source}:\n{built.stderr}")
    for data in source.parent.iterdir():
        if not data.suffix and not (folder / data.name).exists():
            (folder / data.name).symlink_to(data)
    return program


def run(
    program: Path, ranks: int, options: list[str], limit: float = 60
) -> "subprocess.CompletedProcess[str]":
    """With `HAND_OVER` among the options, ptr solves its problem."""
    start = launcher.mpiexec(ranks, crowded=True) if ranks > 1 else []
    path = os.pathsep.join([str(launcher.ROOT), *filter(None, sys.path)])
    return launcher.run([*start, program, *options], limit, program.parent, {"PYTHONPATH": path})
