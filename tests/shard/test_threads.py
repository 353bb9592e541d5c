"""Dividing work among threads changes no result, and leaves the process as it was."""

import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import threadpoolctl
from scipy import sparse

import spark_ccl
from spark_ccl.cli.main import main
from spark_ccl.engines import machine
from spark_ccl.engines.prefetch import prefetched
from spark_ccl.shard import threads
from tests import fits, oracle


@pytest.fixture
def finely_divided(monkeypatch):
    """Eight cores, among which even a test's small steps are divided."""
    monkeypatch.setattr(machine, "_available", lambda: 8)
    monkeypatch.setattr(threads, "_SHORTEST", 2e4)


@pytest.mark.parametrize(
    ("d", "method", "values"),
    [
        (130, "descent", {"k": 520, "max_iter": 12}),
        (12, "descent", {"k": 520, "max_iter": 8, "balance": 1.5, "distance": "cosine"}),
        (24, "dynamic", {"k": 200, "max_iter": 12}),
        (40, "exact", {"k": 20, "refine": True}),
        (3, "exact", {"k": 300}),
        (10, "off", {"k": 8}),
        (2, "off", {"k": 100}),
        (2, "exact", {"k": 40, "ccl": "exact", "algorithm": "kdtree"}),
        (0, "exact", {"k": 12}),
    ],
)
def test_the_number_of_threads_changes_no_digit(finely_divided, d, method, values):
    random = np.random.default_rng(d)
    points = oracle.blobs(9000, min(d, 6) or 90, 200, spread=1.0)
    if d:
        points = points @ random.normal(size=(min(d, 6), d))
    given = points if d else sparse.csr_matrix(points := points * (points > 3))
    weights = random.random(len(points))
    one, *others = (
        spark_ccl.cluster(given, weights=weights, threads=count, **values) for count in (1, 3, 8)
    )
    assert one.method == method
    for other in others:
        np.testing.assert_array_equal(other.centers, one.centers)
        np.testing.assert_array_equal(other.labels, one.labels)
        assert other.cost == one.cost
    if "balance" not in values:
        fits.assert_true_result(one, points, weights)


@pytest.mark.parametrize("output", ["parquet", "csv"])
def test_the_command_reads_and_writes_rows_in_order_on_many_threads(
    finely_divided, tmp_path, output
):
    points = oracle.blobs(6000, 3, 10)
    table = pa.table({"id": np.arange(6000), **dict(zip("xyz", points.T, strict=True))})
    pq.write_table(table, tmp_path / "in.parquet", row_group_size=170)
    flags = ["--input", tmp_path / "in.parquet", "--output", tmp_path / "out", "--k", 10]
    main(["cluster", *map(str, flags), "--threads", "8", "--output-format", output])
    read = pq.read_table if output == "parquet" else pytest.importorskip("pyarrow.csv").read_csv
    written = read(tmp_path / "out" / "assignments" / f"part-00000.{output}")
    assert written["id"].to_pylist() == list(range(6000))
    labels = oracle.squared(points, spark_ccl.load(tmp_path / "out").centers).argmin(axis=1)
    assert written["prediction"].to_pylist() == labels.tolist()


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_in_one_part_stops_the_rest_and_the_threads(error):
    done, failed, caller = [], threading.Event(), threading.current_thread()

    def work(item):
        # Ctrl-C reaches the calling thread, and other errors any.
        if (threading.current_thread() is caller) == (error is KeyboardInterrupt):
            failed.set()
            raise error
        assert failed.wait(30)
        done.append(threading.Event().wait(0.01))

    with pytest.raises(error), threads.using(lambda: 4):
        threads.each(work, range(1000))
    assert len(done) < 100
    assert not [each for each in threading.enumerate() if each.name.startswith("spark_ccl")]


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_ends_a_pass_that_would_take_an_hour(count):
    script = f"""
import numpy as np, spark_ccl
from spark_ccl.shard import threads
from spark_ccl.shard.search import exact
exact.is_worth_trying = lambda *arguments: False
exact._CHUNK_VALUES = 1 << 40
centers = np.random.default_rng(0).random((1_000_000, 16))
spark_ccl.nearest(centers[:100], centers[:200])
each = threads.each
threads.each = lambda work, items: print(len(items), flush=True) or each(work, items)
spark_ccl.nearest(np.tile(centers.astype("f2"), (10, 1)), centers, threads={count})
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert any(int(line) > 1000 for line in process.stdout)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")
        finally:
            process.kill()


def test_a_blas_without_threads_is_no_limit_but_the_users_limit_is(monkeypatch):
    def library(threads, layer):
        return SimpleNamespace(num_threads=threads, threading_layer=layer, internal_api="openblas")

    libraries = [library(8, "pthreads"), library(1, "disabled")]
    monkeypatch.setattr(machine, "_available", lambda: 8)
    monkeypatch.setattr(machine, "_pools", lambda _: SimpleNamespace(lib_controllers=libraries))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert machine.cores() == 8
    libraries[0].num_threads = 3
    assert machine.cores() == 3


def test_a_limit_in_one_thread_leaves_other_threads_and_the_process_alone(monkeypatch):
    monkeypatch.setattr(machine, "_available", lambda: 8)
    before = machine.cores(), pa.cpu_count(), threadpoolctl.threadpool_info()
    entered, release = threading.Event(), threading.Event()

    def limited_call():
        with machine.limited(1):
            entered.set()
            release.wait(30)

    other = threading.Thread(target=limited_call)
    other.start()
    assert entered.wait(30) and pa.cpu_count() == 1
    with machine.limited(None):
        assert (threads.available(), pa.cpu_count(), threadpoolctl.threadpool_info()) == before
    # These two calls end in the order in which they began.
    with machine.limited(1):
        release.set()
        other.join()
    assert (machine.cores(), pa.cpu_count(), threadpoolctl.threadpool_info()) == before


def test_a_thread_that_works_ahead_stops_when_nobody_waits_for_it():
    begun, taken = threading.Event(), []

    def slowly(at):
        taken.append(at)
        begun.set()
        time.sleep(0.01)

    def items():
        yield "first"
        yield threads.each(slowly, range(10_000))

    with threads.using(lambda: 3), closing(prefetched(items())) as ahead:
        assert next(ahead) == "first"
        begun.wait()
    assert 0 < len(taken) < 5000
