"""Choosing between Spark and this process."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from spark_ccl.cli.console import Console
from spark_ccl.cli.request import Request
from spark_ccl.errors import InputError
from spark_ccl.storage.location import local_path

if TYPE_CHECKING:
    from spark_ccl.inputs.table import Loader

SMALL_BYTES = 256 << 20
"""With ``--engine auto``, local files up to this size in all are clustered without Spark."""

_SUBMITTED = "PYSPARK_GATEWAY_PORT"
"""An environment variable that spark-submit sets."""
_ON_A_CLUSTER = ("SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")


@contextmanager
def open_loader(request: Request, console: Console) -> Iterator[Loader]:
    """Choose the engine, and yield its loader.

    An engine's modules are imported only once it is chosen, so that Spark can start early.
    """
    if not _wants_spark(request, console):
        from spark_ccl.inputs.local_table import LocalLoader

        yield LocalLoader()
        return
    from spark_ccl.cli.session import spark_loader

    with spark_loader(console, request.verbose, request.source.is_table, request.threads) as loader:
        yield loader


def _wants_spark(request: Request, console: Console) -> bool:
    if _SUBMITTED in os.environ:
        if request.engine == "local":
            console.warn("Under spark-submit the engine is always Spark; --engine is ignored.")
        return True
    need = _need_for_spark(request)
    if request.engine == "local":
        if need:
            raise InputError(f"{need} needs Spark. Leave out --engine local.")
        return False
    installed = find_spec("pyspark") is not None
    if need or request.engine == "spark":
        if not installed:
            raise InputError(
                f"{need or '--engine spark'} needs pyspark: pip install pyspark pandas"
            )
        return True
    if not installed:
        return False
    if any(name in os.environ for name in _ON_A_CLUSTER):
        return True
    if request.outputs.device == "cuda":
        return False  # In this process the whole fit runs on the GPU, and on Spark only labelling.
    from spark_ccl.inputs.files.listing import local_files

    name = request.source.name
    return (
        sum(map(os.path.getsize, local_files(name, local_path(name) or name).paths)) > SMALL_BYTES
    )


def _need_for_spark(request: Request) -> str | None:
    """The flag or path in the request that only Spark can handle, worded for an error message."""
    from spark_ccl.inputs.formats.registry import FORMATS, named

    source = request.source
    if source.is_table:
        return "--table"
    if source.format and not named(source.format):
        return f"--format {source.format}, which is none of {', '.join(f.name for f in FORMATS)},"
    paths = [source.name, request.outputs.output, request.model, request.init_path]
    paths += [request.settings.get("checkpoint"), request.joining.among]
    return next((path for path in paths if path and local_path(path) is None), None)
