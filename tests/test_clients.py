"""Clients that lack what a Linux driver has: Py4J, Unix's modules, or the cluster's disks."""

import importlib.metadata
import os
import pickle
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

import pytest

from spark_ccl.engines.shard_files import PartitionWriter
from spark_ccl.shard.data.validation import from_array
from tests.cli.running import ROOT, Output, as_csv, blobs

POINTS = blobs()
EVERY_MODULE = """
import importlib, pkgutil, sys
import pyspark.ml, pyspark.sql
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios"]))
import spark_ccl
for module in pkgutil.walk_packages(spark_ccl.__path__, "spark_ccl."):
    needs_torch = module.name.startswith("spark_ccl.gpu.") and not module.name.endswith("entry")
    if not (needs_torch or module.name.endswith("__main__")):
        importlib.import_module(module.name)
"""
ESTIMATOR = """
import importlib.util, sys
assert importlib.util.find_spec("py4j") is None
from pyspark.sql import SparkSession
from spark_ccl import KMeans, KMeansModel
spark = SparkSession.builder.getOrCreate()
df = spark.createDataFrame([([x],) for x in (0.0, 1.0, 8.0, 10.0)], "features array<double>")
KMeans(k=2, checkpointDir=f"file:{sys.argv[1]}/saved").fit(df).save(f"{sys.argv[1]}/model")
model = KMeansModel.load(f"{sys.argv[1]}/model")
print(*(model.clusterCenters()[row.prediction][0] for row in model.transform(df).collect()))
"""
SAVING = """
import sys
import numpy as np
from pyspark.sql import SparkSession
from spark_ccl.ml.connect_folder import ConnectFolder
from spark_ccl.saved.model import SavedModel, decode_model, encode_model
from spark_ccl.storage.connect import ConnectFile
spark, random = SparkSession.builder.getOrCreate(), np.random.default_rng(0)
file, folder = ConnectFile(spark, f"{sys.argv[1]}/saved"), ConnectFolder(spark, f"{sys.argv[1]}/m")
file.write(data := random.bytes(8 << 20))
folder.write(encode_model(SavedModel(centers := random.random((500, 500)), "euclidean")), False)
assert file.read() == data and (decode_model(folder).centers == centers).all()
"""
SENDING = """
import os
from pyspark.sql import SparkSession
SparkSession.builder.getOrCreate().createDataFrame([(os.urandom(8 << 20),)], "data binary").count()
"""


def saved(script, folder):
    """With ``python -c``, pyspark-client takes itself to be in a doctest and exits."""
    (path := folder / "script.py").write_text(script)
    return path


def test_every_module_imports_without_those_of_unix():
    subprocess.run([sys.executable, "-c", EVERY_MODULE], cwd=ROOT, check=True)


def test_what_executors_report_holds_no_path_of_their_operating_system(tmp_path):
    writer = PartitionWriter(tmp_path, 1 << 20)
    writer.append(from_array(POINTS))
    assert b"pathlib" not in pickle.dumps(writer.finish())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The address and the log of a Spark Connect server in a process of its own."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = {"ui.enabled": "false", "connect.grpc.binding.address": "127.0.0.1"}
    settings |= {
        "connect.grpc.binding.port": port,
        "sql.shuffle.partitions": 2,
        "log.level": "INFO",
    }
    command = ["spark-submit", "--master", "local[2]"]
    command += [f"--conf=spark.{name}={value}" for name, value in settings.items()]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    folder = tmp_path_factory.mktemp("server")
    with open(folder / "log", "w") as log:
        process = subprocess.Popen([*command, "spark-internal"], cwd=folder, stderr=log)
    try:
        while process.poll() is None:
            with socket.socket() as knock:
                if knock.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.5)
        assert process.poll() is None, (folder / "log").read_text()
        yield f"sc://127.0.0.1:{port}", folder / "log"
    finally:
        process.terminate()
        process.wait()


@pytest.fixture(scope="module")
def client(server, tmp_path_factory):
    """Runs a Python that has this one's libraries, but pyspark-client for pyspark and Py4J."""
    folder = tmp_path_factory.mktemp("client")
    venv.create(folder)
    packages = next(folder.glob("lib/*/site-packages"))
    for each in Path(sysconfig.get_path("purelib")).iterdir():
        if not each.name.startswith(("pyspark", "py4j")):
            (packages / each.name).symlink_to(each)
    wanted = f"pyspark-client=={importlib.metadata.version('pyspark')}"
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    subprocess.run([*install, "--target", packages, wanted], check=True)

    def run(*words, before=()):
        command = [*before, folder / "bin" / "python", *words]
        environment = {**os.environ, "SPARK_REMOTE": server[0]}
        return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_the_estimator_and_the_job_need_only_pyspark_client(client, tmp_path):
    done = client(saved(ESTIMATOR, tmp_path), tmp_path)
    assert done.stdout.split() == ["0.5", "0.5", "9.0", "9.0"], done.stderr
    (path := tmp_path / "in.csv").write_text(as_csv(list("xyz"), POINTS))
    done = client(
        "-m", "spark_ccl", "cluster", "--input", path, "--output", tmp_path / "out", "--k=3"
    )
    assert "on the spark engine" in done.stdout, done.stderr
    Output(tmp_path / "out").assert_true_for(POINTS)


@pytest.mark.slow
def test_checkpoints_and_models_leave_nothing_in_the_servers_cache(server, client, tmp_path):
    def cached_by(script):
        before = server[1].read_text().count("Block cache_")
        done = client(saved(script, tmp_path), tmp_path)
        assert done.returncode == 0, done.stderr
        return server[1].read_text().count("Block cache_") - before

    assert cached_by(SAVING) == 0
    assert cached_by(SENDING) > 0, "the log shows what createDataFrame leaves"


@pytest.mark.slow
def test_an_output_that_executors_do_not_share_is_refused_before_the_fit(client, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("A private mount needs more rights")
    (path := tmp_path / "in.csv").write_text(as_csv(list("xyz"), POINTS))
    (own := tmp_path / "own").mkdir()
    private = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', own]
    words = ["cluster", "--input", path, "--output", own / "out", "--k=3"]
    done = client("-m", "spark_ccl", *words, before=private)
    assert done.returncode == 2 and "executors do not share --output" in done.stderr, done.stderr
    assert "round" not in done.stderr
