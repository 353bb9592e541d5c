"""Faults that need a driver of their own."""

import json
import signal
import subprocess
import sys

import numpy as np
import pyspark
import pytest

import spark_ccl
from tests import oracle

pytestmark = pytest.mark.slow

START = """
import json, os, pathlib, signal, sys
import numpy as np
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from tests import fits, oracle, sessions

folder = pathlib.Path(sys.argv[1])
"""

KILLED_ONCE = """
from tests.engines.meddling import first_time

def progress(step):
    if step.round:
        print(step.round.number, flush=True)
        if step.round.number == 3 and first_time(folder / "killed"):
            os.kill(os.getpid(), signal.SIGKILL)

points = oracle.blobs(2000, 4, 10)
values = {"init": points[:30], "max_iter": 6, "min_gain": 0, "checkpoint": folder / "saved"}
with fits.engine_for(sessions.start("local-cluster", folder), points) as engine:
    np.save(folder / "centers", fit(engine, Settings.of(values), progress).centers)
"""

SMALL_RESULTS = """
from pyspark.sql import functions as F
import spark_ccl

spark = sessions.start("local-cluster", folder, {"spark.driver.maxResultSize": "3m"})
value = (F.col("id") % 500 * 10 + F.col("id") / 4000).cast("double")
df = spark.range(0, 4000, 1, 8).select(F.array_repeat(value, 500).alias("features"))
model = spark_ccl.KMeans(k=500, maxIter=2, seed=0, initMode="k-means||").fit(df)
np.save(folder / "centers", model.clusterCenters())
try:
    spark_ccl.KMeans(k=1000).fit(df)
except ValueError as error:
    print(json.dumps(str(error)))
"""

HALF_CORES = """
spark = sessions.start("local-cluster", folder, {"spark.task.cpus": "0.5"})
points = oracle.blobs(200, 4, 10)
result = fits.run(spark, points, init=points[:5], max_iter=2, min_gain=0)
np.save(folder / "centers", result.centers)
"""


@pytest.fixture(autouse=True)
def once(spark_kind):
    if spark_kind != "local":
        pytest.skip("starts its own cluster, so one run is enough")


def drive(script, folder):
    command = [sys.executable, "-c", START + script, str(folder)]
    with open(folder / "log", "a") as log:
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=log, text=True, timeout=600)


def test_a_killed_driver_resumes_from_its_last_saved_round(tmp_path):
    first = drive(KILLED_ONCE, tmp_path)
    assert (first.returncode, first.stdout.split()) == (-signal.SIGKILL, ["1", "2", "3"])
    second = drive(KILLED_ONCE, tmp_path)
    assert (second.returncode, second.stdout.split()) == (0, ["4", "5", "6"])
    points = oracle.blobs(2000, 4, 10)
    expected = oracle.lloyd(points, points[:30], 6)
    np.testing.assert_allclose(np.load(tmp_path / "centers.npy"), expected, atol=1e-11)


def test_two_shards_sums_of_2_mb_reach_a_driver_that_takes_3_mb(tmp_path):
    done = drive(SMALL_RESULTS, tmp_path)
    assert done.returncode == 0, (tmp_path / "log").read_text()[-3000:]
    ids = np.arange(4000)
    points = np.outer(ids % 500 * 10 + ids / 4000, np.ones(500))
    # The candidates of k-means|| would not reach this driver, so it seeds by k-means++.
    seeds = spark_ccl.cluster(points, 500, init="k-means++", max_iter=0).centers
    expected = oracle.lloyd(points[:, :1], seeds[:, :1], 2)
    np.testing.assert_allclose(np.load(tmp_path / "centers.npy"), expected * np.ones(500))
    assert "raise spark.driver.maxResultSize" in json.loads(done.stdout)


def test_tasks_of_half_a_core_fit(tmp_path):
    if tuple(map(int, pyspark.__version__.split(".")[:2])) < (4, 3):
        pytest.skip("This Spark gives a task whole cores")
    done = drive(HALF_CORES, tmp_path)
    assert done.returncode == 0, (tmp_path / "log").read_text()[-3000:]
    points = oracle.blobs(200, 4, 10)
    expected = oracle.lloyd(points, points[:5], 2)
    np.testing.assert_allclose(np.load(tmp_path / "centers.npy"), expected, atol=1e-11)
