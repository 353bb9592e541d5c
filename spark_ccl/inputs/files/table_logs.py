"""Folders in which a log, and not the listing, says which rows belong to the table.

A log that is only a list of files is followed: a file that it does not name is skipped, and one
that it names must be there. Any other log may also delete single rows, so its folder is refused.
"""

from __future__ import annotations

import glob
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from spark_ccl.errors import InputError
from spark_ccl.inputs.files.content import OnDisk, Part, extension
from spark_ccl.storage.location import LocalLocation, Location

SINK_LOG = "_spark_metadata"
# Delta comes first, since with UniForm it also writes the marks of Iceberg or Hudi.
_TABLES = {
    "_delta_log": ("a Delta table", "delta"),
    ".hoodie": ("a Hudi table", "hudi"),
    "snapshot/snapshot-[0-9]*": ("a Paimon table", "paimon"),
    "metadata/*.metadata.json*": ("an Iceberg table", "iceberg"),
    "_orc_acid_version": ("a transactional Hive table", None),
}
"""For each glob that marks a table: words for the table, and Spark's format for it."""
_TABLE_EXTENSIONS = ("parquet", "orc", "avro")
_TABLE_SIGNATURES = (b"PAR1", b"ORC", b"Obj\x01")
_SHARD_LIST, _SPLIT_LIST = "state.json", "dataset_dict.json"
"""Hugging Face's lists of a dataset's files, and of the folders of its splits."""


class Folders(Protocol):
    """What this module asks of a file system."""

    def holds(self, folder: str, patterns: list[str]) -> bool:
        """Whether any of the globs matches something in the folder."""

    def head(self, file: str) -> bytes:
        """A file's first bytes."""

    def committed(self, folder: str) -> set[str]:
        """The file names in a streaming sink's log. Unlike paths, names still match after the
        folder is moved, and they are unique.
        """

    def location(self, folder: str) -> Location | None:
        """The folder with its hidden files, or None if those are out of reach."""


def current_files(source: str, root: str, paths: list[str], folders: Folders) -> list[str]:
    """The ``paths`` under ``root`` that hold current rows of the table.

    If the user named a single file, it is read whatever a log says.
    """
    if paths == [root]:
        return paths
    stale = set(_undone_by_jobs(paths, folders))
    for folder in _possible_table_roots(root, paths):
        inside = [path for path in paths if path.startswith(f"{folder}/")]
        marks = [*_TABLES, SINK_LOG]
        if any(path.endswith(".arrow") for path in inside):
            marks += [_SHARD_LIST, _SPLIT_LIST]
        if not folders.holds(folder, marks):
            continue
        # Where the user picked only some of the folder's files, the others are not missed.
        whole = f"{folder}/".startswith(f"{root.rstrip('/')}/")
        for mark in (each for each in marks if folders.holds(folder, [each])):
            if mark in _TABLES:
                if not inside or _has_table_files(inside, folders):
                    raise _refusal(source, folder, root, *_TABLES[mark])
                continue
            with _log_explained(folder, mark):
                entries, listed = _entries(folder, mark, inside, whole, folders)
            if whole and (missing := listed - {*entries.values()}):
                raise InputError(
                    f"{folder} lacks {min(missing)}, which its {mark} lists, so rows are missing. "
                    f"Restore it, or to read just the files that are there, remove {mark}."
                )
            stale |= {path for path, entry in entries.items() if entry not in listed}
    return [path for path in paths if path not in stale]


def _has_table_files(paths: list[str], folders: Folders) -> bool:
    """Whether any file could hold a table's rows. Trino and Hive give theirs no extension."""
    examples = {extension(path).rstrip("0123456789"): path for path in paths}
    return any(each in examples for each in _TABLE_EXTENSIONS) or any(
        folders.head(path).startswith(_TABLE_SIGNATURES) for path in examples.values()
    )


def _entries(
    folder: str, log: str, paths: list[str], whole: bool, folders: Folders
) -> tuple[dict[str, str], set[str]]:
    """For each of the ``paths`` that a log decides about, the name that it would be listed by; and
    the names that the log does list.
    """
    steps = {path: path.removeprefix(f"{folder}/").split("/") for path in paths}
    if log == SINK_LOG:
        return {path: each[-1] for path, each in steps.items()}, folders.committed(folder)
    text = folders.head(f"{folder}/{log}")
    shards = {path: each for path, each in steps.items() if path.endswith(".arrow")}
    # Any program may call a file state.json.
    if log == _SHARD_LIST and b'"_data_files"' in text:
        own = {path: each[0] for path, each in shards.items() if len(each) == 1}
        return own, {file["filename"] for file in json.loads(text)["_data_files"]}
    if log == _SPLIT_LIST and whole:
        return {path: each[0] for path, each in shards.items()}, set(json.loads(text)["splits"])
    return {}, set()


