"""What the peers' processes share.

Each is run as `python -m studies.benchmarks.PEER NAME SIZE FILE`.
"""

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Record = dict[str, Any]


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
