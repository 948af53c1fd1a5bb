"""Writes a file whole or not at all."""

import contextlib
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

# These name a stream that is already open, and it would be cut off if the file behind it were replaced.
_OPEN_STREAM = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")


def _copy_permissions(target: Path, draft: Path) -> None:
    """Gives the draft the target's owner, mode and access lists, as far as the user and the file system may."""
    status = target.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):
        shutil.copystat(target, draft)
        os.utime(draft)


@contextlib.contextmanager
def _draft_of(target: Path) -> Iterator[BinaryIO]:
    """Opens a new file beside the target, which takes the target's place once it is complete."""
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    is_new = not target.exists()
    # The draft of a private file must be private from the start.
    mode = 0o666 if is_new else target.stat().st_mode & 0o777
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not is_new:
            _copy_permissions(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Returns whether the path names something other than a regular file, such as a pipe or a device."""
    if _OPEN_STREAM.fullmatch(str(path)):
        return True
    return path.exists() and not stat.S_ISREG(path.stat().st_mode)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Opens a file for writing, such that its old content stays until the new one is complete.

    The file keeps its permissions, and a symbolic link is followed. A pipe or a device is written to directly.

    Raises:
        OSError: If the file cannot be written. The error names `path`.
    """
    target = Path(path).resolve()
    is_stream = _is_stream(Path(path))
    if not is_stream and not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    try:
        with Path(path).open("wb") if is_stream else _draft_of(target) as file:
            yield file
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
