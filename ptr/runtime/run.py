"""What every part of one solve shares."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime.holding import hold
from ptr.runtime.limits import Limits
from ptr.runtime.options import Options
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team
from ptr.runtime.thresholds import Thresholds

_ACTIVITIES = ("functions", "derivatives", "factorisation", "linear solves", "checkpoints", "other")


class Run(Owner):
    """Options, size switches, counters, notes, limits and the clock."""

    def __init__(
        self, comm: MPI.Intracomm, options: Options, prefix: str = "", speaker: int = 0
    ) -> None:
        """`speaker` is the rank that prints."""
        self.comm, self._speaker = comm, speaker
        hold(comm)
        self.options = options
        lowered = options.size_switches == "lowered"
        self.thresholds = Thresholds.lowered() if lowered else Thresholds()
        self.prefix = f"{prefix}ptr_"
        self.team = self.keep(Team(comm, options.error_timeout))
        self.counts: Counter[str] = Counter()
        self.notes: list[str] = []
        self.timings = dict.fromkeys(_ACTIVITIES, 0.0)
        self._events = {a: PETSc.Log.Event("Ptr" + a.title().replace(" ", "")) for a in _ACTIVITIES}
        self._activity = "other"
        self.limits = self.keep(Limits(comm, options))
        self._switched = time.perf_counter()

    @property
    def seconds(self) -> float:
        """This rank's time since the solve began."""
        return self.limits.seconds

    def note(self, text: str) -> None:
        """Tells the user, once, of a choice or a fallback."""
        if text not in self.notes:
            self.notes.append(text)
            if self.options.monitor:
                self.say(f"note: {text}")

    def recall(self, counts: Mapping[str, int], notes: list[str]) -> None:
        """Takes over what a checkpoint holds."""
        self.counts, self.notes = Counter(counts), list(notes)

    def count(self, what: str, amount: int = 1) -> None:
        self.counts[what] += amount

    def say(self, text: str) -> None:
        """Prints on one rank. A closed pipe must not stop that rank alone."""
        if self.comm.rank == self._speaker:
            try:
                print(text, flush=True)
            except OSError:
                return

    def has(self, package: str) -> bool:
        """Whether this PETSc has the external package, and it may be used."""
        hidden = package in self.options.hide_packages.lower().split(",")
        return not hidden and bool(PETSc.Sys.hasExternalPackage(package))

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        """Books the block's time to this activity alone, and logs it for `-log_view`."""
        outer = self._switch(activity)
        self._events[activity].begin()
        try:
            yield
        finally:
            self._events[activity].end()
            self._switch(outer)

    def _switch(self, activity: str) -> str:
        now, previous = time.perf_counter(), self._activity
        self.timings[previous] += now - self._switched
        self._activity, self._switched = activity, now
        return previous
