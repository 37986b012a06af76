"""Compiled loops on plain arrays: no PETSc, no MPI, no decisions.

Each module is Cython in its pure Python mode, which setup.py compiles. Arrays arrive as typed
memoryviews, so one build serves every version of NumPy. Indices are not checked.
"""

from importlib import import_module
from pathlib import Path

from ptr.kernels._sources import digest


def _check_built() -> None:
    try:
        if digest() == import_module("ptr.kernels._stamp").DIGEST:
            return
        fault = "were built from other sources"
    except ImportError:
        fault = "are not built for this Python"
    root = Path(__file__).parents[2]
    raise ImportError(
        f"ptr's compiled kernels {fault}. scripts/run and scripts/test in {root} compile them, and"
        f" so does: pip install --editable {root}"
    )


_check_built()
