"""What rests on Spark's and Python's internals, and the public way where those have changed."""

import gc
import importlib
import os
import shutil
import socket
import sys
import zipfile
import zipimport

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_ccl.engines.spark import internals, jobs
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from tests import fits, oracle
from tests.engines import meddling

POINTS = oracle.blobs(2000, 4, 10)
SETTINGS = Settings.of({"init": POINTS[:30], "max_iter": 3, "min_gain": 0})
EXPECTED = oracle.lloyd(POINTS, POINTS[:30], 3)


class Opaque:
    """Stands for an object of Spark's whose private parts have all been renamed."""

    __slots__ = ()


def test_rounds_run_in_the_workers_that_did_the_ingest(spark, context):
    def daemon(batches):
        list(batches)
        yield pa.RecordBatch.from_pydict({"pid": [os.getppid()]})

    daemons = {row[0] for row in spark.range(0, 8, 1, 8).mapInArrow(daemon, "pid long").collect()}
    with fits.engine_for(spark, POINTS) as engine:
        assert daemons & set(engine.run(meddling.NamesDaemon()).values)


def test_a_task_leaves_its_worker_as_it_was(monkeypatch, tmp_path):
    with zipfile.ZipFile(tmp_path / "pyspark.zip", "w") as archive:
        archive.writestr("nothing.py", "")
    finder = zipimport.zipimporter(str(tmp_path / "pyspark.zip"))
    monkeypatch.setitem(sys.path_importer_cache, finder.archive, finder)
    monkeypatch.setattr(internals, "_next_collection", float("inf"))
    callbacks, attributes = list(gc.callbacks), set(vars(finder))
    with socket.socket() as connection:
        monkeypatch.setattr(internals, "_DESCRIPTORS", connection.fileno() + 1)
        socket.setdefaulttimeout(30)
        try:
            with internals.tuned_task():
                assert os.get_blocking(connection.fileno())
        finally:
            socket.setdefaulttimeout(None)
    assert gc.get_freeze_count() and set(vars(finder)) != attributes
    gc.collect()  # As Spark does between two tasks.
    importlib.invalidate_caches()
    assert (gc.get_freeze_count(), gc.callbacks, set(vars(finder))) == (0, callbacks, attributes)


def test_a_task_runs_where_no_tuning_of_its_worker_works(monkeypatch):
    failures = []

    def missing(*arguments):
        failures.append(arguments)
        raise AttributeError

    monkeypatch.setattr(internals, "_next_collection", float("inf"))
    monkeypatch.setattr(internals, "os", type("os", (), {"fstat": missing}))
    monkeypatch.setattr(internals, "gc", type("gc", (), {"callbacks": [], "freeze": missing}))
    monkeypatch.setattr(internals, "zipimport", None)
    with internals.tuned_task():
        pass
    assert len(failures) == 1 + (sys.platform == "linux")
    with pytest.raises(KeyError, match="the task's own"), internals.tuned_task():
        raise KeyError("the task's own")


def test_a_fit_recovers_a_lost_shard_by_sparks_public_api_alone(spark, context, monkeypatch):
    refusals = []

    def on_opaque(function):
        def call(_, *arguments):
            refusals.append(function.__name__)
            return function(Opaque(), *arguments)

        return call

    def in_own_workers(rdd):
        on_opaque(internals.in_sql_workers)(rdd)
        return rdd

    def meddle(operation, description):
        if description == "round 2":
            shutil.rmtree(*meddling.partition_folders(engine)[0])

    monkeypatch.setattr(jobs, "in_sql_workers", in_own_workers)
    monkeypatch.setattr(jobs, "only_partitions", on_opaque(internals.only_partitions))
    monkeypatch.setattr(
        "spark_ccl.engines.spark.cluster.concurrent_tasks", on_opaque(internals.concurrent_tasks)
    )
    with fits.engine_for(spark, POINTS) as engine:
        result = fit(meddling.Meddled(engine, meddle), SETTINGS)
    np.testing.assert_allclose(result.centers, EXPECTED, atol=1e-11)
    assert Cluster(spark).cores() == 2
    assert set(refusals) == {"in_sql_workers", "only_partitions", "concurrent_tasks"}


def test_only_rows_straight_from_files_have_a_repeatable_order(spark, tmp_path):
    pq.write_table(pa.table({"id": [1, 2]}), tmp_path / "ids")
    df = spark.read.parquet(str(tmp_path / "ids"))
    assert internals.has_repeatable_order(df.where("id > 1").selectExpr("id + 1 AS Exchange"))
    for other in (df.repartition(2), df.distinct().where("id > 1"), df.join(df, "id"), Opaque()):
        assert not internals.has_repeatable_order(other)
