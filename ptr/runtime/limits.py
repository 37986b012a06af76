"""The time limit and stop signals, which all ranks must honour at the same place."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ptr.runtime.errors import Stopped
from ptr.runtime.options import Options
from ptr.runtime.resources import Owner
from ptr.runtime.signals import StopRequests
from ptr.runtime.status import Status
from ptr.runtime.vectors import maxima

# Seconds for which an iteration may run on. One that ends is restarted exactly, and loses nothing.
_GRACE = 0.25
# What a rank may ask for. Where ranks differ, the later one wins.
ENDS = (None, Status.STALLED, Status.ITERATION_LIMIT, Status.INTERRUPTED)


class Limits(Owner):
    """Every call is collective. Without a time limit or signals, inner loops pay nothing.

    Attributes:
        armed: Whether there is anything to stop for.
        reached: What cut the work short, if anything has.
    """

    def __init__(self, comm: MPI.Intracomm, options: Options) -> None:
        listen = options.signals == "yes" or (options.signals == "auto" and options.checkpoint)
        self._requests = self.keep(StopRequests(listen=bool(listen)))
        self._comm, self._time_limit, self._started = comm, options.time_limit, time.perf_counter()
        self.armed = bool(listen) or math.isfinite(options.time_limit)
        self.reached: Status | None = None
        self._opened: float | None = None  # when the interruptible work began
        self._shields = 0

    @property
    def seconds(self) -> float:
        """This rank's time since the solve began. Not collective."""
        return time.perf_counter() - self._started

    def between_iterations(self, asked: Status | None) -> tuple[Status | None, float]:
        """Why to stop, and the time. `asked` is what this rank's callback wants."""
        status, seconds, _ = self._poll(asked)
        return status, seconds

    def _poll(self, asked: Status | None = None) -> tuple[Status | None, float, float]:
        """The clock and signals differ between ranks, so all take the largest. The last value is
        the time that the interruptible work has taken."""
        asked, now = Status.INTERRUPTED if self._requests.received else asked, self.seconds
        spent = 0.0 if self._opened is None else now - self._opened
        end, seconds, spent = maxima(self._comm, [ENDS.index(asked), now, spent]).tolist()
        late = Status.TIME_LIMIT if seconds >= self._time_limit else None
        return ENDS[int(end)] or late, seconds, spent

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """`check` can leave this block early, and `reached` then says why."""
        self._opened, self.reached = self.seconds, None
        try:
            yield
        except Stopped:
            pass
        finally:
            self._opened = None

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """For a call into PETSc that calls back: an exception would leave its objects locked."""
        self._shields += 1
        try:
            yield
        finally:
            self._shields -= 1

    def due(self) -> bool:
        """Whether the work at hand should be given up."""
        if not self.armed or self._opened is None:
            return False
        if self.reached is None:
            status, _, spent = self._poll()
            self.reached = status if spent >= _GRACE else None
        return self.reached is not None

    def check(self) -> None:
        """Raises `Stopped` if a stop is due. Inside a shield, that waits for the next check."""
        if self.due() and not self._shields:
            raise Stopped
