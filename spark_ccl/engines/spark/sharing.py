"""Getting one value to every task, on either kind of session."""

from __future__ import annotations

import hashlib
import os
import pickle
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from spark_ccl.engines.spark.files import Executor
from spark_ccl.engines.spark.store import FileStore

T = TypeVar("T")

PIECE_BYTES = 1 << 25
"""Spark Connect refuses a message of more than 128 MB, and copies a smaller one many times."""
_REQUEST_BYTES = 120 << 20
_CLOSURE_BYTES = 1 << 19
"""Past 1 MiB PySpark would broadcast the closure itself, and leave that broadcast behind."""
_MOST_HELD = 4
_held: dict[str, Any] = {}
"""The shared values that this worker used last."""


def is_connect(session: object) -> bool:
    """Whether this is a Spark Connect session, or a platform's subclass of one."""
    return any(cls.__module__.startswith("pyspark.sql.connect.") for cls in type(session).__mro__)


def context_of(session: SparkSession) -> Any:
    """The SparkContext, or None on Spark Connect."""
    return None if is_connect(session) else session.sparkContext


def setting(session: SparkSession, name: str, default: str = "") -> str:
    try:
        return session.conf.get(name, None) or default
    except Exception:  # Serverless platforms hide most settings.
        return default


def encrypts(session: SparkSession) -> bool:
    """Whether Spark encrypts what it writes to local disk, so that we may write nothing there."""
    return setting(session, "spark.io.encryption.enabled").lower() == "true"


class Sent:
    """Bytes that travel in the closure, in a broadcast, or as an artifact of Spark Connect."""

    def __init__(self, body: bytes = b"", broadcast: Any = None, artifact: str = "") -> None:
        self._body, self._broadcast, self._artifact = body, broadcast, artifact

    @property
    def body(self) -> bytes:
        if self._artifact:
            from pyspark import SparkFiles  # A Connect client need not have it.

            return Path(SparkFiles.get(self._artifact)).read_bytes()
        return self._body if self._broadcast is None else self._broadcast.value

    def release(self) -> None:
        """An artifact stays until the session ends, since Spark cannot remove one."""
        if self._broadcast is not None:
            self._broadcast.destroy()


@contextmanager
def sending(session: SparkSession, body: bytes, tasks: int = 1) -> Iterator[Sent]:
    """For the tasks of one job. A closure reaches each task, and a broadcast each executor."""
    most = _REQUEST_BYTES if is_connect(session) else _CLOSURE_BYTES // max(tasks // 2, 1)
    sent = Sent(body) if len(body) <= most else _sent(session, body)
    try:
        yield sent
    finally:
        with suppress(Exception):  # The session may be what failed.
            sent.release()


class Shared(Generic[T]):
    """A value for the tasks of a lazy DataFrame, which may run at any time in the session.

    A worker keeps it between tasks. An executor's workers map one copy of a large value, and of
    whatever is prepared from it.
    """

    def __init__(self, sent: Sent, on_disk: bool) -> None:
        self._sent, self._on_disk, self._name = sent, on_disk, secrets.token_hex(8)

    @property
    def value(self) -> T:
        if self._name not in _held:
            for old in list(_held)[: 1 - _MOST_HELD]:
                del _held[old]
            store = self._store()
            _held[self._name] = store.once("value", self._load) if store else self._load()
        return _held[self._name]

    def _load(self) -> T:
        return pickle.loads(self._sent.body)

    def _store(self) -> FileStore | None:
        # Without folders of Spark's own, nothing would ever remove the files.
        if self._on_disk and "SPARK_LOCAL_DIRS" in os.environ:
            with suppress(OSError):
                return FileStore(Executor.here().model_folder(self._name))
        return None


def share(session: SparkSession, value: T) -> Shared[T]:
    body = cloudpickle.dumps(value)
    return Shared(_sent(session, body), len(body) > _CLOSURE_BYTES and not encrypts(session))


def _sent(session: SparkSession, body: bytes) -> Sent:
    if context := context_of(session):
        return Sent(broadcast=context.broadcast(body))
    if len(body) <= PIECE_BYTES:
        return Sent(body)
    # Named by its content, so that the session keeps one copy of a model that is used many times.
    name = f"spark_ccl-{hashlib.sha256(body).hexdigest()[:32]}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(body)
        try:
            session.addArtifacts(str(Path(folder, name)), file=True)
        except Exception:  # A platform may refuse files, and still take this much in a request.
            if len(body) > _REQUEST_BYTES:
                raise
            return Sent(body)
    return Sent(artifact=name)
