"""Fails unless two files written by `--json` both converged, to the same objective."""

import json
import math
import sys
from pathlib import Path

if __name__ == "__main__":
    first, second = (json.loads(Path(name).read_text()) for name in sys.argv[1:])
    for result in (first, second):
        print(*(f"{key} {result[key]}" for key in ("ranks", "status", "iterations", "objective")))
    same = math.isclose(first["objective"], second["objective"], rel_tol=1e-6, abs_tol=1e-10)
    sys.exit(0 if first["success"] and second["success"] and same else "the answers differ")
