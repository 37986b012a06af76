"""The program `ptr`, which Pyomo, JuMP, AMPL and CasADi call as they call any AMPL solver."""

import contextlib
import os
import sys

from ptr.drive import __main__ as drive
from ptr.drive import keywords, launching, manual
from ptr.runtime.errors import InputError

_LAUNCHED = "PTR_LAUNCHED"  # set for the ranks of a job that this program has started
# What each of those runs. With `-m`, a file in the caller's folder could stand in for a module.
_RANK = (
    "import sys; sys.path[:] = filter(None, sys.path);"
    " from ptr.drive.program import main; sys.exit(main())"
)
_UNSOLVED = 1  # the exit status of `python -m ptr.drive` for any status but `converged`
_REFUSED = 2  # and for wrong usage
_ANSWERS = {
    "version": manual.version,
    "keywords": manual.program_keywords,
    "usage": manual.program_usage,
}


def main() -> int:
    """Gives the exit status. It starts neither MPI nor PETSc until there is something to solve."""
    words = sys.argv[1:]
    try:
        call = keywords.parse(words or ["-?"], os.environ.get(keywords.VARIABLE, ""))
        if call.question:
            print(_ANSWERS[call.question]())
            return 0 if words else _REFUSED
        _prepare(call, words)
    except InputError as error:
        print(f"ptr: {error}", file=sys.stderr)
        return _REFUSED
    status = drive.main(call.words, solution=call.solution, coded=call.by_ampl, ranks=call.ranks)
    # A caller reads the .sol file only after the status 0.
    return 0 if call.by_ampl and status == _UNSOLVED else status


def _prepare(call: keywords.Call, words: list[str]) -> None:
    """It does not return if the call needs a new MPI job."""
    if os.environ.get(_LAUNCHED):
        return
    if call.solution:
        launching.leave_callers_job()
    if call.by_ampl:  # after a failure, an earlier answer must not pass for this one's
        with contextlib.suppress(OSError):
            os.remove(call.solution)
    if call.ranks > 1 and not launching.is_in_job(os.environ):
        launching.become_job(call.ranks, ["-c", _RANK, *words], {_LAUNCHED: "1"})
