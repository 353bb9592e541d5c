"""A CSV as people save it gives the clusters of a clean one."""

import bz2
import gzip

import numpy as np
import pytest

from tests.cli.running import as_csv, blob_means, blobs, by_first

POINTS = blobs()
NAMES = ["größe (cm)", "a.b", "price [€]"]
ODD = ["no. 1", "x`y", "it's"]
HEADLESS = ["column_1", "column_2", "column_3"]


def saved(delimiter=",", number=str, names=NAMES):
    return as_csv(names, [map(number, row) for row in POINTS.tolist()], delimiter)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


CLEAN = saved()
WAYS = {
    "byte-order mark": ("in.csv", CLEAN.encode("utf-8-sig"), NAMES),
    "UTF-16 with tabs": ("in.txt", saved("\t").replace("\n", "\r\n").encode("utf-16"), NAMES),
    "Windows-1252 with CRLF": ("in.csv", CLEAN.replace("\n", "\r\n").encode("cp1252"), NAMES),
    "semicolons, decimal commas, thousands": ("in.csv", saved(";", german), NAMES),
    "quoted cells with thousands": ("in.csv", saved(",", '"{:,.2f}"'.format, ODD), ODD),
    "title and blank rows": (
        "my [1] file.csv",
        "Sales 2024,,\n\n" + CLEAN.replace("\n", "\n\n,,\n", 5) + "\n\n",
        NAMES,
    ),
    "no header": ("in.csv", saved(names=[]), HEADLESS),
    "padded and gzipped": (
        "in.txt.gz",
        gzip.compress(saved(" ", "{:12.2f}".format, []).encode()),
        HEADLESS,
    ),
}
RARER = {
    "UTF-16, big-endian, no mark": ("in.csv", CLEAN.encode("utf-16-be"), NAMES),
    "bare CR": ("in.csv", CLEAN.replace("\n", "\r"), NAMES),
    "bars, no last newline": ("in.dat", saved("|").strip(), NAMES),
    "Excel's sep line": ("in.csv", "sep=;\n" + saved(";"), NAMES),
    "spaces as thousands": (
        "in.csv",
        saved(";", lambda value: german(value).replace(".", "\u202f")),
        NAMES,
    ),
    "bzip2": ("in.csv.bz2", bz2.compress(CLEAN.encode()), NAMES),
    "NumPy's header": ("in.txt", "# " + saved(" ", "{:.18e}".format, list("xyz")), list("xyz")),
}


@pytest.mark.parametrize("way", [*WAYS, *(pytest.param(w, marks=pytest.mark.slow) for w in RARER)])
def test_each_way_of_saving_gives_the_same_clusters(job, way):
    name, content, names = (WAYS | RARER)[way]
    out = job.cluster(job.file(name, content))
    assert out.sheet("centers.csv")[0] == ["cluster", "size", *names]
    assert np.array_equal(np.transpose([out.column(name) for name in names]), POINTS)
    np.testing.assert_allclose(by_first(out.centers), blob_means(POINTS))
    out.assert_true_for(POINTS)


def test_cells_may_hold_delimiters_quotes_and_line_breaks(job):
    rows = [[x, f'"line\n{i}, ""quoted"""'] for i, x in enumerate(POINTS[:, 0])]
    out = job.cluster(job.file("in.csv", as_csv(["x", "note"], rows)))
    assert out.column("note") == [f'line\n{i}, "quoted"' for i in range(60)]
    out.assert_true_for(POINTS[:, :1])


@pytest.mark.parametrize(
    ("content", "flags", "first"),
    [
        ("a;b\n1,234;5\n2,345;6\n7;9\n", ["--decimal", ","], [1.234, 2.345, 7]),
        ("a;b\n1,234;5\n2,345;6\n7;9\n", ["--decimal", "."], [1234, 2345, 7]),
        ("2019,2020,2021\n5,7,1\n8,3,2\n6,6,6\n", ["--header", "yes"], [5, 8, 6]),
        ("2019,2020,2021\n5,7,1\n8,3,2\n6,6,6\n", ["--header", "no"], [2019, 5, 8, 6]),
        ("длина,вес\n5,7\n8,3\n6,6\n".encode("cp1251"), ["--encoding", "cp1251"], [5, 8, 6]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(local, content, flags, first):
    path = local.file("in.csv", content)
    assert flags[0] in local.refuses(path)
    assert local.cluster(path, *flags).rows.column(0).to_pylist() == first


def test_a_stray_word_is_an_error_that_names_its_row(job):
    rows = POINTS.tolist()
    rows[41][1] = "oops"
    message = job.refuses(job.file("in.csv", "Title\n\n" + as_csv(list("xyz"), rows)))
    assert "'y' has 'oops' in row 45 of" in message and "--exclude" in message


def test_a_file_that_spark_cuts_up_keeps_its_rows_and_their_numbers(spark, on_spark):
    rows = [[i, *point] for i, point in enumerate(POINTS.tolist())]
    whole = on_spark.file("whole.csv", as_csv(["id", *"xyz"], rows))
    rows[57][1] = "oops"
    broken = on_spark.file("broken.csv", as_csv(["id", *"xyz"], rows))
    spark.conf.set("spark.sql.files.maxPartitionBytes", "600")
    try:
        out = on_spark.cluster(whole)
        assert "row 59 of" in on_spark.refuses(broken)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert len(list(out.folder.glob("assignments/*.parquet"))) > 2
    assert out.column("id") == list(range(60))
    out.assert_true_for(POINTS)


def test_a_row_of_totals_is_pointed_out(local):
    path = local.file("in.csv", "name,x\nAnn,1.5\nBo,2.5\nTotal,4\n")
    assert "'Total' in row 4" in local.cluster(path).summary["notes"][0]


def test_a_short_row_is_an_error_that_names_it(job):
    assert "Row 62 of" in job.refuses(job.file("in.csv", CLEAN + "1.5,2.5\n"))


def test_files_read_together_need_the_same_header(local):
    local.file("in/a.csv", CLEAN)
    local.file("in/b.csv", saved(names=[*NAMES[1:], "other"]))
    assert "b.csv lacks the header" in local.refuses(local.folder / "in")
