"""Moving and removing local folders that may be mounted volumes or mounted object stores."""

from __future__ import annotations

import errno
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

CANNOT_RENAME = {errno.EXDEV, errno.ENOSYS, errno.ENOTSUP, errno.EPERM, errno.EMFILE}
"""The errors by which mounted object stores refuse a rename. gcsfuse gives EMFILE for a folder that
is too large.
"""


def is_mount_point(path: Path) -> bool:
    """Whether a folder is a mount point, which can be neither renamed nor removed."""
    if os.path.ismount(path):
        return True
    # A folder that is bound from the same disk, as by docker -v, shows only in Linux's own list.
    with suppress(OSError):
        lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
        spelled = re.sub(rb"[ \t\n\\]", lambda found: b"\\%03o" % found[0][0], os.fsencode(path))
        return any(line.split(b" ")[4] == spelled for line in lines)
    return False


def renames_folders(folder: Path) -> bool:
    """Whether the file system can rename a folder, found by trying it inside ``folder``.

    The trial folder holds a file, because an empty one may exist only in the mount's cache.
    """
    before, after = folder / "before", folder / "after"
    try:
        before.mkdir()
        (before / "file").write_bytes(b"")
        try:
            before.rename(after)
        except OSError:
            return False
        return True
    finally:
        for each in (before, after):
            shutil.rmtree(each, ignore_errors=True)


def move(source: Path, target: Path) -> None:
    """Rename, or where the file system cannot, copy everything and only then remove it."""
    try:
        source.rename(target)
        return
    except OSError as error:
        if error.errno not in CANNOT_RENAME or is_mount_point(source) or target.exists():
            raise
    try:
        _copy(source, target)
    except BaseException:
        with suppress(OSError):
            remove(target)
        raise
    remove(source)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    elif path.exists():
        path.unlink()


def _copy(source: Path, target: Path) -> None:
    """Copy a file or a folder, in order of name.

    Only contents are copied, since mounted object stores refuse to set modes and times.
    """
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    target.mkdir()
    for entry in sorted(source.iterdir()):
        _copy(entry, target / entry.name)
