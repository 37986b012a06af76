"""What MUMPS reports, and which ordering it can be trusted with."""

import math

from petsc4py import PETSc

from ptr.runtime.sparsity import column_lengths, row_lengths
from ptr.runtime.vectors import comm_of, maxima

STATUS, NEGATIVE_PIVOTS, NULL_PIVOTS = 1, 12, 28  # places in INFOG
SINGULAR = (-6, -10, -40)  # in structure, in value, and for a matrix that was said to be definite
OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)  # the codes for which ICNTL(14) is the cure

# Approximate minimum fill. In two dimensions it is near the best, and on a flow problem PORD and
# Scotch take several times as long as the factorisation.
FOR_PLANES = {"mat_mumps_icntl_7": 2}
_QAMD = 6  # the ordering that sets dense rows aside
_DENSE_ROW = 10  # times the root of the order, as in AMD
_ANY_ORDERING = 5000  # rows: up to here no ordering takes long

# The codes, their meaning, and what to try, where {} begins the names of MUMPS's options.
_MORE_MEMORY = "more memory or more ranks, or factors on disk with {}icntl_22 1"
_FAILURES = [
    ((-5, -7, -13), "it could not allocate memory", _MORE_MEMORY),
    ((-19,), "its memory limit is too small", "a larger {}icntl_23"),
    ((*OUT_OF_WORKSPACE, -11, -12), "its workspace is too small", "a larger {}icntl_14 or _23"),
    ((-38,), "it has no parallel ordering", "{}icntl_28 1"),
    ((-50, -51, -52), "the ordering failed, or outgrew its integers", "{}icntl_7 6"),
    ((-79, -90), "it could not use its files", "another {}ooc_tmpdir"),
]
_OTHER = ("see the error diagnostics in its manual", "{}icntl_4 2 for its own report")


class MumpsFailure(Exception):
    """MUMPS could not work, which says nothing about the matrix. It is raised on every rank."""

    def __init__(self, code: int, prefix: str) -> None:
        super().__init__(code, prefix)
        self.code, self._options = code, f"-{prefix}mat_mumps_"

    def __str__(self) -> str:
        meaning, advice = next((row[1:] for row in _FAILURES if self.code in row[0]), _OTHER)
        advice = advice.format(self._options)
        return f"MUMPS failed with INFOG(1) = {self.code} ({meaning}: try {advice})"


def ordering(matrix: PETSc.Mat) -> dict[str, int]:
    """Settings that keep a matrix with dense rows or columns from MUMPS's own choice. Collective.

    That can be PORD, whose time grows as the square of their length.
    """
    order = matrix.getSize()[0]
    if order <= _ANY_ORDERING:
        return {}
    lengths = [side(matrix).max(initial=0) for side in (row_lengths, column_lengths)]
    dense = maxima(comm_of(matrix), lengths).max() > _DENSE_ROW * math.sqrt(order)
    return {"mat_mumps_icntl_7": _QAMD} if dense else {}
