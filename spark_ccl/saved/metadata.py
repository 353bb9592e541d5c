"""The line of JSON that says what a saved folder holds, and in which format version."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.saved.folders import Folder, damaged

FORMAT_VERSION = 3
"""The newest format version that can be read. Version 2 adds a balanced model's prices. Version 3
adds a model's logarithms and categories, and an estimator's params that prepare columns. Each is
saved in the oldest version that holds it.
"""

_MLLIB_PACKAGE = "org.apache.spark.ml.clustering."


def encode_metadata(kind: str, fields: Mapping[str, object], version: int = 1) -> str:
    """The line of JSON for a ``kind``, "KMeans" or "KMeansModel".

    When a Pipeline loads its stages, it imports the class named in the "class" entry.
    """
    head = {"class": f"spark_ccl.{kind}", "kind": kind, "formatVersion": version}
    return json.dumps({**head, **fields}, separators=(",", ":"))


def read_metadata(folder: Folder, kind: str) -> dict[str, Any]:
    """The metadata of a ``kind`` that this package or MLlib saved."""
    text = b"".join(folder.read("metadata"))
    if not text:
        raise InputError(
            f"There is no saved {kind} at {folder}: its metadata is missing or empty. "
            "Give the folder that was passed to save, or the model folder in a job's output."
        )
    with decoding(folder, "its metadata"):
        metadata = json.loads(text)
        # Read first, because a later version may lay everything else out differently.
        version = metadata.get("formatVersion", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise InputError(
                f"{folder} was saved in format version {version}, and this spark-ccl reads up to "
                f"version {FORMAT_VERSION}. Upgrade spark-ccl."
            )
        name = metadata["class"]
        found = metadata["kind"] if is_ours(metadata) else name.removeprefix(_MLLIB_PACKAGE)
        if found != kind:
            raise InputError(f"{folder} holds a {name}, not a {kind}. Load it with that class.")
        for key in ("paramMap", "defaultParamMap"):
            metadata[key] = dict(metadata.get(key, {}))
    return metadata


def is_ours(metadata: Mapping[str, object]) -> bool:
    return "formatVersion" in metadata


@contextmanager
def decoding(folder: Folder, part: str) -> Iterator[None]:
    """Report whatever goes wrong in decoding ``part`` as damage to the folder."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except KeyError as error:
        raise damaged(folder, f"{part} has no entry {error}") from None
    except (ValueError, TypeError, IndexError, AttributeError, OSError, pa.ArrowException) as error:
        cause = str(error).partition("\n")[0].rstrip(". ")
        raise damaged(folder, f"{part} cannot be read ({cause})") from None
