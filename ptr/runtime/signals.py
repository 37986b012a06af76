"""Turning a signal into a request that all ranks can honour together."""

import ctypes
import signal
import threading
from typing import Any

_ACTION_BYTES = 512  # more than any platform's struct sigaction


class StopRequests:
    """Catches SIGTERM, SIGUSR1 and Ctrl-C until `destroy` puts the caller's handlers back."""

    def __init__(self, *, listen: bool) -> None:
        self.received = 0
        self._previous: dict[int, Any] = {}
        if listen and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
                # Python knows only its own handlers, so those of C code are saved through libc.
                action = ctypes.create_string_buffer(_ACTION_BYTES)
                ctypes.CDLL(None).sigaction(int(number), None, action)
                self._previous[number] = (signal.signal(number, self._catch), action)

    def _catch(self, number: int, _: object) -> None:
        self.received = number

    def destroy(self) -> None:
        while self._previous:
            number, (handler, action) = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
            ctypes.CDLL(None).sigaction(int(number), action, None)
