"""Real faults, set off at a chosen point of a fit, in processes that the tests started."""

import os
import resource
import signal
import socket
import stat
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spark_ccl.shard.cache import CenterCache
from spark_ccl.shard.operation import Operation
from spark_ccl.shard.operations.sampling import Masses
from spark_ccl.shard.search.exact import NearestCenters


class Meddled:
    """An engine that passes each operation through `meddle(operation, description)` first."""

    def __init__(self, engine, meddle):
        self._engine, self._meddle = engine, meddle

    def __getattr__(self, name):
        return getattr(self._engine, name)

    def run(self, operation, description=""):
        return self._engine.run(self._meddle(operation, description) or operation, description)


def first_time(marker):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def kill_own_executor(marker):
    """From a Python worker, once: kill the executor that it descends from."""
    if not first_time(marker):
        return
    pid = os.getpid()
    while b"CoarseGrainedExecutorBackend" not in Path(f"/proc/{pid}/cmdline").read_bytes():
        pid = int(Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[1])
        assert pid > 1, "this worker has no executor process of its own"
    os.kill(pid, signal.SIGKILL)
    os._exit(1)


@dataclass
class Fault(Operation):
    """An operation that goes wrong once. The marker is made when it has."""

    operation: Operation
    marker: Path

    @property
    def reply_bytes(self):
        return self.operation.reply_bytes


class KillsExecutor(Fault):
    def __call__(self, shard):
        reply = self.operation(shard)
        kill_own_executor(self.marker)
        return reply


class DiesHalfway(Fault):
    """The worker dies after the lists were updated and before they are stamped, leaving rubbish."""

    def __call__(self, shard):
        def die(frame, event, argument):
            if event == "call" and frame.f_code.co_name == "_finish":
                frame.f_locals["work"].state["lower"][::2] = 1e30
                frame.f_locals["work"].state["labels"][::3] = 0
                os.kill(os.getpid(), signal.SIGKILL)

        if first_time(self.marker):
            sys.setprofile(die)
        return self.operation(shard)


@dataclass
class FindsDiskFull(Operation):
    operation: Operation

    def __call__(self, shard):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
        try:
            return self.operation(shard)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


@dataclass
class SetsSocketTimeout(Operation):
    operation: Operation
    seconds: float | None

    def __call__(self, shard):
        socket.setdefaulttimeout(self.seconds)
        return self.operation(shard)


@dataclass
class Scales(Operation):
    """As large an operation and reply as is wanted: the values times the number of rows."""

    values: np.ndarray

    def __call__(self, shard):
        return Masses(self.values * len(shard.points))


@dataclass
class Logged:
    """A large value, which leaves a file for each time that something is prepared from it."""

    log: Path
    values: np.ndarray = field(default_factory=lambda: np.random.default_rng(0).random(100_000))
    prepared: CenterCache = field(default_factory=CenterCache)

    def doubled(self):
        def make():
            (self.log / f"{os.getpid()}-{os.urandom(4).hex()}").touch()
            return 2 * self.values

        return self.prepared.once("doubled", make)


class Doubles(Logged, Operation):
    reply_bytes = 800_000

    def __call__(self, shard):
        return Masses(self.doubled() * len(shard.points))


class DiesAfterHandingIn(Fault):
    """The first task to leave its report with its team is then killed."""

    def __call__(self, shard):
        def die(frame, event, returned):
            handed_in = event == "return" and frame.f_code.co_name == "hand_in"
            if handed_in:
                sys.setprofile(None)
            if handed_in and first_time(self.marker):
                os.kill(os.getpid(), signal.SIGKILL)

        sys.setprofile(die)
        return self.operation(shard)


@dataclass
class CountsClusters(Operation):
    """How many of the centers are nearest to any of a shard's points."""

    centers: np.ndarray

    def __call__(self, shard):
        return Masses(len(np.unique(NearestCenters(self.centers)(shard.points)[0])))


class NamesDaemon(Operation):
    def __call__(self, shard):
        return Masses([os.getppid()])


@contextmanager
def setting(spark, name, value):
    spark.conf.set(name, value)
    try:
        yield
    finally:
        spark.conf.unset(name)


@contextmanager
def core_setting(spark, name, value):
    """One that Spark itself reads only at its start, and so does not act on."""
    allowed = setting(spark, "spark.sql.legacy.setCommandRejectsSparkCoreConfs", "false")
    with allowed, setting(spark, name, value):
        yield


@contextmanager
def workers_started_after(spark, command, folder):
    """New Python workers, from a shell that first runs `command`."""
    script = folder / "python"
    script.write_text(f'#!/bin/sh\n{command}\nexec "{sys.executable}" "$@"\n')
    script.chmod(stat.S_IRWXU)
    context = spark.sparkContext
    before, context.pythonExec = context.pythonExec, str(script)
    try:
        yield
    finally:
        context.pythonExec = before


def roots(engine):
    return [root for executor in engine._executors for root in executor.roots(engine._fit)]


def partition_folders(engine):
    """The folders of points, by partition."""
    found = {}
    for root in roots(engine):
        for folder in root.glob("[0-9]*"):
            found.setdefault(int(folder.name.split("-")[0]), set()).add(folder)
    return found


def local_folders():
    return os.environ["SPARK_LOCAL_DIRS"]


def fit_folders(places):
    return [path for place in places for path in Path(place).glob("spark_ccl-*")]
