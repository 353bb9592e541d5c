"""What a killed run leaves is removed by a later one, and nothing else is."""

import signal
import subprocess
import sys

import pytest

from spark_ccl.outputs.folder import staged
from spark_ccl.storage.location import LocalLocation

KILLED = """
import os, pathlib, signal, sys
from spark_ccl.outputs.folder import staged
from spark_ccl.storage.location import LocalLocation

with staged(LocalLocation(pathlib.Path(sys.argv[1])), overwrite=False) as folder:
    (folder / "assignments" / "part-00000.parquet").write(b"vectors")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def finish(output):
    with staged(output, overwrite=True) as folder:
        (folder / "summary.json").write(b"done")


def test_a_killed_runs_folder_is_gone_before_the_next_run_writes(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "out"])
    assert killed.returncode == -signal.SIGKILL
    (left,) = tmp_path.glob(".out.partial-*")
    with staged(LocalLocation(tmp_path / "out"), overwrite=False):
        assert not left.exists()


def test_running_jobs_finished_results_and_other_outputs_are_left_alone(tmp_path):
    here = LocalLocation(tmp_path)
    kept = [".out.partial-0123456789ab/summary.json", ".out2.partial-0123456789ab/centers.csv"]
    for name in kept:
        (here / name).write(b"kept")
    with staged(here / "out", overwrite=True) as running:
        (running / "centers.csv").write(b"running")
        finish(here / "out")
    assert (here / "out").names() == ["centers.csv"]
    assert [(here / name).read() for name in kept] == [b"kept"] * 2


def test_where_there_are_no_locks_the_run_that_finishes_removes_the_others(
    context, spark, tmp_path
):
    from spark_ccl.storage.hadoop import HadoopLocation

    output = HadoopLocation.of(spark, f"file:{tmp_path}/out")
    with pytest.raises(OSError, match="another run"), staged(output, overwrite=True) as slower:
        with staged(output, overwrite=True) as folder:
            assert slower.exists()
            (folder / "summary.json").write(b"done")
        assert not slower.exists()
        (slower / "summary.json").write(b"lacks its rows")
    assert (output / "summary.json").read() == b"done"
    assert output.parent.names() == ["out"]
