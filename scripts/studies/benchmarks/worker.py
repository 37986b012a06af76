"""What the peers' processes share.

Each is run as `python -m studies.benchmarks.PEER NAME SIZE FILE`.
"""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Record = dict[str, Any]


class Stopwatch:
    """Adds up the time spent in the callbacks that it wraps."""

    seconds = 0.0

    def __call__(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            start = time.perf_counter()
            value = callback(*arguments)
            self.seconds += time.perf_counter() - start
            return value

        return timed


def peak_memory_mb() -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def forget_peak_memory() -> None:
    """Restarts the kernel's high-water mark from what is resident now."""
    Path("/proc/self/clear_refs").write_text("5")


def serve(solve: Callable[[str, int], Record], rank: int = 0) -> None:
    name, size, path = sys.argv[-3:]
    record = solve(name, int(size))
    if rank == 0:
        Path(path).write_text(json.dumps(record))
