"""Putting a new store in the place of an old one, so that a kill leaves one or the other.

Linux exchanges two folders in one step. Elsewhere, and on NFS, it takes two renames with no store
between them. Whoever finds that gap closes it, so it does not matter who dies in it.
"""

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pipeline.store import disk
from pipeline.store.schema import StoreError

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


@contextmanager
def replacement(root: Path) -> Iterator[Path]:
    """An empty folder, which takes the place of `root` if the block ends well. Hold the lock."""
    root = root.resolve()  # results.zarr may be a link to a scratch disk
    new, old = _beside(root)
    _clear_away(root)
    try:
        new.mkdir()
        if root.exists():
            shutil.copymode(root, new)  # a study that a group shares stays shared
        yield new
        if not root.exists():
            os.replace(new, root)
        elif not _exchange(new, root):
            os.replace(root, old)
            finish_swap(root)
        disk.sync_folder(root.parent)
    finally:
        _clear_away(root)


def finish_swap(root: Path) -> None:
    """Complete a replacement that stands between its two renames. Otherwise do nothing."""
    if root.exists():
        return
    root = root.resolve()
    new, old = _beside(root)
    if old.exists():  # which shows that `new` is complete
        try:
            with suppress(FileNotFoundError):  # somebody else was quicker
                os.replace(new, root)
        except OSError as error:
            raise StoreError(
                f"A change of {root} was cut short, and cannot be completed: {error.strerror}. "
                f"Nothing is lost. Rename {new} to {root.name}."
            ) from error


def remove(root: Path) -> None:
    """Delete a store, so that a kill leaves all of it or nothing. Hold the lock."""
    root = root.resolve()
    _clear_away(root)
    os.replace(root, _beside(root)[1])
    _clear_away(root)


def _beside(root: Path) -> tuple[Path, Path]:
    return root.with_name(f".{root.name}.new"), root.with_name(f".{root.name}.old")


def _clear_away(root: Path) -> None:
    finish_swap(root)
    new, old = _beside(root)
    # The old one goes first and must be gone, since it would vouch for a half-written new one.
    if old.exists():
        shutil.rmtree(old)
    shutil.rmtree(new, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. False where the system or the file system cannot."""
    try:
        rename = ctypes.CDLL(None).renameat2
    except (AttributeError, OSError, TypeError):
        return False
    names = os.fsencode(first), os.fsencode(second)
    return rename(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _RENAME_EXCHANGE) == 0
