"""Tables as pandas, Polars, NumPy and Spark leave them give the clusters of their measurements."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.arrow_layouts import plain
from spark_ccl.inputs.local_table import LocalLoader
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import dataset_for_fit
from spark_ccl.inputs.source import Source
from tests.cli.running import as_csv, blobs
from tests.inputs.layouts import json_lines, parquet, records, written
from tests.inputs.test_layouts import opened, points_of

POINTS = blobs()
NAMES = ["height", "weight", "age"]
COLUMNS = dict(zip(NAMES, POINTS.T.tolist(), strict=True))
RANDOM = np.random.default_rng(0)
DAYS = RANDOM.integers(19_000, 20_000, 60)


def arrow_file(table):
    def save(file):
        with pa.ipc.new_file(file, table.schema) as writer:
            writer.write_table(table)

    return written(save)


@pytest.mark.parametrize(
    ("name", "values", "clustered"),
    [
        ("index", RANDOM.permutation(900)[:60], False),
        ("level_0", RANDOM.permutation(900)[:60], False),
        ("Index", RANDOM.integers(0, 5, 60), True),
        ("index", RANDOM.random(60), True),
        ("created_at", DAYS * 86_400_000, False),
        ("updatedAt", DAYS * 86_400, False),
        ("event_time", DAYS * 86_400 * 10**9, False),
        ("dob", (DAYS - 19_500) * 20 * 86_400_000, False),
        ("Order Date", DAYS + 25_569.5, False),
        ("ship_date", 20_240_101 + DAYS % 28, False),
        ("response_time", DAYS * 2, True),
        ("spend_to_date", DAYS * 2, True),
        ("revenue", DAYS * 86_400, True),
        ("distance", RANDOM.random(60), True),
    ],
)
def test_a_number_is_left_out_only_if_its_name_and_its_values_agree(local, name, values, clustered):
    path = local.file("in.csv", as_csv([*NAMES, name], zip(*POINTS.T, values, strict=True)))
    assert opened(path).features.names == NAMES + [name] * clustered
    assert opened(path, columns=[name]).features.names == [name]


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_the_jobs_own_output_clusters_as_its_input_did(local, format):
    trips = {"distance": POINTS[:, 0], "fare": POINTS[:, 1]}
    words = ["--nearest", 3, "--output-format", format]
    out = local.cluster(local.file("trips.parquet", trips), *words)
    again = local.cluster(out.folder / "assignments", *words)
    for each in (out, again):
        np.testing.assert_array_equal(points_of(opened(each.folder / "assignments")), POINTS[:, :2])


def test_a_regressions_prediction_is_a_feature(local):
    path = local.file("in.parquet", {"prediction": POINTS[:, 0], "distance": POINTS[:, 1]})
    assert opened(path).features.names == ["prediction", "distance"]


@pytest.mark.parametrize(
    ("keys", "length", "dtype", "rows"),
    [
        (NAMES, 60, "f8", 60),
        (NAMES, 100, "f8", 100),
        (NAMES, 1000, "f4", 1000),
        (["f0", "f1", "f2"], 64, "f4", 64),
        (["doc_1", "doc_2", "doc_3"], 64, "f4", 3),
        (["ant", "bee", "cat", "dog"], 3, "f8", 4),
        (["ant", "bee", "cat"], 300, "f4", None),
        (NAMES, 3, "f8", None),
    ],
)
def test_an_archives_arrays_are_columns_or_rows_or_it_asks(local, keys, length, dtype, rows):
    matrix = RANDOM.normal(size=(len(keys), length)).astype(dtype)
    path = local.file("in.npz", written(np.savez, **dict(zip(keys, matrix, strict=True))))
    if rows is None:
        with pytest.raises(InputError, match=r"--format npz-rows .* --format npz-columns"):
            opened(path)
    else:
        np.testing.assert_array_equal(
            points_of(opened(path)), matrix if rows == len(keys) else matrix.T
        )
    for format, expected in (("npz-rows", matrix), ("npz-columns", matrix.T)):
        table = LocalLoader().open(Source(str(path), format=format))
        np.testing.assert_array_equal(points_of(dataset_for_fit(table, Selection())), expected)


def test_word_vectors_must_have_the_rows_that_their_first_line_gives(job):
    text = "".join(f"w{at} {x} {y} {z}\n" for at, (x, y, z) in enumerate(POINTS))
    binary = b"".join(b"w " + row.astype("<f4").tobytes() for row in POINTS)
    assert "1,000 words, but 60" in job.refuses(job.file("a.vec", "1000 3\n" + text))
    assert "60 words, but 59" in job.refuses(job.file("a.w2v", b"60 3\n" + binary[:-5]))


@pytest.mark.skipif(not hasattr(pa, "list_view"), reason="This pyarrow has no views")
def test_views_and_categories_are_read_as_plain_columns(job):
    words = pa.array(["low", "high"], pa.string_view())
    table = {
        "kind": pa.DictionaryArray.from_arrays(pa.array([0, 1, None] * 20, pa.uint32()), words),
        "about": pa.array([{"tags": ["a"]}] * 60, pa.struct({"tags": pa.list_(pa.string_view())})),
        "embedding": pa.array(POINTS.tolist(), pa.list_view(pa.float64())),
    }
    out = job.cluster(job.file("in.arrow", arrow_file(pa.table(table))))
    out.assert_true_for(POINTS)
    assert all(out.column(name) == column.to_pylist() for name, column in table.items())
    # Views may overlap and lie in any order.
    nulls = pa.array([False, False, True, False])
    views = pa.ListViewArray.from_arrays([2, 0, 0, 1], [2, 2, 1, 2], [1.0, 2, 3, 4], mask=nulls)
    assert plain(views[1:]).to_pylist() == [[1, 2], None, [2, 3]]
    runs = pa.RunEndEncodedArray.from_arrays([2, 5], [7, 8])
    assert plain(runs[1:4]).to_pylist() == [7, 8, 8]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_name_that_says_gzip_is_checked_against_the_bytes(job, pack):
    job.cluster(job.file("in.parquet.gz", pack(parquet(**COLUMNS)))).assert_true_for(POINTS)


def test_csv_files_are_matched_by_column_name_and_their_folders_are_columns(job, request):
    if job.engine == "spark":
        spark = request.getfixturevalue("spark")
        spark.conf.set("spark.sql.files.maxPartitionBytes", "400")
        request.addfinalizer(lambda: spark.conf.unset("spark.sql.files.maxPartitionBytes"))
    job.file("in/day=1/part.csv", as_csv(NAMES, POINTS[:30]))
    job.file("in/day=2/part.csv", as_csv([*NAMES[1:], NAMES[0]], POINTS[30:, [1, 2, 0]]))
    out = job.cluster(job.folder / "in")
    found = np.array([out.column(name) for name in [*NAMES, "day"]]).T
    expected = np.column_stack([POINTS, np.repeat([1, 2], 30)])
    assert sorted(found.tolist()) == sorted(expected.tolist())
    out.assert_true_for(found[:, :3])
    assert opened(job.folder / "in", columns=["day,age"]).features.names == ["day", "age"]


def test_text_inside_an_object_names_the_examples(job):
    notes = [{"text": f"note number {at}"} for at in range(60)]
    rows = records(id=range(60), vector=POINTS.tolist(), payload=notes)
    path = job.file("in.jsonl", json_lines(rows))
    out = job.cluster(path, "--label-col", "payload.text", "--keep", "id")
    head, *examples = out.sheet("examples.csv")
    assert head[2] == "payload.text" and len(examples) == 9
    labels = dict(zip(out.column("id"), out.column("prediction"), strict=True))
    assert all(labels[int(text.split()[-1])] == int(cluster) for cluster, _, text in examples)
    if job.engine == "local":
        assert job.cluster(path).sheet("examples.csv") == [head, *examples]


def test_base64_is_refused_with_the_way_to_decode_it(local):
    path = local.file("in.jsonl", json.dumps({"n": 1, "embedding": "AAAQQQAAEEEAABBB"}) + "\n")
    for words in ([], ["--features-col", "embedding"]):
        assert "base64.b64decode" in local.refuses(path, *words, k=1)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_a_structured_array_keeps_names_in_any_script(local):
    array = np.rec.fromarrays(POINTS.T, names=["高さ", "größe", "вес"])
    for name, save in (("in.npy", np.save), ("in.npz", np.savez)):
        assert opened(local.file(name, written(save, array))).features.names == [
            "高さ",
            "größe",
            "вес",
        ]


def test_hugging_faces_copies_are_not_read_beside_downloaded_data(local):
    for name in ("set-train.arrow", "cache-0123456789abcdef.arrow"):
        local.file(f"in/{name}", arrow_file(pa.table(COLUMNS)))
    assert opened(local.folder / "in").rows == 60
    local.file("in/dataset_info.json", "{}")
    assert opened(local.folder / "in").rows == 60
    assert pq.read_table(local.cluster(local.folder / "in").folder / "assignments").num_rows == 60
