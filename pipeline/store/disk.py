"""Changing files so that a kill, a power loss or a full disk leaves each one old or new."""

import errno
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path

PARTIAL = ".partial"
_HELD_FILES = 16 if os.name == "posix" else 0  # a block's; Windows replaces no open file


def replace(files: Mapping[Path, bytes]) -> None:
    """Replace files in their order, and wait until all are on disk.

    Everything is written under temporary names first. So a full disk changes nothing, and the
    renames follow each other as closely as they can.
    """
    partials = {path: path.with_name(f".{path.name}{PARTIAL}") for path in files}
    try:
        for path, content in files.items():
            _make_folder(path.parent)
            write(partials[path], [content], "wb")
        with _held_open(files):
            for path, partial in partials.items():
                os.replace(partial, path)
        for folder in {path.parent for path in files}:
            sync_folder(folder)
    except BaseException:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()
        raise


def remove_partials(root: Path) -> None:
    """Remove the temporary files that a killed writer left in a store."""
    for partial in (*root.glob(f".*{PARTIAL}"), *root.glob(f"*/.*{PARTIAL}")):
        partial.unlink()


def write(path: Path, pieces: Iterable[bytes], mode: str) -> None:
    """Write or append to a file, and wait until the bytes are on disk."""
    with open(path, mode) as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Wait until the names in a folder are on disk, where the file system offers that."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF):
            raise


@contextmanager
def _held_open(paths: Iterable[Path]) -> Iterator[None]:
    """Put off freeing the files that are replaced, which takes a hundred times a rename's time."""
    with ExitStack() as stack:
        for path in islice(paths, _HELD_FILES):
            with suppress(FileNotFoundError):
                stack.enter_context(open(path, "rb", buffering=0))
        yield


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        # No parents: a store that was deleted or moved must not come back as a fragment.
        folder.mkdir()
        sync_folder(folder.parent)
