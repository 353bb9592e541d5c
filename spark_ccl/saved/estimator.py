"""An unfitted ``KMeans`` as plain data, and how it is saved and loaded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_ccl.saved.centers import CenterTables, describe_centers, read_centers
from spark_ccl.saved.folders import Contents, Folder
from spark_ccl.saved.metadata import decoding, encode_metadata, is_ours, read_metadata

_PREPARING = ("inputCols", "categoricalCols", "logCols", "standardize", "missing")


@dataclass(frozen=True, eq=False)
class SavedEstimator:
    uid: str
    params: Mapping[str, Any]
    defaults: Mapping[str, Any]
    initial_centers: np.ndarray | None = None
    """Kept out of ``params`` because it can be far too large for a line of JSON."""


def encode_estimator(saved: SavedEstimator) -> Contents:
    centers = saved.initial_centers
    fields = {
        "uid": saved.uid,
        "paramMap": dict(saved.params),
        "defaultParamMap": dict(saved.defaults),
        "centers": None if centers is None else describe_centers(centers),
    }
    tables = () if centers is None else CenterTables(centers)
    # A release that lacks these params would pass over them, and fit other points in silence.
    prepares = any(saved.params.get(name) not in (None, False, [], "error") for name in _PREPARING)
    return Contents(encode_metadata("KMeans", fields, 3 if prepares else 1), tables)


def decode_estimator(folder: Folder) -> SavedEstimator:
    metadata = read_metadata(folder, "KMeans")
    with decoding(folder, "its metadata"):
        uid = str(metadata["uid"])
        description = metadata["centers"] if is_ours(metadata) else None
    centers = None if description is None else read_centers(folder, description)
    return SavedEstimator(uid, metadata["paramMap"], metadata["defaultParamMap"], centers)
