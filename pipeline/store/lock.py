"""One writer for each store, also across the nodes of a cluster.

The kernel's `flock` settles it on one machine, and ends with its process. But Lustre and NFS can
be mounted so that it fails, or holds on one node only. So the holder also writes its name and a
heartbeat into the lock file. A newcomer that finds a stranger's name there listens for the beat,
and a holder that was only asleep finds its name gone and writes no more.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.store.schema import StoreError

if sys.platform != "win32":
    import fcntl

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 8.0  # a holder that misses this many beats is taken for dead
_RECORD_BYTES = 512  # always the same, so that a beat needs no new space on a full disk

_held: weakref.WeakSet["Lock"] = weakref.WeakSet()


class Lock:
    """The right to write the store at `root`, from construction until `release`."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._path = root.with_name(f".{root.stem}.lock")
        self._name = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}
        self._released = threading.Event()
        self._file = os.fdopen(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0)
        try:
            self._acquire()
        except BaseException:
            self._file.close()
            raise
        _held.add(self)
        self._heart = threading.Thread(target=self._keep_beating, name="store-lock", daemon=True)
        self._heart.start()

    def check(self) -> None:
        """Raise unless the lock is still ours."""
        if not self._is_ours():
            raise StoreError(
                f"This run has lost its lock on {self._root}: another run took it over, or "
                f"{self._path.name} was removed. It stops, and what it had stored is kept."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        _held.discard(self)
        # The file stays: were it removed, two runs could each lock a file of that name.
        with self._file, suppress(OSError):
            if self._is_ours():
                self._file.truncate(0)

    def _acquire(self) -> None:
        kernel_locked = self._flock()
        holder = self._holder()
        if holder and not (kernel_locked and holder.get("host") == self._name["host"]):
            deadline = time.monotonic() + SILENCE_SECONDS
            while time.monotonic() < deadline and (now := self._holder()):
                if now != holder:
                    raise self._refusal()
                time.sleep(BEAT_SECONDS / 4)
        self._beat()
        if not kernel_locked:
            time.sleep(BEAT_SECONDS / 4)  # of two that start together, the later name stays
            if not self._is_ours():
                raise self._refusal()

    def _flock(self) -> bool:
        """Take the kernel's lock. False where the file system has none."""
        if sys.platform == "win32":
            return False
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._refusal() from None
            return False
        return True

    def _holder(self) -> dict[str, Any]:
        # Opened afresh each time, which is what makes NFS fetch another node's changes.
        try:
            return dict(json.loads(self._path.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    def _is_ours(self) -> bool:
        # A read that overlaps a beat can be torn, hence the second look.
        return any(self._holder().get("id") == self._name["id"] for _ in range(2))

    def _beat(self) -> None:
        record = json.dumps({**self._name, "beat": f"{time.time():.3f}"})
        self._file.seek(0)
        self._file.write(record.ljust(_RECORD_BYTES).encode())
        os.fsync(self._file.fileno())

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):  # a hiccup of the file system costs one beat
                if self._is_ours():
                    self._beat()

    def _refusal(self) -> StoreError:
        holder = self._holder()
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return StoreError(
            f"Another run{who} is writing {self._root}. Wait for it, stop it, or choose another "
            "folder with out=."
        )


def _disown_after_fork() -> None:
    """A forked child shares the kernel's lock, and would keep it after the driver has died."""
    for lock in _held:
        lock._file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_after_fork)
