"""scripts/run: the command line on some ranks, with its exit status and its clean stop intact."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from typing import NoReturn

import launcher

PR_SET_PDEATHSIG = 1


def refuse(message: str) -> NoReturn:
    print(f"run: {message}", file=sys.stderr)
    sys.exit(2)


def take_ranks(arguments: list[str]) -> tuple[int, list[str]]:
    if "-n" not in arguments:
        return 1, arguments
    place = arguments.index("-n")
    word = "".join(arguments[place + 1 : place + 2])
    if not word.isdecimal() or int(word) < 1:
        refuse(f"-n needs a positive number of ranks, not {word!r}")
    return int(word), arguments[:place] + arguments[place + 2 :]


def end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


def supervise(command: list[str]) -> int:
    """On SIGINT or SIGTERM mpiexec kills its ranks, too soon for a checkpoint.

    So it runs out of the terminal's reach and gets SIGUSR1, which it passes on. A second Ctrl-C
    ends the job at once.
    """
    job = subprocess.Popen(
        command,
        stderr=subprocess.PIPE if launcher.adds_exit_notice() else None,
        text=True,
        errors="replace",
        env=launcher.environment(),
        start_new_session=True,
        preexec_fn=end_with_parent,
    )
    received: list[int] = []

    def forward(number: int, _frame: object) -> None:
        again = number == signal.SIGINT and number in received
        received.append(number)
        job.send_signal(signal.SIGTERM if again else signal.SIGUSR1)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, forward)
    for text in launcher.without_exit_notice(job.stderr or ()):
        print(text, end="", file=sys.stderr, flush=True)
    status = job.wait()
    if not 0 <= status <= 2 and not received:
        print(f"run: the job ended abnormally: mpiexec gave status {status}", file=sys.stderr)
    return status if status >= 0 else 128 - status


def main() -> int:
    ranks, arguments = take_ranks(sys.argv[1:])
    drive = [sys.executable, "-m", "ptr.drive", *arguments]
    if ranks == 1:
        os.execve(sys.executable, drive, launcher.environment())
    if not shutil.which(name := launcher.program()[0]):
        refuse(f"{name} is not on the path. Load your MPI, or name its launcher in MPIEXEC.")
    return supervise(launcher.mpiexec(ranks) + drive)


if __name__ == "__main__":
    sys.exit(main())
