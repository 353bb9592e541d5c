"""Threads, the progress bar and the log."""

import inspect
import io
import logging
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import spark_ccl
from spark_ccl import progress
from spark_ccl.cli.console import Console
from spark_ccl.engines import machine
from spark_ccl.errors import InputError
from spark_ccl.fitting.results import Round, Step

POINTS = np.random.default_rng(0).random((9000, 4))


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 30
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


@pytest.fixture
def each_round(caplog):
    """Calls a function in the middle of a fit, whenever a round is logged."""
    log, handler = logging.getLogger("spark_ccl"), logging.Handler()
    caplog.set_level(logging.INFO, "spark_ccl")
    handler.emit = lambda record: None
    log.addHandler(handler)
    yield lambda function: setattr(handler, "emit", lambda record: function())
    log.removeHandler(handler)


@pytest.fixture
def eight_cores(monkeypatch, tmp_path):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "150000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
    ],
)
def test_a_containers_quota_limits_the_cores(eight_cores, files, cores):
    (eight_cores / "cpu").mkdir()
    for name, text in files.items():
        (eight_cores / name).write_text(text)
    with machine.limited(100):
        assert machine.cores() == cores


def test_threads_and_other_libraries_limits_are_kept(eight_cores, each_round, monkeypatch):
    monkeypatch.setattr("spark_ccl.shard.threads._SHORTEST", 1e3)
    seen = set()
    each_round(lambda: seen.add(sum("spark_ccl" in t.name for t in threading.enumerate())))

    def extra_threads(**values):
        seen.clear()
        spark_ccl.cluster(POINTS, 3, max_iter=2, **values)
        return max(seen)

    before = threadpool_info()
    assert (extra_threads(threads=1), extra_threads(threads=2)) == (0, 1)
    assert threadpool_info() == before
    with threadpool_limits(1):
        assert (extra_threads(), extra_threads(threads=2)) == (0, 1)
    with pytest.raises(InputError, match="threads must be"):
        extra_threads(threads=0)


@pytest.mark.slow
def test_joblibs_workers_keep_to_their_thread_limit():
    with joblib.parallel_backend("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)(joblib.delayed(machine.cores)() for _ in range(2)) == [1, 1]


def test_rounds_are_logged(each_round, caplog):
    result = spark_ccl.cluster(POINTS, 3, max_iter=2)
    wanted = [f"round {each.number}: cost {each.cost:.7g}" for each in result.history]
    assert [message.partition(",")[0] for message in caplog.messages] == wanted


def test_only_long_work_in_a_terminal_shows_a_bar(monkeypatch, each_round):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 600)
    spark_ccl.cluster(POINTS, 3, max_iter=2)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    spark_ccl.cluster(POINTS, 3, max_iter=2, progress=False)
    assert terminal.getvalue() == ""
    waits = iter(["", "| 1/2 ["])
    each_round(lambda: terminal.wait_for(next(waits)))
    spark_ccl.cluster(POINTS, 3, max_iter=2)
    assert "\n" not in terminal.getvalue() and terminal.getvalue().endswith(" \r")


def test_the_command_erases_its_bar_before_a_line(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    console = Console()
    console.progress(Step("rounds", 2, 4, Round("rounds", 2, 9.5, 3, 0, 0, 0.1)))
    terminal.wait_for("| 2/4 [00:00, cost 9.5, 3 moved")
    console.note("done \x1b[2J")
    assert terminal.getvalue().endswith(" \rdone  [2J\n")


@pytest.mark.parametrize("name", ["cluster", "nearest", "choose_k", "update", "load"])
def test_a_docstring_explains_every_argument(name):
    function = getattr(spark_ccl, name)
    arguments = inspect.signature(function).parameters
    assert [each for each in arguments if f"{each}: " not in function.__doc__] == []


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize(
    ("rows", "centers"), [(1e99, 1e-110), (1e-110, 1e99), (1e99, 1), (1, 1e-200)]
)
@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_extreme_queries_give_no_warning(rows, centers, n, distance):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = spark_ccl.nearest(POINTS[:50] * rows, POINTS[50:90] * centers, n, distance)
    assert np.isfinite(found[1]).all()


def test_extreme_rows_among_many_give_no_warning():
    rows = np.random.default_rng(0).normal(size=(30_000, 8)) @ np.eye(8, 128)
    centers, rows[::15_000] = rows[1:2001].copy(), 1e99
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        labels = spark_ccl.nearest(rows, centers)[0]
    assert labels[1:2001, 0].tolist() == list(range(2000))
