"""The process's standard output and signals."""

import io
import os
import signal
import sys
from typing import Any

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class _Output(io.TextIOWrapper):
    """Goes quiet when its reader leaves, as in `| head`, so that the job can write its files."""

    def write(self, text: str) -> int:
        try:
            super().write(text)
            super().flush()
        except OSError:
            self._silence()
        return len(text)

    def flush(self) -> None:
        try:
            super().flush()
        except OSError:
            self._silence()

    def _silence(self) -> None:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, self.fileno())
        os.close(nowhere)


def take_over() -> None:
    """Until the solve there is nothing to save, so Ctrl-C ends the job, with no traceback."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.stdout is not None:
        stream = open(sys.stdout.fileno(), "wb", closefd=False)  # noqa: SIM115
        sys.stdout = _Output(stream, sys.stdout.encoding, errors="backslashreplace")


def hold_signals() -> list[int]:
    """From now on a signal to stop is only added to the list, so no file is left half written."""
    received: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda caught, _: received.append(caught))
    return received


def say(comm: Any, text: str) -> None:
    if comm.rank == 0:
        print(text, flush=True)
