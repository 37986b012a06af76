"""The right to write checkpoints to a folder, which one process has at a time.

It is a POSIX record lock on a file in the folder. The kernel frees that when its process dies,
children do not inherit it, and NFS, Lustre and GPFS can enforce it between machines.

The file also names its holder, for file systems that have no locks, or only local ones. There a
holder that runs on the same machine is respected. One on another machine may have been killed, so
the newcomer takes over, and the earlier holder finds that out before its next write.
"""

import errno
import fcntl
import os
import socket
from contextlib import suppress
from pathlib import Path

NAME = "ptr-checkpoint-0000000000000000.lock"  # the manual reserves names of this form
_TAKEN = (errno.EACCES, errno.EAGAIN)  # any other failure means that there are no locks
_ANYONE = 0o666  # what a killed job leaves behind must not keep out the folder's other users
_RECORD_BYTES = 512  # a host name has at most 255
_START_FIELD = 19  # of those after the name in /proc/PID/stat: when the process started

# A process does not exclude itself by its record locks, and closing any descriptor would free them.
_held: dict[str, "FolderLock"] = {}


class FolderLock:
    """Not collective. Its constructor raises OSError if another solve holds the folder."""

    def __init__(self, folder: Path) -> None:
        self._key = os.path.realpath(folder)
        self._path = Path(self._key, NAME)
        self._record = f"{os.getpid()} {socket.gethostname()} {_start_time(os.getpid())}"
        if self._key in _held:
            raise _in_use("another solve of this process")
        while True:
            self._file = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, _ANYONE)
            try:
                if self._acquire():
                    break
            except BaseException:
                os.close(self._file)
                raise
            os.close(self._file)
        _held[self._key] = self

    def _acquire(self) -> bool:
        """False if the last holder removed the file just as this process opened it."""
        try:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _TAKEN or _runs_here(self._holder()):
                raise _in_use(_named(self._holder())) from None
        if not self._is_in_place():
            return False
        with suppress(OSError):  # it is another user's, who has done this already
            os.fchmod(self._file, _ANYONE)
        os.pwrite(self._file, self._record.encode().ljust(_RECORD_BYTES), 0)
        return True

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file), os.stat(self._path))
        except FileNotFoundError:
            return False

    def _holder(self) -> str:
        return os.pread(self._file, _RECORD_BYTES, 0).decode(errors="replace").rstrip(" ")

    def check(self) -> None:
        """Raises OSError if another job has taken the folder over."""
        if (holder := self._holder()) != self._record:
            raise OSError(errno.EBUSY, f"{_named(holder)} has taken the folder over")

    def destroy(self) -> None:
        if _held.get(self._key) is self:
            del _held[self._key]
            with suppress(OSError):
                if self._is_in_place() and self._holder() == self._record:
                    self._path.unlink()
            with suppress(OSError):
                os.close(self._file)


def check_still_held(folder: Path) -> None:
    """Raises OSError if this process locked the folder, and has lost it."""
    if lock := _held.get(os.path.realpath(folder)):
        lock.check()


def _in_use(holder: str) -> OSError:
    return OSError(errno.EBUSY, f"{holder} is writing to it. Give each job a folder of its own")


def _fields(record: str) -> tuple[str, str, str]:
    """The process, its machine, and when it started, which tells it from a later one."""
    process, host, started, *_ = *record.split(), "", "", ""
    return process, host, started


def _named(record: str) -> str:
    process, host, _ = _fields(record)
    return f"another job (process {process} on {host})" if host else "another job"


def _runs_here(record: str) -> bool:
    process, host, started = _fields(record)
    is_local = host == socket.gethostname() and process.isdecimal()
    return is_local and started == _start_time(int(process)) != "unknown"


def _start_time(process: int) -> str:
    """It is unknown for a process that has ended, and on systems other than Linux."""
    try:
        fields = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return "unknown"
    return "unknown" if fields[0] == "Z" else fields[_START_FIELD]
