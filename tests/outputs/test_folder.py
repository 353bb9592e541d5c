"""The output folder, spreadsheets, and predict."""

import numpy as np
import pytest

from spark_ccl.outputs.folder import staged
from spark_ccl.storage.location import LocalLocation
from tests.cli.running import as_csv, blobs, contents, nearest

POINTS = blobs()
CLEAN = as_csv(list("xyz"), POINTS)
WRITTEN = ["assignments", "centers.csv", "model", "report.html", "summary.json"]


def test_an_output_is_replaced_only_when_asked_and_only_by_a_whole_one(local):
    path, folder = local.file("in.csv", CLEAN), local.folder / "out"
    local.cluster(path, output=folder)
    assert "--overwrite" in local.refuses(path, output=folder)
    local.refuses(local.file("bad.csv", CLEAN + "1,,3\n"), "--overwrite", output=folder)
    assert local.cluster(path, "--overwrite", k=2, output=folder).summary["k"] == 2
    assert sorted(each.name for each in folder.iterdir()) == WRITTEN
    assert sorted(each.name for each in local.folder.iterdir()) == ["bad.csv", "in.csv", "out"]


def test_overwrite_never_removes_the_users_own_files(local):
    path = local.file("data/in.csv", CLEAN)
    assert "in.csv" in local.refuses(path, "--overwrite", output=path.parent)
    assert "is a file" in local.refuses(path, "--overwrite", output=path)
    out = local.cluster(path)
    message = local.refusal(local.predict, out.folder, path, "--overwrite", output=out.folder)
    assert "holds a model" in message
    (out.folder / "notes.txt").write_text("mine")
    assert "notes.txt" in local.refuses(path, "--overwrite", output=out.folder)


def test_an_output_that_cannot_be_made_is_refused_before_the_fit(local):
    path = local.file("in.csv", CLEAN)
    assert "cannot be created" in local.refuses(path, output=path / "out")
    out = local.folder / "out"
    assert "inside --output" in local.refuses(path, "--checkpoint", out / "saved", output=out)


def test_an_interrupt_leaves_nothing(tmp_path):
    output = LocalLocation(tmp_path / "a" / "b" / "out")
    with pytest.raises(KeyboardInterrupt), staged(output, overwrite=False) as folder:
        (folder / "centers.csv").write(b"half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {}


def test_csv_output_keeps_formulas_as_text(job):
    notes = ["=1+1", "+1", "-2+3", "@SUM(A1)", "-1.5", 'é, "b"\nc'] * 10
    columns = {"=x": POINTS[:, 0], "note": notes, "tags": [["a"]] * 60}
    out = job.cluster(job.file("in.parquet", columns), "--output-format", "csv")
    assert [path.name for path in out.folder.glob("assignments/part*")] == ["part-00000.csv"]
    head, *rows = out.sheet("assignments/part-00000.csv")
    assert head == ["'=x", "note", "tags", "prediction", "distance"]
    assert out.sheet("centers.csv")[0] == ["cluster", "size", "'=x"]
    assert [row[1] for row in rows[:6]] == ["'=1+1", "'+1", "'-2+3", "'@SUM(A1)", *notes[4:6]]
    assert [float(row[0]) for row in rows] == POINTS[:, 0].tolist()
    assert [int(row[3]) for row in rows] == nearest(POINTS[:, :1], out.centers)[0].tolist()
    assert rows[0][2] == '["a"]'


def test_predict_says_what_does_not_match_the_model(local):
    model = local.cluster(local.file("in.csv", CLEAN)).folder / "model"
    fewer, gap = local.file("a.csv", "x,y\n1,2\n"), local.file("b.csv", "x,y,z\n1,,3\n4,5,6\n")
    assert "fitted on: 'z'" in local.refusal(local.predict, model, fewer)
    assert "--missing drop" in local.refusal(local.predict, model, gap)
    assert "no means" in local.refusal(local.predict, model, gap, "--missing", "mean")
    assert "no saved" in local.refusal(local.predict, local.folder / "nowhere", gap)
    assert local.predict(model, gap, "--missing", "drop").column("prediction")[0] is None


def test_predict_widens_libsvm_rows_to_the_model(job, local):
    fitted = local.cluster(local.file("in.parquet", {"features": POINTS.tolist()}))
    out = job.predict(fitted.folder, job.file("new.libsvm", "0 1:5000\n0 2:5000\n"))
    assert out.column("prediction") == nearest(5000 * np.eye(3)[:2], fitted.centers)[0].tolist()


def test_the_jobs_model_opens_as_a_kmeans_model(spark, local):
    from spark_ccl import KMeansModel

    out = local.cluster(local.file("in.csv", CLEAN), "--standardize")
    model = KMeansModel.load(str(out.folder / "model"))
    labelled = model.transform(spark.createDataFrame(POINTS.tolist(), list("xyz")))
    assert [row.prediction for row in labelled.collect()] == out.column("prediction")
