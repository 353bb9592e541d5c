"""A fit's snapshot after each round, saved so that the same command can resume it."""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError
from spark_ccl.fitting.results import Round
from spark_ccl.settings import OPTIONS, Settings
from spark_ccl.shard.info import Fingerprint
from spark_ccl.storage.atomic import AtomicFile, LocalFile
from spark_ccl.storage.location import CorruptFile, is_uri, local_path

FORMAT_VERSION = 1
_FILE = "checkpoint.npz"
_GIVEN = "given "


@dataclass(eq=False)
class Snapshot:
    seeds: np.ndarray
    centers: np.ndarray
    history: list[Round] = field(default_factory=list)
    converged: bool = False

    def of_phase(self, phase: str) -> list[Round]:
        return [each for each in self.history if each.phase == phase]


class Checkpoint:
    """Saves and loads a fit's snapshot. It does nothing if the settings name no folder."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self._settings = settings
        self._option = settings.spell("checkpoint")
        self._file: AtomicFile | None = None
        self.widened: Callable[[np.ndarray], np.ndarray] = np.asarray
        """Gives back the columns that a fit leaves out, since the file holds whole centers."""
        if not settings.checkpoint:
            return
        with self._writing():
            self._file = self._file_in(settings.checkpoint, engine)
            self._file.prepare()
        info, given = engine.info, settings.initial_centers
        fingerprint = engine.run(Fingerprint(), "fingerprint").value
        self._data = {"rows": info.rows, "dimensions": info.dimensions, "hash": fingerprint}
        self._used = settings.as_dict()
        del self._used["checkpoint"]
        if given is not None:
            self._used["init"] = _GIVEN + hashlib.sha256(given.tobytes()).hexdigest()[:16]

    def load(self) -> Snapshot | None:
        try:
            data = self._file.read() if self._file else None
        except CorruptFile:
            raise self._refusal("is damaged (it does not match its checksum)") from None
        if data is None:
            return None
        try:
            return self._decoded(data)
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
            raise self._refusal(f"is damaged ({type(error).__name__})") from error

    def save(self, snapshot: Snapshot) -> None:
        if self._file is None:
            return
        about = {
            "format_version": FORMAT_VERSION,
            "data": self._data,
            "settings": self._used,
            "history": [each.as_dict() for each in snapshot.history],
            "converged": snapshot.converged,
        }
        arrays: dict[str, Any] = {"centers": self.widened(snapshot.centers)}
        arrays["about"] = np.frombuffer(json.dumps(about).encode(), np.uint8)
        if self._settings.ccl == "static":
            arrays["seeds"] = self.widened(snapshot.seeds)
        # In memory, because writing an archive seeks back to each header.
        archive = io.BytesIO()
        np.savez(archive, **arrays)
        with self._writing():
            self._file.write(archive.getvalue())

    def _file_in(self, folder: str, engine: Engine) -> AtomicFile:
        """The file in this folder: through Spark for a URI, and on the driver for a plain path."""
        if is_uri(folder) and (file := engine.file(f"{folder.rstrip('/')}/{_FILE}")):
            return file
        local = local_path(folder)
        if local is None:
            raise InputError(
                f"Without Spark, {self._option} must be a folder on this machine, not the URI "
                f"{folder!r}. Use a mounted path, or fit on Spark."
            )
        return LocalFile(Path(local, _FILE).expanduser())

    def _decoded(self, data: bytes) -> Snapshot:
        with np.load(io.BytesIO(data), allow_pickle=False) as saved:
            about = json.loads(saved["about"].tobytes())
            self._check(about)
            centers = saved["centers"]
            seeds = saved.get("seeds", centers)
        if centers.shape[1:] != (self._data["dimensions"],) or seeds.shape != centers.shape:
            raise ValueError("its centers have the wrong shape")
        history = [Round(**each) for each in about["history"]]
        snapshot = Snapshot(seeds, centers, history, bool(about["converged"]))
        # The seeds are the saved ones, so the next save must still say where they came from.
        self._used["init"] = about["settings"]["init"]
        more_rounds = self._used["max_iter"] > about["settings"]["max_iter"]
        if more_rounds and not snapshot.converged and snapshot.of_phase("refine"):
            # Rounds go on from the refined centers, with lists of those. Refining then starts anew.
            return Snapshot(centers, centers, snapshot.of_phase("rounds"))
        return snapshot

    def _check(self, about: dict[str, Any]) -> None:
        if about["format_version"] > FORMAT_VERSION:
            raise self._refusal(
                f"has format version {about['format_version']}, and this spark-ccl reads up to "
                f"{FORMAT_VERSION}. Upgrade spark-ccl to resume it"
            )
        # A setting that is absent did not exist yet, and its default is what was done then.
        saved = {**{name: OPTIONS[name].default for name in self._used}, **about["settings"]}
        for name, then in saved.items():
            now = self._used[name]
            # If k was chosen, the seeds are that choice's centers. They follow from the data, but
            # their last digits, and so their hash, can differ between runs.
            if not (_can_resume(name, then, now) or (name == "init" and self._settings.chosen)):
                then, now = ("unset" if value is None else value for value in (then, now))
                raise self._refusal(
                    f"was saved with {self._settings.spell(name)} {then}, not {now}"
                )
        if about["data"] != self._data:
            raise self._refusal(f"was saved for other data ({about['data']['rows']:,} rows)")

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint {self._file} {cause}. "
            f"To start afresh, delete it or give another {self._option}."
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or str(error).partition(": ")[2].rstrip(".") or error
            raise InputError(
                f"Cannot write to {self._settings.checkpoint}: {cause}. "
                f"Give another {self._option}."
            ) from None


def _can_resume(name: str, then: Any, now: Any) -> bool:
    """Whether a fit whose setting is ``now`` may resume a checkpoint saved when it was ``then``."""
    if name == "max_iter":
        return now >= then
    if name == "init" and None in (then, now):
        return not str(then or now).startswith(_GIVEN)
    return now == then
