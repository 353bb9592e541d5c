"""What stands around the rows of a text file is not clustered, and costs no more than its size."""

import json
import subprocess
import sys

import numpy as np
import pytest

from spark_ccl.errors import InputError
from tests.cli.running import as_csv, blobs
from tests.inputs.layouts import json_lines, written
from tests.inputs.test_layouts import opened, points_of

POINTS = blobs()
RECORDS = [dict(zip("xyz", row, strict=True)) for row in POINTS.tolist()]


def places(points):
    features = [
        {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": row}}
        for row in points.tolist()
    ]
    return {"type": "FeatureCollection", "bbox": [0, 0, 9, 9], "features": features}


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (places(POINTS), POINTS),
        (places(POINTS[:4]), POINTS[:4]),
        ({"range": [0, 9], "records": RECORDS}, POINTS),
        ({"range": [0, 9], "result": {"records": RECORDS}}, POINTS),
        ({"shape": [60, 3], "data": POINTS.tolist()}, POINTS),
        ({"embedding": [0.5, 1.5], "spans": RECORDS}, [[0.5, 1.5]]),
        ({"place": [0.5, 1.5, 2.5], "tags": [{"id": 1}, {"id": 2}]}, [[0.5, 1.5, 2.5]]),
    ],
)
def test_a_short_list_beside_the_rows_is_not_the_row(local, document, expected):
    path = local.file("in.json", json.dumps(document))
    np.testing.assert_array_equal(points_of(opened(path)), expected)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("above", ["", "probe B 2\n", "run 7 of 9, 1 2 3 4\n\nunits: m\n"])
@pytest.mark.parametrize("footer", ["", "4 5 6\nthe end", "checked 2"])
def test_numpys_comments_are_skipped(local, delimiter, above, footer):
    header = above + delimiter.join("xyz")
    text = written(np.savetxt, POINTS, "%.2f", delimiter, header=header, footer=footer)
    dataset = opened(local.file("in.txt", text))
    assert dataset.features.names == list("xyz")
    np.testing.assert_array_equal(points_of(dataset), POINTS)


@pytest.mark.parametrize(
    ("top", "rows"), [("# probe B 2\nx y z\n", 60), ("# x y z\nnan nan nan\n", 61)]
)
def test_a_header_below_a_comment_is_told_from_an_empty_row(local, top, rows):
    dataset = opened(local.file("in.txt", top + as_csv([], POINTS, " ")), missing="mean")
    assert (dataset.features.names, dataset.rows) == (list("xyz"), rows)


def test_comments_between_rows_are_skipped_and_counted(job):
    text = "# probe\n" + as_csv([], POINTS[:30]) + "# 1,2,3\n" + as_csv([], POINTS[30:])
    job.cluster(job.file("in.txt", text)).assert_true_for(POINTS)
    assert "Row 63 " in job.refuses(job.file("bad.txt", text + "1,2\n"))


def test_text_that_starts_with_a_hash_is_still_a_row(local):
    titles = ["first", "# second", "#"] * 20
    for columns in ([titles, *POINTS.T], [*POINTS.T, ['"a\n# b"'] * 60]):
        path = local.file("in.csv", as_csv(list("abcd"), zip(*columns, strict=True)))
        np.testing.assert_array_equal(points_of(opened(path)), POINTS)


@pytest.mark.parametrize("name", ["in.arff", "in.txt"])
def test_arff_is_refused_by_name(local, name):
    start = "% notes\n\n@RELATION r\n@ATTRIBUTE x REAL\n@ATTRIBUTE class {0,1}\n@DATA\n"
    assert "ARFF" in local.refuses(local.file(name, start + "1.5,0\n2.5,1\n3.5,0\n"))


def test_lines_that_share_no_key_are_refused(job):
    rows = [{f"k{at}": at} for at in range(10_000)]
    assert "10,000 different keys" in job.refuses(job.file("in.jsonl", json_lines(rows)))


def test_so_are_a_document_and_files_that_share_no_key(local):
    rows = [{f"k{at}": at} for at in range(4000)]
    for at in range(0, 4000, 20):
        local.file(f"parts/{at}.jsonl", json_lines(rows[at : at + 20]))
    for path in (local.file("in.json", json.dumps(rows)), local.folder / "parts"):
        with pytest.raises(InputError, match="4,000 different keys"):
            opened(path)


def test_keys_of_their_own_inside_an_object_never_reach_arrows_parser(local, monkeypatch):
    rows = [{"v": [at, 0.5], "seen": {f"user{at}": 1}} for at in range(4000)]
    path = local.file("in.jsonl", json_lines(rows))
    monkeypatch.delattr("pyarrow.json.read_json")
    np.testing.assert_array_equal(points_of(opened(path)), [row["v"] for row in rows])


def test_long_cells_are_read_and_the_limit_of_the_csv_module_stays():
    script = """
import csv
before = csv.field_size_limit()
from spark_ccl.inputs.formats.text import split
rows = split(["a" * 2 * before + ",b", "c,d"], ",")
assert len(next(rows)[0]) == 2 * before
assert csv.field_size_limit() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
