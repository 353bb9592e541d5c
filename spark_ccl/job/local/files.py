"""Finding the local files that a path means, by Spark's rules."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from spark_ccl.job.reading.formats import delta_unnamed, no_files, no_such_input


def local_path(text: str) -> str | None:
    """None for a URI of another file system."""
    if text.startswith("file:"):
        path = re.sub("^file:(//)?", "", text)
        return path if os.path.exists(path) else unquote(path)
    return None if re.match(r"[A-Za-z][\w+.-]+:/", text) else text


def list_files(source: str) -> list[str]:
    path = local_path(source) or source
    if os.path.isdir(os.path.join(path, "_delta_log")):
        raise delta_unnamed(source)
    if os.path.exists(path):
        roots = [path]
    elif not (roots := [each for each in glob.glob(path) if not _hidden(Path(each).name)]):
        raise no_such_input(source)
    files = sorted(file for root in roots for file in _below(root) if os.path.getsize(file))
    if not files:
        raise no_files(source)
    return files


def _below(path: str) -> Iterator[str]:
    if not os.path.isdir(path):
        yield path
        return
    for name in os.listdir(path):
        if not _hidden(name):
            yield from _below(os.path.join(path, name))


def _hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)
