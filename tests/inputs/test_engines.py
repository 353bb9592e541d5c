"""What one engine reads, the other reads: from local files, and from any other file system."""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from spark_ccl.inputs.local_table import LocalLoader
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import dataset_for_fit
from spark_ccl.inputs.source import Source
from tests.cli.running import blobs
from tests.inputs import layouts
from tests.inputs.layouts import DECOY, LAYOUTS, LISTS, VECTORS, save, written


def all_rows(loader, path):
    dataset = dataset_for_fit(loader.open(Source(str(path))), Selection())
    columns = list(dataset.schema.kinds)
    parts = dataset.table.gather(columns, lambda batches: [batch.data for batch in batches])
    rows = [row for part in parts for data in part for row in data.to_pylist()]
    return dataset.rows, dataset.features.names, rows


@pytest.fixture
def on_both(spark, spark_kind, tmp_path):
    """Spark is made to cut even these files into parts."""
    from spark_ccl.inputs.spark.loader import SparkLoader

    def read(name, elsewhere):
        path = there = save(tmp_path, name)
        if elsewhere and spark_kind != "connect":
            # Hadoop's viewfs is a real file system with a scheme of its own, over a local folder.
            spark.conf.set(f"fs.viewfs.mounttable.{host}.link./data", tmp_path.as_uri())
            there = f"viewfs://{host}/data/{name}"
        return all_rows(LocalLoader(), path), all_rows(SparkLoader(spark), there)

    host = f"layouts{abs(hash(tmp_path))}"
    spark.conf.set("spark.sql.files.maxPartitionBytes", "500")
    yield read
    spark.conf.unset("spark.sql.files.maxPartitionBytes")


@pytest.mark.parametrize(
    "name", ["rows.jsonl", "glove.txt", "hugging-face", "npy-parts", "list.tsv"]
)
def test_local_files_give_the_same_rows_in_the_same_order(on_both, spark_kind, name):
    if spark_kind == "connect":
        pytest.skip("On Spark Connect every file is read through Spark, in its own order")
    here, there = on_both(name, elsewhere=False)
    assert there == here


@pytest.mark.parametrize(
    "name",
    ["empty-first-part", "rows.jsonl.zst", "npy-parts", "float16.parquet", "parts-at-two-depths"],
)
def test_files_elsewhere_give_the_same_rows(on_both, name):
    if name == "float16.parquet":
        pytest.importorskip("pyarrow", minversion="15", reason="Parquet had no float16")
    here, there = on_both(name, elsewhere=True)
    assert there[:2] == here[:2]
    assert sorted(there[2], key=repr) == sorted(here[2], key=repr)


def test_types_that_spark_lacks_come_out_unchanged(job):
    pytest.importorskip("pyarrow", minversion="15", reason="Parquet had no float16")
    moment = datetime.datetime(2024, 1, 2)
    columns = {
        "id": pa.array([2**64 - n for n in DECOY], pa.uint64()),
        "at": pa.array([1_700_000_000_123_456_789 + n for n in DECOY], pa.timestamp("ns", "UTC")),
        "clock": pa.array([moment.time()] * 6),
        "data": pa.StructArray.from_arrays([layouts.fixed(VECTORS.astype(np.float16))], ["v"]),
    }
    path = job.file("in.parquet", columns)
    out = job.cluster(path, k=2)
    out.assert_true_for(VECTORS)
    assert out.rows.select(list(columns)).equals(pq.read_table(path))


def test_float16_in_an_arrow_file_is_written_by_any_pyarrow(job):
    halves = VECTORS.astype(np.float16)
    table = pa.table({"n": DECOY, "v": layouts.fixed(halves)})
    feather.write_feather(table, job.folder / "in.arrow", "uncompressed")
    out = job.cluster(job.folder / "in.arrow", k=2)
    out.assert_true_for(VECTORS)
    assert out.column("v") == halves.tolist()


def test_a_model_labels_vectors_in_another_format_and_each_label_names_its_row(
    local, on_spark, spark_kind
):
    model = local.cluster(save(local.folder, "list.csv"), k=2)
    model.assert_true_for(VECTORS)
    out = on_spark.predict(model.folder / "model", save(local.folder, "npy-parts"))
    places = zip(out.column("file"), out.column("row"), strict=True)
    found = [np.load(local.folder / "npy-parts" / file)[row].tolist() for file, row in places]
    got = list(zip(found, out.column("prediction"), strict=True))
    wanted = list(zip(LISTS, model.column("prediction"), strict=True))
    # Spark Connect reads files in its own order.
    assert sorted(got) == sorted(wanted) if spark_kind == "connect" else got == wanted


def test_a_bad_row_that_only_labelling_meets_is_named(local):
    points = blobs(300)
    model = local.cluster(local.file("in.npy", written(np.save, points)))
    points[250, 1] = np.nan
    path = local.file("new.npy", written(np.save, points))
    assert "row 251 of" in local.refusal(local.predict, model.folder, path)


def test_the_local_engine_holds_a_matrix_as_the_file_does(tmp_path):
    from spark_ccl.settings import Settings

    path = save(tmp_path, "uint8.npy")
    dataset = dataset_for_fit(LocalLoader().open(Source(str(path))), Selection())
    with dataset.engine(Settings.of({"k": 2}, "flag")) as engine:
        held = engine.shards[0].points.rows.values
        assert held.dtype == np.uint8 and np.array_equal(held, LAYOUTS["uint8.npy"][1])
        with open(path, "r+b") as file:
            file.seek(-1, 2)
            file.write(b"\xff")
        assert held[-1, -1] == 255, "the file is mapped and not copied"


def test_a_view_is_read_with_no_failed_query_and_files_still_name_their_rows(
    spark, spark_kind, tmp_path, monkeypatch
):
    """Spark Connect logs a stack trace for each query that fails, even if the error is caught."""
    from spark_ccl.inputs.spark.loader import SparkLoader
    from spark_ccl.inputs.spark.tables import TypedTable

    def files_of(table):
        found = table.gather(["id"], lambda batches: {batch.part.file for batch in batches})
        return set().union(*found)

    def noting(error, *arguments, **options):
        failures.append(error)
        create(error, *arguments, **options)

    if spark_kind == "connect":
        from pyspark.errors.exceptions.connect import AnalysisException
    else:
        from pyspark.errors.exceptions.captured import AnalysisException
    failures, create = [], AnalysisException.__init__
    monkeypatch.setattr(AnalysisException, "__init__", noting)
    pq.write_table(pa.table({"id": [1, 2]}), path := tmp_path / "in.parquet")
    spark.range(4).createOrReplaceTempView("no_files")
    assert files_of(SparkLoader(spark).open(Source("no_files", is_table=True))) == {"no_files"}
    assert files_of(TypedTable(spark.read.parquet(str(path)), "in", "parquet")) == {str(path)}
    assert not failures
