"""A file that changes during the job never gives a mix of its old and new rows."""

import os
import subprocess
import sys

import numpy as np
import pytest

from spark_ccl.cli import commands
from spark_ccl.inputs.files import spool
from tests.cli.running import blobs
from tests.inputs.layouts import parquet, written

POINTS = blobs()
FILES = {
    "in.parquet": lambda points: parquet(features=points.tolist()),
    "in.npy": lambda points: written(np.save, points),
}


def after_the_fit(monkeypatch, action):
    fit = commands.fit

    def fitted(*arguments, **options):
        result = fit(*arguments, **options)
        action()
        return result

    monkeypatch.setattr(commands, "fit", fitted)


@pytest.mark.parametrize("name", FILES)
def test_a_large_file_that_is_replaced_stops_the_job(job, monkeypatch, capsys, spark_kind, name):
    if job.engine == "spark" and spark_kind == "connect":
        pytest.skip("The server's own readers open the file")
    path = job.file(name, FILES[name](POINTS))
    os.utime(path, (1e9, 1e9))
    other = job.file("other", FILES[name](POINTS[::-1]))
    monkeypatch.setattr(spool, "HELD_BYTES", 0)
    after_the_fit(monkeypatch, lambda: other.replace(path))
    with pytest.raises(SystemExit, match="1"):
        job.cluster(path)
    assert f"{name} changed during the job" in capsys.readouterr().err
    assert list(job.folder.iterdir()) == [path]


def test_a_small_file_is_read_once_and_may_then_be_overwritten(local, monkeypatch):
    path = local.file("in.npy", FILES["in.npy"](POINTS))
    after_the_fit(monkeypatch, lambda: np.save(path, POINTS[::-1]))
    local.cluster(path).assert_true_for(POINTS)


CUT_SHORT = """
import sys
import numpy as np
from spark_ccl.inputs.files.changes import bus_errors_explained

mapped = np.load(sys.argv[1], mmap_mode="r")
with bus_errors_explained(sys.argv[1]):
    np.save(sys.argv[1], mapped[:1].copy())
    mapped.sum()
"""


def test_reading_a_mapped_file_that_was_cut_short_ends_with_a_message(tmp_path):
    np.save(path := tmp_path / "in.npy", blobs(9000))
    done = subprocess.run([sys.executable, "-c", CUT_SHORT, path], capture_output=True, text=True)
    assert done.returncode == 1 and f"{path} was overwritten" in done.stderr
