"""Input too large for memory gives the same results, through a disk that is left as it was."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pytest

from spark_ccl.engines import streamed
from spark_ccl.errors import InputError
from spark_ccl.fitting.fit import fit
from spark_ccl.inputs import file_rows
from spark_ccl.inputs import local_table as local_input
from spark_ccl.inputs.files import content, spool
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import dataset_for_fit
from spark_ccl.inputs.python.streams import is_streamed, open_table
from spark_ccl.settings import Settings
from spark_ccl.shard.data import arrow
from tests.cli.running import ROOT, as_csv, blobs, lloyd, nearest
from tests.inputs.layouts import json_lines, parquet, records, written

POINTS = blobs(3000)
TABLE = pa.table({"id": np.arange(3000), "embedding": POINTS.tolist()})
FILES = {
    "in.parquet": lambda: parquet(id=TABLE["id"], embedding=TABLE["embedding"]),
    "in.csv": lambda: as_csv(list("xyz"), POINTS),
    "utf-16.csv": lambda: as_csv([*"xyz", "note"], [[*r, '"a\r\nb"'] for r in POINTS]).encode(
        "utf-16"
    ),
    "in.jsonl": lambda: json_lines(records(embedding=POINTS.tolist())),
    "in.npy": lambda: written(np.save, np.asfortranarray(POINTS)),
    "in.npz": lambda: written(np.savez_compressed, POINTS),
    "in.libsvm": lambda: "".join(f"0 1:{x} 2:{y} 3:{z}\n" for x, y, z in POINTS),
}


@pytest.fixture
def disk(monkeypatch, tmp_path_factory):
    """Makes a few kilobytes count as large, and gives the temporary folder."""
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setenv("TMPDIR", str(folder))
    for module in (streamed, spool, content):
        monkeypatch.setattr(module, "HELD_BYTES", 20_000)
    monkeypatch.setattr(content, "_BLOCK_BYTES", 5001)
    monkeypatch.setattr(streamed, "_SHARD_BYTES", 150_000)
    monkeypatch.setattr(local_input, "_MOST_ROWS_IN_PLACE", 0)
    monkeypatch.setattr(file_rows, "_BATCH_ROWS", 170)
    monkeypatch.setattr(arrow, "_GATHERED_ROWS", 1)
    return folder


def fitted(points, weight=None, **settings):
    settings = Settings.of(settings)
    with open_table(points) as table:
        dataset = dataset_for_fit(table, Selection(weight_col=weight))
        with dataset.engine(settings) as engine:
            return type(engine), engine.info.rows, fit(engine, settings, label=True)


@pytest.mark.parametrize("name", FILES)
def test_the_job_gives_lloyds_clusters_from_disk(local, disk, name):
    start = local.file("start.npy", written(np.save, POINTS[:7]))
    path = local.file(name, FILES[name]())
    out = local.cluster(path, "--init", start, "--ccl", "exact", "--min-gain", 0, k=7)
    np.testing.assert_allclose(out.centers, lloyd(POINTS, POINTS[:7]))
    out.assert_true_for(POINTS)
    assert local.predict(out.folder, path).column("prediction") == out.column("prediction")
    assert not list(disk.iterdir())


@pytest.mark.parametrize("kept_mapped", [0, 48])
@pytest.mark.parametrize("case", ["all", "small sample", "large sample", "copies", "heavy"])
def test_a_stream_on_disk_gives_what_it_gives_in_memory(request, monkeypatch, case, kept_mapped):
    points = POINTS[np.arange(3000) % 400] if case == "copies" else POINTS
    weights = np.where(np.arange(3000) == 5, 900.0 if case == "heavy" else 2, 1)
    if case.endswith("sample"):
        weights = np.ones(3000)
    batches = pa.table({"features": points.tolist(), "w": weights}).to_batches(100)
    sample = {"all": None, "small sample": 60, "copies": 200}.get(case, 700)
    _, held, expected = fitted(batches, "w", k=9, sample=sample)
    folder = request.getfixturevalue("disk")
    monkeypatch.setattr(streamed, "_MOST_KEPT_MAPPED", kept_mapped)
    kind, rows_held, result = fitted(iter(batches), "w", k=9, sample=sample)
    assert kind is (streamed.SampledEngine if sample else streamed.MappedEngine)
    assert rows_held == held and not list(folder.iterdir())
    np.testing.assert_allclose(result.centers, expected.centers)
    labels, squared = nearest(points, result.centers)
    assert result.labels.tolist() == labels.tolist()
    assert result.cost == pytest.approx(squared @ weights)


def test_paths_readers_and_datasets_are_streams(local):
    path = local.file("in.parquet", FILES["in.parquet"]())
    for source in (path, str(path), TABLE.to_reader(500), pyarrow.dataset.dataset(path), [TABLE]):
        assert is_streamed(source)
        result = fitted(source, init=POINTS[:3])[2]
        np.testing.assert_allclose(result.centers, lloyd(POINTS, POINTS[:3]))
    assert not any(map(is_streamed, (POINTS, POINTS.tolist(), TABLE, [])))
    for source, cause in ((iter([POINTS]), "Item 1 .* ndarray"), (iter([]), "empty")):
        with pytest.raises(InputError, match=cause):
            fitted(source, k=2)


def test_a_bad_row_late_in_a_large_input_is_named_and_leaves_nothing(local, disk):
    vectors = [*POINTS[:2900].tolist(), [1.0, 2.0], *POINTS[2901:].tolist()]
    assert "row 2,901" in local.refuses(local.file("in.parquet", {"features": vectors}))
    assert not list(disk.iterdir())


@pytest.mark.parametrize("name", ["in.parquet", "in.csv", "in.npz"])
def test_a_missing_temporary_folder_is_named(local, disk, name):
    disk.rmdir()
    message = local.refuses(local.file(name, FILES[name]()))
    assert str(disk) in message and "Set TMPDIR" in message


@pytest.mark.parametrize(
    ("name", "size"), [("in.csv", "16k"), ("in.parquet", "16k"), ("in.parquet", "140k")]
)
def test_a_disk_that_fills_with_rows_points_or_state_is_named(local, disk, mount, name, size):
    mount(disk, size)
    message = local.refuses(local.file(name, FILES[name]()))
    assert "No space left" in message and "Set TMPDIR" in message
    assert not list(disk.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="It reads Linux's /proc")
def test_private_memory_holds_neither_the_table_nor_the_points():
    command = [sys.executable, "-m", "benchmarks.memory", "--gigabytes", "0.6", "--max-iter", "1"]
    printed = subprocess.check_output([*command, "--keep", "id"], cwd=ROOT, text=True)
    peaks = [float(line.split("|")[3].split()[0]) for line in printed.splitlines() if "GB" in line]
    assert len(peaks) == 3 and max(peaks) < 0.8