def _undone_by_jobs(paths: list[str], folders: Folders) -> Iterator[str]:
    """The files that Databricks' commit markers rule out: a job's that did not finish, a failed
    task's, and those that a later job replaced.

    A file's name holds its job's id. Beside it, ``_started_<id>`` is written first, and
    ``_committed_<id>`` last, which lists the files that the job added and removed.
    """
    jobs: dict[str, dict[str, str]] = defaultdict(dict)
    for folder, _, name in (path.rpartition("/") for path in paths):
        if found := re.search(r"-tid-(\d+)-", name):
            jobs[folder][name] = found[1]
    for folder, job_of in jobs.items():
        if (location := folders.location(folder)) is None:
            continue
        marked, added, removed = set(), set(), set()
        for marker in location.names():
            marked.add(re.sub("^_(started|committed)_", "", marker))
            if re.fullmatch(r"_committed_\d+", marker):
                with _log_explained(folder, marker):
                    commit = json.loads((location / marker).read())
                    added.update(commit["added"])
                    removed.update(commit["removed"])
        for name, job in job_of.items():
            if name in removed or (job in marked and name not in added):
                yield f"{folder}/{name}"


@contextmanager
def _log_explained(folder: str, log: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{folder} has a list of its files, {log}, that cannot be read. Save the table again "
            "with the program that wrote it, or copy the files that belong to it to a new folder."
        ) from None


def _possible_table_roots(root: str, paths: list[str]) -> list[str]:
    """The folders above the files that could hold a table's log, outermost first.

    Checking a folder may cost a request to an object store. So a partition folder, such as
    ``day=1``, is included only if it is above the first file.
    """
    tops = set(_ancestors(paths[0] if paths else f"{root.rstrip('/')}/"))
    for folder in {path.rpartition("/")[0] for path in paths}:
        tops |= {each for each in _ancestors(f"{folder}/") if "=" not in each.rpartition("/")[2]}
    return sorted(tops)


def _ancestors(path: str) -> Iterator[str]:
    """The folders above a path, innermost first, up to the first hidden one.

    A table never keeps its data in a hidden folder, so no table above that can own the path.
    """
    while True:
        path, _, _ = path.rpartition("/")
        if not path or path.endswith((":", "/")):
            return
        yield path
        if re.fullmatch(r"[._][^=]*", path.rpartition("/")[2]) and not path.endswith("."):
            return


class LocalFolders:
    def holds(self, folder: str, patterns: list[str]) -> bool:
        return any(glob.glob(f"{glob.escape(folder)}/{pattern}") for pattern in patterns)

    def head(self, file: str) -> bytes:
        return OnDisk(Part(file)).head()

    def committed(self, folder: str) -> set[str]:
        return _files_in_log(folder, os.listdir(f"{folder}/{SINK_LOG}"))

    def location(self, folder: str) -> Location:
        return LocalLocation(Path(folder))


def _files_in_log(folder: str, logs: list[str]) -> set[str]:
    batches = {
        int(found[1]): name for name in logs if (found := re.fullmatch(r"(\d+)(\.compact)?", name))
    }
    # A .compact file repeats every entry of the earlier log files that is still valid.
    start = max((at for at, name in batches.items() if name.endswith(".compact")), default=0)
    names: set[str] = set()
    for at in range(start, max(batches, default=-1) + 1):
        with _log_explained(folder, f"{SINK_LOG}/{batches.get(at, at)}"):
            version, *entries = Path(folder, SINK_LOG, batches[at]).read_text("utf-8").splitlines()
            if version != "v1":
                raise ValueError(version)
            for entry in map(json.loads, filter(None, entries)):
                change = names.add if entry.get("action", "add") == "add" else names.discard
                change(entry["path"].rpartition("/")[2])
    return names


def _refusal(source: str, folder: str, root: str, what: str, format: str | None) -> InputError:
    whole = folder == root.rstrip("/")
    subject = f"{source} is {what}" if whole else f"{source} has files of {what} at {folder}"
    path = "" if whole else f"--input {folder} "
    by_log = f"Pass {path}--format {format} to read it by its log, on a Spark that has that package"
    way = f"{by_log}; or name" if format else "Name"
    return InputError(
        f"{subject}, whose files include deleted rows. {way} it, or a view of it, with --table."
    )
