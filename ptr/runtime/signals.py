"""Turning a signal into a request that the next iteration can honour on all ranks."""

import signal
import threading
from typing import Any


class StopRequests:
    """Catches SIGTERM, SIGUSR1 and Ctrl-C until `destroy` puts the caller's handlers back."""

    def __init__(self, *, listen: bool) -> None:
        self.received = 0
        self._previous: dict[int, Any] = {}
        if listen and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
                self._previous[number] = signal.signal(number, self._catch)

    def _catch(self, number: int, _: object) -> None:
        self.received = number

    def destroy(self) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            # None stands for a handler that C code set, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
