"""Listing the files that a path or a glob means. Paths use "/" on every operating system."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from spark_ccl.errors import InputError
from spark_ccl.inputs.files.content import OnDisk, Part, counting_order, no_such_input
from spark_ccl.inputs.files.table_logs import LocalFolders, current_files

_DESCRIPTIONS = re.compile(r"(?i)(readme|licen[cs]e)(\.\w+)?|.*\.md|thumbs\.db")
_HUGGING_FACE = re.compile(r"state\.json|dataset_(info|infos|dict)\.json|cache-\w+\.arrow")
_MAPPED_COPY = re.compile(r"cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow")
"""What Hugging Face's ``map`` and ``filter`` leave beside the data."""


@dataclass(frozen=True)
class Files:
    """The input's files, in the order in which they are read."""

    source: str
    paths: list[str]
    head: Callable[[str], bytes]
    """A file's first ``HEAD_BYTES``, decompressed."""
    root: str
    """The folder whose path the files' paths start with."""
    whole_folder: bool
    """Whether the user named that folder, and not a file or a glob."""

    @classmethod
    def of(
        cls, source: str, paths: Iterable[str], head: Callable[[str], bytes], root: str
    ) -> Files:
        """``root`` is the full path that ``source`` stands for, which may be a glob or a file."""
        found = sorted(paths, key=counting_order)
        data = [path for path in found if not _DESCRIPTIONS.fullmatch(_name(path))]
        data = found if len(found) == 1 else _without_hugging_face_extras(data)
        if not data:
            raise InputError(
                f"The input is empty: {source} holds no data. Files whose names start with _ or . "
                "are skipped."
            )
        folder = root.rstrip("/") + "/"
        common = os.path.commonprefix([folder, *data])  # noqa: RUF071  (it is cut at a slash)
        return cls(source, data, head, common[: common.rfind("/") + 1], common == folder)


def _without_hugging_face_extras(paths: list[str]) -> list[str]:
    names = list(map(_name, paths))
    own = [name for name in names if not _HUGGING_FACE.fullmatch(name)]
    if not any(name.endswith((".arrow", ".parquet")) for name in own):
        return paths
    saved = any(re.fullmatch(r"data-\d+-of-\d+\.arrow|dataset_info\.json", name) for name in names)
    extra = _HUGGING_FACE if saved else re.compile(f"dataset_info.*|{_MAPPED_COPY.pattern}")
    return [path for path in paths if not extra.fullmatch(_name(path))]


def local_files(source: str, path: str) -> Files:
    """The files at a local path, by Spark's rules."""
    path = _with_slashes(path)
    if os.path.exists(path):
        roots = [path]
    else:
        matches = {each for one in _expand_braces(path) for each in glob.glob(one, recursive=True)}
        if not (
            roots := [
                each for each in map(_with_slashes, matches) if not _matched_hidden_name(each, path)
            ]
        ):
            raise no_such_input(source)
    found = sorted({file for root in roots for file in _files_under(root)})
    # A table's log may lie above the current folder, or above where a link leads.
    folders = {folder: _real(folder) for folder in set(map(os.path.dirname, found))}
    real = {file: f"{folders[os.path.dirname(file)]}/{_name(file)}" for file in found}
    root = real.get(path) or _real(path)
    current = set(current_files(source, root, list(real.values()), LocalFolders()))
    paths = [file for file in found if real[file] in current and os.path.getsize(file)]
    return Files.of(source, paths, lambda file: OnDisk(Part(file)).head(), path)


def _with_slashes(path: str) -> str:
    return path.replace(os.sep, "/")


def _real(path: str) -> str:
    return _with_slashes(os.path.realpath(path)).rstrip("/")


def _expand_braces(pattern: str) -> list[str]:
    """One glob for each choice in {a,b}. Hadoop's globs have such braces, and Python's do not."""
    if not (found := re.search(r"\{([^{}]*)\}", pattern)):
        return [pattern]
    whole = [pattern[: found.start()] + one + pattern[found.end() :] for one in found[1].split(",")]
    return [each for one in whole for each in _expand_braces(one)]


def _files_under(path: str) -> Iterator[str]:
    if not os.path.isdir(path):
        yield path
        return
    for name in os.listdir(path):
        if not _hidden(name):
            yield from _files_under(f"{path.rstrip('/')}/{name}")


def _hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _matched_hidden_name(match: str, pattern: str) -> bool:
    """Whether a wildcard stood for a hidden name, as ``*/*`` does for a file in ``_temporary``."""
    return any(_hidden(name) and name not in pattern.split("/") for name in match.split("/"))


def _name(path: str) -> str:
    return path.rpartition("/")[2]
