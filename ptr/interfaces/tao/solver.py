"""ptr as a TAO solver: `-tao_type python -tao_python_type ptr.Tao`."""

import gc
import sys
import traceback

from petsc4py import PETSc

from ptr.interfaces.tao.problem import Statement
from ptr.interfaces.tao.stopping import Reason, Watch
from ptr.runtime.database import plain_matrices
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.solver.result import Result
from ptr.solver.solve import solve


class Tao:
    """Solves a TAO program with ptr: `-tao_type python -tao_python_type ptr.Tao`.

    It is the context of a TAO of Python type, which `tao.getPythonContext()` returns. PETSc makes
    it without arguments and calls its methods, which are all collective on the TAO's communicator.

    Attributes:
        result: The last solve's `Result`, with the multipliers. It lives until the next solve,
            or until the TAO is destroyed.
    """

    def __init__(self) -> None:
        self.result: Result | None = None

    def solve(self, tao: PETSc.TAO) -> None:
        """Solves the problem that `tao` states, for `tao.solve()`. Collective.

        It takes the TAO's tolerances, limits, monitors and options prefix, and sets its solution
        and its converged reason.
        """
        self.destroy(tao)
        with plain_matrices(), Owner() as owner:
            # PETSc made this reference for the call. Through the result it would close a cycle.
            owner.keep(tao)
            try:
                self._solve(tao, owner.keep(Statement(tao)))
            except BaseException as error:
                tao.setConvergedReason(Reason.DIVERGED_USER)  # C can ignore the error code
                if sys._getframe().f_back is None:
                    _hand_to_c(error)
                raise

    def _solve(self, tao: PETSc.TAO, statement: Statement) -> None:
        problem = statement.read()
        watch = statement.keep(Watch(tao, statement))
        prefix = tao.getOptionsPrefix() or ""
        result = solve(problem, prefix=prefix, callback=watch, **watch.options())
        result.notes += statement.notes
        self.result = result
        watch.conclude(result)
        statement.store(result.multipliers)

    def view(self, tao: PETSc.TAO, viewer: PETSc.Viewer) -> None:
        """Adds the last solve's status, method and notes to `tao.view()`. Collective.

        Args:
            tao: The TAO that is viewed.
            viewer: Where to write. Only an ASCII viewer gets anything.
        """
        if (result := self.result) is not None and viewer.getType() == "ascii":
            summary = f"ptr: {result.status}, by {result.method} on back end {result.backend}"
            counts = f"{result.function_evaluations} function evaluations"
            for line in (summary, counts, result.message, *result.notes):
                viewer.printfASCII(f"  {line}\n")

    def destroy(self, tao: PETSc.TAO) -> None:
        """Frees `result`, when `tao` is destroyed or solves again. Collective."""
        if self.result is not None:
            self.result.destroy()
            self.result = None


def _hand_to_c(error: BaseException) -> None:
    """Does what a Python caller would: shows the error, and lets go of its frames.

    PETSc prints only an error code. And if the frames' PETSc objects were collected on some ranks
    alone, only those would clean up after them in PetscFinalize, which would then hang.
    """
    lines = [f"{error}\n"] if isinstance(error, InputError) else traceback.format_exception(error)
    sys.stderr.write(f"[{PETSc.COMM_WORLD.rank}] ptr: {''.join(lines)}")
    sys.stderr.flush()
    traceback.clear_frames(error.__traceback__)
    gc.collect()
