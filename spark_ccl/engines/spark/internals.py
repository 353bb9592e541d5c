"""Everything in the engine that rests on the internals of Spark or of Python.

None of it changes a result. Each function catches its own failure and leaves the caller on the
public way, which is only slower. docs/architecture.md says how much slower.
"""

from __future__ import annotations

import gc
import os
import re
import socket
import stat
import sys
import time
import zipimport
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from spark_ccl.engines.spark.session import is_connect

if TYPE_CHECKING:
    from pyspark import RDD, SparkContext
    from pyspark.sql import DataFrame

_SPARKS_OWN = ("pyspark.zip", "py4j-", "spark-core")
_KEEPS_ORDER = re.compile(r"== Physical Plan|[\W\d]*(Project|Filter|ColumnarToRow|FileScan)\b")
_DESCRIPTORS = 32
"""A worker's socket is among the first that it opens."""
_COLLECTION_SECONDS = 3.0
_next_collection = 0.0


def in_sql_workers(rdd: RDD) -> RDD:
    """Make the RDD's tasks run in the Python workers that did the ingest.

    Those have imported all that a task needs. Spark keeps a pool of workers for each environment,
    and by default that of DataFrames differs from that of RDDs in one variable. So the RDD gets a
    copy of its SparkContext object, with that variable set. The user's own object is not changed.

    If this fails, Spark starts a second pool, which takes seconds and as much memory again.
    """
    with suppress(Exception):
        context = object.__new__(type(rdd.ctx))
        environment = {**rdd.ctx.environment, "SPARK_SIMPLIFIED_TRACEBACK": "1"}
        vars(context).update(vars(rdd.ctx), environment=environment)
        rdd.ctx = context
    return rdd


def only_partitions(rdd: RDD, partitions: Iterable[int]) -> RDD | None:
    """An RDD of just these partitions, which only Scala's API offers. None if that is refused."""
    from pyspark import RDD  # A Connect client need not have it.

    try:
        jvm: Any = rdd.context._jvm
        keep = jvm.PythonUtils.toSeq(sorted(partitions)).toSet()
        pruned = jvm.org.apache.spark.rdd.PartitionPruningRDD.create(rdd._jrdd.rdd(), keep)
        return RDD(pruned.toJavaRDD(), rdd.context, rdd._jrdd_deserializer)
    except Exception:
        return None


def concurrent_tasks(context: SparkContext) -> int:
    """How many tasks can run at once, or 0 if the JVM does not say.

    The public ``defaultParallelism`` is the same, unless the user has set it to something else.
    """
    try:
        scala = context._jsc.sc()
        profile = scala.resourceProfileManager().defaultResourceProfile()
        return int(scala.maxNumConcurrentTasks(profile))
    except Exception:
        return 0


def has_repeatable_order(df: DataFrame) -> bool:
    """Whether a partition gives its rows in one order at every reading, as files do.

    False if that is not sure. The public ``explain`` can only print the plan.
    """
    frame: Any = df
    try:
        if is_connect(df.sparkSession):
            plan = frame._explain_string()
        else:
            plan = frame._jdf.queryExecution().simpleString()
        return all(map(_KEEPS_ORDER.match, plan.strip().splitlines()))
    except Exception:
        return False


@contextmanager
def tuned_task() -> Iterator[None]:
    """Cut what a Python worker spends around a task. Enter it before the task reads its input.

    A round can be a few milliseconds' work, so that counts. Other jobs reuse the worker, so each
    change holds for one occasion and then undoes itself.
    """
    with suppress(Exception):
        _acknowledge()
    yield
    for skip in (_skip_next_collection, _skip_next_zip_reading):
        with suppress(Exception):
            skip()


def _acknowledge() -> None:
    """Acknowledge at once, by TCP_QUICKACK, what the worker's socket has received.

    The JVM holds a task's input back until the command before it has been acknowledged, and Linux
    would wait 40 ms to do that. The option sends what is due now, and does not last.
    """
    if sys.platform != "linux":
        return
    # Told that a socket does not block, Python leaves its mode alone whatever the default timeout.
    kind = socket.SOCK_STREAM | socket.SOCK_NONBLOCK
    for descriptor in range(_DESCRIPTORS):
        with suppress(OSError):
            if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                connection = socket.socket(socket.AF_INET, kind, 0, descriptor)
                try:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                finally:
                    connection.detach()


def _skip_next_collection() -> None:
    """Hide the present objects from the garbage collection that Spark runs after each task.

    That collection visits every imported object. One in every few seconds is left as it is.
    """
    global _next_collection
    if time.monotonic() > _next_collection:
        _next_collection = time.monotonic() + _COLLECTION_SECONDS
    elif _unfreeze not in gc.callbacks:
        gc.freeze()
        gc.callbacks.append(_unfreeze)


def _unfreeze(phase: str, info: dict[str, int]) -> None:
    if phase == "stop" and info["generation"] == 2:
        gc.unfreeze()
        gc.callbacks.remove(_unfreeze)


def _skip_next_zip_reading() -> None:
    """Spare the next task a rereading of Spark's own zip files, which never change.

    Before each task, Spark 3.5 has Python drop its import caches, and so list those files again.
    """
    for finder in list(sys.path_importer_cache.values()):
        archive = finder.archive if isinstance(finder, zipimport.zipimporter) else ""
        if os.path.basename(archive).startswith(_SPARKS_OWN):
            vars(finder)["invalidate_caches"] = partial(vars(finder).pop, "invalidate_caches")
