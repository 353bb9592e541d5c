"""Folders whose files are not all part of the table. tests/platforms has a real Delta table."""

import json

import pytest

from spark_ccl.errors import InputError
from spark_ccl.inputs.local_table import LocalLoader
from spark_ccl.inputs.source import Source
from tests.cli.running import as_csv, blobs
from tests.inputs.layouts import arrow_stream, parquet

POINTS = blobs()
MARKS = {
    "delta": "_delta_log/00000000000000000000.json",
    "hudi": ".hoodie/hoodie.properties",
    "iceberg": "metadata/00001-abc.metadata.json",
    "paimon": "snapshot/snapshot-1",
}


@pytest.fixture(params=["local", "elsewhere"])
def opening(request, tmp_path):
    """Opens a path under ``tmp_path``: here, or by a URI on Spark."""
    if request.param == "local":
        return lambda name: LocalLoader().open(Source(f"{tmp_path}/{name}"))
    from spark_ccl.inputs.spark.loader import SparkLoader

    spark, root = request.getfixturevalue("spark"), f"file:{tmp_path}"
    if request.getfixturevalue("spark_kind") != "connect":
        host = f"logged{abs(hash(tmp_path))}"
        spark.conf.set(f"fs.viewfs.mounttable.{host}.link./data", tmp_path.as_uri())
        root = f"viewfs://{host}/data"
    return lambda name: SparkLoader(spark).open(Source(f"{root}/{name}"))


@pytest.mark.parametrize("format", MARKS)
def test_a_tables_files_are_refused_however_they_are_reached(local, opening, format):
    for name in ("old", "new"):
        local.file(f"lake/t/data/day=1/{name}.parquet", parquet(x=POINTS[:, 0]))
    local.file(f"lake/t/{MARKS[format]}", "{}")
    for path in ("lake/t", "lake/t/data/day=1", "lake/t/*/*/*.parquet", "lake"):
        with pytest.raises(InputError, match=f"deleted rows.*--format {format}"):
            opening(path)
    assert opening("lake/t/data/day=1/new.parquet").count() == 60


def test_a_table_above_the_current_folder_is_seen_but_other_files_in_it_are_read(
    local, monkeypatch
):
    path = local.file("t/day=1/a.parquet", parquet(x=POINTS[:, 0]))
    local.file(f"t/{MARKS['delta']}", "{}")
    notes = local.file("t/notes/a.csv", as_csv(list("xyz"), POINTS))
    monkeypatch.chdir(path.parent)
    assert "Delta table" in local.refuses(".")
    local.cluster(notes.parent).assert_true_for(POINTS)


def test_a_streaming_sink_is_read_by_its_log(spark, opening, tmp_path):
    source, sink = str(tmp_path / "source"), tmp_path / "sink"
    spark.conf.set("spark.sql.streaming.fileSink.log.compactInterval", "2")
    for _ in range(3):
        spark.range(0, 50, 1, 1).selectExpr("id", "1 day").write.mode("append").parquet(source)
    rows = (
        spark.readStream.schema("id long, day int").option("maxFilesPerTrigger", 1).parquet(source)
    )
    writer = rows.writeStream.partitionBy("day").option("checkpointLocation", f"{tmp_path}/saved")
    writer.trigger(availableNow=True).start(str(sink)).awaitTermination()
    spark.conf.unset("spark.sql.streaming.fileSink.log.compactInterval")
    # What a task that failed and was run again leaves behind.
    part = next(sink.glob("day=1/*.parquet"))
    part.with_name("part-00000-stray.parquet").write_bytes(part.read_bytes())
    assert spark.read.parquet(str(sink)).count() == 150
    assert [opening(path).count() for path in ("sink", "sink/day=1", "sink/*/*")] == [150] * 3
    part.unlink()
    with pytest.raises(InputError, match=f"lacks {part.name}.*remove _spark_metadata"):
        opening("sink")


def test_a_sinks_log_may_name_an_empty_file_but_may_not_have_a_gap(local):
    for batch, text in enumerate(["x,y\n1,2\n3,4\n", "", "x,y\n5,6\n"]):
        part = local.file(f"sink/part-{batch}.csv", text)
        local.file(f"sink/_spark_metadata/{batch}", "v1\n" + json.dumps({"path": part.as_uri()}))
    assert local.cluster(part.parent, k=1).column("x") == [1, 3, 5]
    (part.parent / "_spark_metadata/1").unlink()
    assert "_spark_metadata/1, that cannot be read" in local.refuses(part.parent)


@pytest.mark.parametrize(
    ("marks", "advice"),
    [
        ([MARKS["delta"], MARKS["iceberg"]], "a Delta table.*--format delta"),
        (["_orc_acid_version"], "Hive table.*Name it.*--table"),
    ],
    ids=["uniform", "hive"],
)
def test_a_table_is_known_when_its_files_have_no_extension(local, opening, marks, advice):
    local.file("t/20260101_00001_abc-1", parquet(x=POINTS[:, 0]))
    for mark in marks:
        local.file(f"t/{mark}", "{}")
    with pytest.raises(InputError, match=advice):
        opening("t")


def values_in(table):
    parts = table.gather(["x"], lambda batches: [each.data["x"].to_pylist() for each in batches])
    return sorted(value for part in parts for values in part for value in values)


@pytest.mark.parametrize(
    "opening", ["local", pytest.param("elsewhere", marks=pytest.mark.slow)], indirect=True
)
def test_a_dataset_that_was_saved_twice_is_read_by_its_lists(local, opening):
    def save(split, *shards):
        names = [f"data-0000{at}-of-0000{len(shards)}.arrow" for at in range(len(shards))]
        for name, value in zip(names, shards, strict=True):
            path = local.file(f"set/{split}/{name}", arrow_stream(x=[value]))
        files = [{"filename": name} for name in names]
        local.file(f"set/{split}/state.json", json.dumps({"_data_files": files}))
        return path

    save("test", 7.0)
    save("train", 4.0, 5.0, 6.0)
    last = save("train", 1.0, 2.0)
    local.file("set/dataset_dict.json", '{"splits": ["train"]}')
    assert values_in(opening("set")) == [1, 2]
    assert [opening(path).count() for path in ("set/train/*.arrow", "set/test")] == [2, 1]
    last.unlink()
    with pytest.raises(InputError, match=rf"lacks {last.name}, which its state\.json lists"):
        opening("set/train")


def test_commit_markers_rule_out_aborted_failed_and_replaced_files(local, opening):
    def part(job, task, value):
        name = f"part-00000-tid-{job}-abc-{task}-1-c000.parquet"
        return local.file(f"t/day=1/{name}", parquet(x=[value])).name

    replaced, kept = part(11, 0, 5.0), part(22, 0, 1.0)
    part(22, 1, 6.0)  # A failed task's.
    part(33, 0, 7.0)  # An aborted job's.
    part(44, 0, 2.0)  # Its job's markers were cleaned up.
    for job, added, removed in ((11, [replaced], []), (22, [kept], [replaced])):
        local.file(f"t/day=1/_committed_{job}", json.dumps({"added": added, "removed": removed}))
    for job in (22, 33):
        local.file(f"t/day=1/_started_{job}", "")
    assert values_in(opening("t")) == [1, 2]
