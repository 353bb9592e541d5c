"""A fit's standing after each round, saved so that the same command can resume it."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError
from spark_ccl.fitting.results import Round
from spark_ccl.settings import Settings
from spark_ccl.shard.census import Fingerprint

FORMAT_VERSION = 1
_FILE = "checkpoint.npz"


@dataclass(eq=False)
class Standing:
    seeds: np.ndarray
    centers: np.ndarray
    history: list[Round] = field(default_factory=list)
    converged: bool = False

    def of_phase(self, phase: str) -> list[Round]:
        return [each for each in self.history if each.phase == phase]


class Checkpoint:
    """Does nothing where the settings name no folder."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self._settings = settings
        self._option = settings.spell("checkpoint")
        self._path = Path(settings.checkpoint, _FILE).expanduser() if settings.checkpoint else None
        if self._path is None:
            return
        if "://" in str(settings.checkpoint) or str(settings.checkpoint).startswith("dbfs:"):
            raise InputError(
                f"{self._option} must be a folder that the driver can open, not the URI "
                f"{settings.checkpoint!r}. Use a mounted path, such as one under /Volumes."
            )
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._path.parent).close()
        except OSError as error:
            raise self._unwritable(error) from None
        census, given = engine.census, settings.initial_centers
        fingerprint = engine.run(Fingerprint(), "fingerprint").value
        self._data = {"rows": census.rows, "dimensions": census.dimensions, "hash": fingerprint}
        self._used = settings.as_dict()
        del self._used["checkpoint"]
        if given is not None:
            self._used["init"] = "given " + hashlib.sha256(given.tobytes()).hexdigest()[:16]

    def load(self) -> Standing | None:
        if self._path is None or not self._path.exists():
            return None
        try:
            with open(self._path, "rb") as file, np.load(file, allow_pickle=False) as saved:
                about = json.loads(saved["about"].tobytes())
                self._check(about)
                history = [Round(**each) for each in about["history"]]
                centers = saved["centers"]
                seeds = saved.get("seeds", centers)
            if centers.shape[1:] != (self._data["dimensions"],) or seeds.shape != centers.shape:
                raise ValueError("its centers have the wrong shape")
            return Standing(seeds, centers, history, bool(about["converged"]))
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
            raise self._refusal(f"is damaged ({type(error).__name__})") from error

    def save(self, standing: Standing) -> None:
        if self._path is None:
            return
        about = {
            "format_version": FORMAT_VERSION,
            "data": self._data,
            "settings": self._used,
            "history": [each.as_dict() for each in standing.history],
            "converged": standing.converged,
        }
        arrays: dict[str, Any] = {"centers": standing.centers}
        arrays["about"] = np.frombuffer(json.dumps(about).encode(), np.uint8)
        if self._settings.ccl == "static":
            arrays["seeds"] = standing.seeds
        partial = self._path.with_suffix(".partial")
        try:
            with open(partial, "wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self._path)
        except OSError as error:
            raise self._unwritable(error) from None

    def _check(self, about: dict[str, Any]) -> None:
        if about["format_version"] > FORMAT_VERSION:
            raise self._refusal(
                f"has format version {about['format_version']}, and this spark-ccl reads up to "
                f"{FORMAT_VERSION}. Upgrade spark-ccl to resume it"
            )
        for name, value in about["settings"].items():
            if self._used[name] != value:
                spelled = self._settings.spell(name)
                raise self._refusal(f"was saved with {spelled} {value}, not {self._used[name]}")
        if about["data"] != self._data:
            raise self._refusal(f"was saved for other data ({about['data']['rows']:,} rows)")

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} {cause}. "
            f"To start afresh, delete it or give another {self._option}."
        )

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot write to {self._settings.checkpoint}: {error.strerror}. "
            f"Give another {self._option}."
        )
