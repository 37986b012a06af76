"""What ptr does to the process around it: importing, logging, and leaks."""

import json
import re

import pytest

from launcher import ROOT

IMPORT = """
import signal, sys
handlers = lambda: [signal.getsignal(number) for number in signal.valid_signals()]
before = handlers()
import ptr
assert ptr.InputError and ptr.Status and ptr.__version__
assert not {"petsc4py", "mpi4py"} & set(sys.modules)
assert handlers() == before

import petsc4py
petsc4py.init(["program", "-mine", "7"])
from petsc4py import PETSc
options, before = PETSc.Options().getAll(), handlers()
assert options["mine"] == "7"
for name in ptr.__all__:
    getattr(ptr, name)
assert (PETSc.Options().getAll(), handlers()) == (options, before)
"""

# Python cannot see handlers that C code set, such as PETSc's, so this asks the C library.
C_HANDLERS = """
import ctypes, signal
import petsc4py
petsc4py.init([])
import ptr

library = ctypes.CDLL(None)
library.signal.argtypes, library.signal.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
handler = ctypes.cast(library.getpid, ctypes.c_void_p).value
library.signal(signal.SIGUSR1, handler)
model = ptr.Model()
model.minimize((model.variables() - 1) ** 2)
ptr.solve(model, signals="yes").destroy()
assert library.signal(signal.SIGUSR1, None) == handler, "the program's handler is gone"
"""


def test_importing_starts_and_changes_nothing(launch):
    done = launch(1, "-c", IMPORT)
    assert done.returncode == 0, done.stderr


def test_a_handler_set_by_c_code_is_put_back(launch):
    done = launch(1, "-c", C_HANDLERS)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def log(launch):
    done = launch(2, "-m", "support.repeated_solves", "-log_view", cwd=ROOT / "tests", timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def stages(text):
    parts = re.split(r"--- Event Stage \d+: (.*)", text)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_log_view_shows_the_events(log):
    events = stages(log.partition("Object Type")[0])
    for name in ("PtrFunctions", "PtrDerivatives", "PtrFactorisation", "PtrLinearSolves"):
        assert re.search(rf"^{name} +[1-9]", events["model"], re.MULTILINE)
    assert "PtrCheckpoints" in events["checkpoint"]


def test_no_petsc_object_is_left(log):
    tables, left = stages(log.partition("Object Type")[2].partition("=====")[0]), {}
    tables = {name: tables[name] for name in tables.keys() - {"Main Stage", "Unknown"}}
    for stage, table in tables.items():
        rows = re.findall(r"^ *(\w[A-Za-z ]*?) +(\d+) +(\d+)", table, re.MULTILINE)
        assert "Vector" in [row[0] for row in rows]
        left |= {(stage, k): int(made) - int(gone) for k, made, gone in rows if made != gone}
    assert {"loop", "model", "tao", "callback-error"} <= set(tables)
    assert left == {}


def test_no_object_was_left_to_the_garbage_collector(log):
    assert set(re.findall(r"Total entries: (\d+)", log)) == {"0"}


def test_no_communicator_is_left(log):
    leaked = json.loads(re.search(r"^communicators (.*)", log, re.MULTILINE)[1])
    assert leaked == dict.fromkeys(leaked, 0)
