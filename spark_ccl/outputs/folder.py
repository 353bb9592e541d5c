"""The output folder. It is finished once it holds summary.json, which always arrives last.

| where | results are written | and then |
|---|---|---|
| Usually | to a hidden folder beside it | that is renamed |
| A mount point, or no right to write beside it | to a hidden folder inside it | they are moved up |
| A mount that cannot rename, with no results to replace | in place | |

Finished results are never deleted because they could not be moved.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.names import listed
from spark_ccl.outputs.abandoned import marked_as_running, remove_abandoned
from spark_ccl.storage.location import LocalLocation, Location, beside, swap_in
from spark_ccl.storage.mounts import is_mount_point, renames_folders

_SUMMARY = "summary.json"
_RESULT_NAMES = {"assignments", "centers.csv", "examples.csv", "model", "report.html", _SUMMARY}
_RESULT_NAMES |= {"matches", "decisions"}
_UNFINISHED = "_UNFINISHED"
"""A marker file that stands in the output folder while results are put there. If the job is killed
before summary.json arrives, it tells the next run that the files are this program's.
"""
_IGNORED_NAMES = {
    ".DS_Store",
    "Thumbs.db",
    "lost+found",
    *(f".{name}.crc" for name in _RESULT_NAMES),
}
"""Files that an operating system or Hadoop leaves in a folder. They never block an overwrite."""
_STAGING = re.compile(r"\.results\.partial-[0-9a-f]+")


@contextmanager
def staged(output: Location, overwrite: bool, keeps_models: bool = False) -> Iterator[Location]:
    """Yield a folder to write results in. If the block succeeds, they are moved to ``output``.

    With ``keeps_models``, an output that holds a model is refused even under ``overwrite``.
    """
    _check_replaceable(output, overwrite, keeps_models)
    new_folders, folder = [], output
    while folder.name and not folder.exists():
        new_folders.append(folder)
        folder = folder.parent
    staging = None
    try:
        try:
            staging = _staging_for(output)
        except OSError as error:
            raise InputError(
                f"--output {output} cannot be created: {error.strerror or error}. Choose another."
            ) from None
        if staging is output:
            yield staging
        else:
            remove_abandoned(staging, _SUMMARY, superseded=False)
            with marked_as_running(staging):
                yield staging
    except BaseException:
        # A failure to tidy up must not hide the failure that caused it.
        with suppress(Exception):
            if staging is output:
                _clear(output)
            elif staging is not None:
                staging.remove()
            for folder in new_folders:
                if folder.exists() and not folder.names():
                    folder.remove()
        raise
    if staging is output:
        (output / _UNFINISHED).remove()
        return
    try:
        _check_replaceable(output, overwrite, keeps_models)
        _publish(staging, output)
    except (InputError, OSError) as error:
        raise OSError(
            f"The job finished, but its results could not be moved to {output}: "
            f"{str(error).rstrip('.')}. Whatever did not arrive is in {staging}."
        ) from None
    remove_abandoned(staging, _SUMMARY, superseded=True)


def check_apart(output: str, checkpoint: str | None) -> None:
    if checkpoint and Path(checkpoint).resolve().is_relative_to(Path(output).resolve()):
        raise InputError(
            "--checkpoint lies inside --output, which is replaced as a whole. Put it elsewhere."
        )


def _staging_for(output: Location) -> Location:
    """Create the folder that results are written to, as in the table at the top of this module."""
    local = isinstance(output, LocalLocation)
    inside, staging = beside(output / "results", "partial"), beside(output, "partial")
    if isinstance(output, LocalLocation) and is_mount_point(output.path):
        staging = inside
    try:
        staging.make_folder()
    except OSError:
        if staging is inside or not output.is_folder():
            raise
        staging = inside
        staging.make_folder()
    if not local or renames_folders(Path(str(staging))):
        return staging
    if output.exists() and _RESULT_NAMES & {*output.names()}:
        return staging
    (output / _UNFINISHED).write(b"")
    staging.remove()
    return output


def _publish(staging: Location, output: Location) -> None:
    if str(staging.parent) != str(output):
        try:
            return swap_in(staging, output)
        except OSError:
            # The output may be a mount point that ``is_mount_point`` did not detect. It cannot be
            # renamed, so the results are moved into it one by one.
            if not isinstance(output, LocalLocation) or not (staging / _SUMMARY).exists():
                raise
    (output / _UNFINISHED).write(b"")
    _clear(output, but=_UNFINISHED)
    for name in sorted(staging.names(), key=lambda name: name == _SUMMARY):
        (staging / name).rename(output / name)
    (output / _UNFINISHED).remove()
    staging.remove()


def _clear(output: Location, but: str = "") -> None:
    """Remove this job's files. summary.json goes first, so that the rest never looks finished."""
    for name in (_SUMMARY, *sorted(_RESULT_NAMES), _UNFINISHED):
        if name != but:
            (output / name).remove()


def _check_replaceable(output: Location, overwrite: bool, keeps_models: bool) -> None:
    if not output.exists():
        return
    if not output.is_folder():
        raise InputError(f"--output {output} is a file. Give the path of a folder to create.")
    if str(output) == os.getcwd() and not is_mount_point(Path.cwd()):
        raise InputError("--output is the current folder. Name a new one, such as --output out.")
    found = {name for name in output.names() if not _STAGING.fullmatch(name)} - _IGNORED_NAMES
    names = found - {_UNFINISHED, f".{_UNFINISHED}.crc"}
    if foreign := sorted(names - _RESULT_NAMES if found & {_SUMMARY, _UNFINISHED} else names):
        raise InputError(
            f"--output {output} already exists and holds files that this job did not write: "
            f"{listed(foreign, 3)}. Not even --overwrite removes those. Choose another folder."
        )
    if keeps_models and "model" in names:
        raise InputError(f"--output {output} holds a model, which would be lost. Choose another.")
    if names and not overwrite:
        raise InputError(f"--output {output} already exists. Pass --overwrite to replace it.")
