"""A fitted model as plain data, and how it is saved and loaded."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.saved.centers import CenterTables, describe_centers, read_centers
from spark_ccl.saved.folders import Contents, Folder, LocalFolder
from spark_ccl.saved.memory import Memory
from spark_ccl.saved.metadata import decoding, encode_metadata, is_ours, read_metadata
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import OPTIONS


@dataclass(frozen=True, eq=False)
class SavedModel:
    centers: np.ndarray
    """Shape (k, d), float64, in prepared units: those that ``preparation.apply`` gives."""
    distance: str
    preparation: Preparation | None = None
    uid: str = field(default_factory=lambda: f"KMeans_{uuid.uuid4().hex[-12:]}")
    params: Mapping[str, Any] = field(default_factory=dict)
    """The params of ``KMeansModel`` that were set, by name."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """The defaults of the other params at the time of the fit."""
    prices: np.ndarray | None = None
    """Shape (k,), for a balanced fit only. A row goes to the center whose squared distance plus
    price is least.
    """
    memory: Memory | None = None
    """What an update needs to know of earlier rows. It is None if MLlib saved the model, or a
    release that had no updates.
    """


def write_model(saved: SavedModel, folder: Path, overwrite: bool = False) -> None:
    """Save to a local folder that is new or empty, or with ``overwrite`` holds only a model."""
    folder = Path(folder)
    names = {each.name for each in folder.iterdir()} if folder.is_dir() else set()
    is_model = {name for name in names if not name.startswith(".")} == {"data", "metadata"}
    if is_model and not overwrite:
        raise InputError(f"{folder} already exists. Choose another folder, or pass overwrite=True.")
    LocalFolder(folder).write(encode_model(saved), overwrite=is_model)


def encode_model(saved: SavedModel) -> Contents:
    fields = {
        "uid": saved.uid,
        "paramMap": dict(saved.params),
        "defaultParamMap": dict(saved.defaults),
        "distance": saved.distance,
        "centers": describe_centers(saved.centers),
        "preparation": saved.preparation and saved.preparation.encoded(),
    }
    if saved.prices is not None:
        fields["prices"] = saved.prices.tolist()
    if saved.memory is not None:
        # Labelling does not need the memory, so it takes no new format version, and older releases
        # ignore it.
        fields["memory"] = saved.memory.encoded()
    metadata = encode_metadata("KMeansModel", fields, _oldest_version(saved))
    return Contents(metadata, CenterTables(saved.centers))


def _oldest_version(saved: SavedModel) -> int:
    """The oldest format version whose readers label rows rightly by this model."""
    if saved.preparation and (saved.preparation.logs or saved.preparation.categories):
        return 3
    return 1 if saved.prices is None else 2


def decode_model(folder: Folder) -> SavedModel:
    metadata = read_metadata(folder, "KMeansModel")
    params, defaults = metadata["paramMap"], metadata["defaultParamMap"]
    description = prepared = None
    with decoding(folder, "its metadata"):
        uid = str(metadata["uid"])
        if is_ours(metadata):
            distance, description = metadata["distance"], dict(metadata["centers"])
            prepared = metadata["preparation"]
        else:
            distance = {**defaults, **params}.get("distanceMeasure", "euclidean")
        if distance not in OPTIONS["distance"].choices:
            raise ValueError(f"there is no distance {distance!r}")
    centers = read_centers(folder, description)
    with decoding(folder, "its preparation"):
        preparation = None if prepared is None else Preparation.decoded(prepared, centers.shape[1])
    with decoding(folder, "its prices"):
        priced = metadata.get("formatVersion") == 2 or "prices" in metadata
        prices = _decode_prices(metadata["prices"], len(centers)) if priced else None
    with decoding(folder, "its clusters' weights"):
        memory = Memory.decoded(metadata["memory"], len(centers)) if "memory" in metadata else None
    return SavedModel(centers, distance, preparation, uid, params, defaults, prices, memory)


def _decode_prices(values: list[float], k: int) -> np.ndarray:
    prices = np.array(values, dtype=np.float64)
    if prices.shape != (k,) or not (np.isfinite(prices) & (prices >= 0)).all():
        raise ValueError(f"they must be {k} numbers of at least 0")
    return prices
