"""Removing the hidden folders that killed runs left half written.

A run keeps a marker file in its folder, and on a local disk holds a lock on it, which a kill
releases. Other file systems have no locks. There a folder counts as abandoned once another run has
finished the same output.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from spark_ccl.storage.location import LocalLocation, Location
from spark_ccl.storage.locking import file_lock

_RUNNING = "_RUNNING"


@contextmanager
def marked_as_running(staging: Location) -> Iterator[None]:
    marker = staging / _RUNNING
    marker.write(b"")
    with ExitStack() as stack:
        if isinstance(marker, LocalLocation):
            with suppress(OSError):
                stack.enter_context(file_lock(marker.path))
        yield
        # The locks of some mounts are not seen by other machines.
        if not marker.exists():
            raise OSError(
                f"{staging} was removed while the job wrote there, probably by another run with "
                "the same --output. Give each run its own."
            )
    marker.remove()


def remove_abandoned(staging: Location, last_file: str, superseded: bool) -> None:
    """Remove the folders beside ``staging`` that other runs made for the same output.

    One that holds ``last_file`` has finished results, and stays. ``superseded`` says that this run
    has finished, so that folders go even if no lock can tell whether they are in use.
    """
    alike = re.escape(staging.name.rpartition("-")[0]) + "-[0-9a-f]{12}"
    with suppress(OSError):
        for name in staging.parent.names():
            if re.fullmatch(alike, name) and name != staging.name:
                folder = staging.parent / name
                with suppress(OSError):
                    if not _may_be_in_use(folder, superseded) and not (folder / last_file).exists():
                        folder.remove()


def _may_be_in_use(folder: Location, superseded: bool) -> bool:
    marker = folder / _RUNNING
    if isinstance(marker, LocalLocation) and marker.exists():
        try:
            with file_lock(marker.path, wait=False):
                return False
        except BlockingIOError:
            return True
        except OSError:
            pass
    return not superseded
