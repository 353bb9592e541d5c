"""Embeddings are read as they were saved, with no flags, and alike on both engines."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_ccl.errors import InputError
from spark_ccl.inputs.file_rows import FileRows
from spark_ccl.inputs.files.content import OnDisk, Part
from spark_ccl.inputs.files.listing import local_files
from spark_ccl.inputs.formats.registry import format_of
from spark_ccl.inputs.local_table import LocalLoader
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import dataset_for_fit, dataset_for_model
from spark_ccl.inputs.source import Source
from spark_ccl.inputs.starting_centers import read_starting_centers
from spark_ccl.saved.model import Preparation, SavedModel
from tests.inputs import layouts
from tests.inputs.layouts import (
    DECOY,
    F32,
    IDS,
    LAYOUTS,
    LISTS,
    TEXTS,
    VECTORS,
    WIDTH,
    json_lines,
    parquet,
    records,
    save,
    sheet,
    written,
)


def opened(path, **selection):
    return dataset_for_fit(LocalLoader().open(Source(str(path))), Selection(**selection))


def points_of(dataset):
    features = dataset.features
    rows = (features.rows(batch.data) for batch in dataset.table.batches())
    return np.concatenate([matrix for each in rows for matrix in features.matrices(each)])


def rows_of(table):
    return pa.Table.from_batches([batch.data for batch in table.batches()])


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_its_vectors_to_fit_to_label_and_to_start_from(name, tmp_path):
    if name == "float16.parquet":
        pytest.importorskip("pyarrow", minversion="15", reason="Parquet had no float16")
    path, expected = save(tmp_path, name), LAYOUTS[name][1]
    dataset = opened(path)
    assert dataset.rows == 6
    np.testing.assert_array_equal(points_of(dataset), expected)
    np.testing.assert_array_equal(
        read_starting_centers(str(path), LocalLoader(), dataset.features), expected
    )
    for preparation in (dataset.features.preparation, Preparation(None, "another")):
        if dataset.features.vector or preparation.columns:
            model = SavedModel(VECTORS[:2], "euclidean", preparation)
            labelled = dataset_for_model(dataset.table, Selection(), model)
            np.testing.assert_array_equal(points_of(labelled), expected)


@pytest.mark.parametrize("fitted", ["pandas-index.csv", "base.fvecs"])
@pytest.mark.parametrize("new", ["pandas-words.csv", "doubled-tabs.txt", "rows.jsonl"])
def test_numbered_columns_and_a_vector_stand_for_each_other(fitted, new, tmp_path):
    model = SavedModel(
        VECTORS[:2], "euclidean", opened(save(tmp_path, fitted)).features.preparation
    )
    table = LocalLoader().open(Source(str(save(tmp_path, new))))
    np.testing.assert_array_equal(points_of(dataset_for_model(table, Selection(), model)), VECTORS)


def test_words_and_texts_come_through_whole(tmp_path):
    for name in ("glove.txt", "fasttext.vec.gz", "word2vec.bin"):
        assert rows_of(opened(save(tmp_path, name)).table)["word"].to_pylist() == layouts.WORDS
    for name in ("stray-quotes.tsv", "numpy-str.csv", "pandas-columns.json"):
        assert rows_of(opened(save(tmp_path, name)).table)["text"].to_pylist() == TEXTS


def test_rows_with_no_id_get_their_file_and_number(tmp_path):
    rows = rows_of(opened(save(tmp_path, "npy-parts")).table)
    assert rows["file"].to_pylist() == [f"part_{n}.npy" for n in (1, 1, 9, 9, 10, 10)]
    assert rows["row"].to_pylist() == [0, 1] * 3


def test_what_was_chosen_is_said(tmp_path):
    lines = opened(save(tmp_path, "responses.jsonl")).lines()
    assert lines[1] == f"Using column body.data.embedding, {WIDTH} values a row."
    assert "usage (not chosen)" in lines[2]


def test_flags_win_over_the_vector_column(tmp_path):
    path = save(tmp_path, "two.parquet", parquet(n=DECOY, a=LISTS, b=(-VECTORS).tolist()))
    with pytest.raises(InputError, match="several vector columns: a, b"):
        opened(path)
    assert points_of(opened(path, columns=["n"])).ravel().tolist() == DECOY
    for flags in ({"features_col": "B"}, {"columns": ["b"]}, {"exclude": ["a"]}):
        np.testing.assert_array_equal(points_of(opened(path, **flags)), -VECTORS)


@pytest.mark.parametrize(
    "cells",
    [
        [f"(40.{n}, -73.{n})" for n in DECOY],
        [f"555 {n} 1234" for n in DECOY],
        [f"[{n}] Smith and Jones (2020)" for n in DECOY],
        [str(list(range(2 + at))) for at in range(6)],
    ],
)
def test_a_table_of_numbers_stays_one_beside_text_that_has_numbers_in_it(cells, tmp_path):
    path = save(tmp_path, "in.csv", sheet(cells).replace("embedding", "note"))
    assert opened(path).features.columns == ["n"]


def test_json_values_that_only_pass_through_are_unchanged(tmp_path):
    columns = {
        "id": [2**63 + at for at in range(6)],
        "near": [2**53 + 1] * 6,
        "empty": [{}] * 6,
        "mixed": [1, "web", None, 2.5, {"a": [1]}, True],
        "day": ["2024-01-02"] * 6,
        "inner": [{"at": "2024-01-02 03:04:05", "big": 2**64 + 1, "none": {}}] * 6,
    }
    rows = records(**columns, v=LISTS)
    whole = rows_of(opened(save(tmp_path, "in.jsonl", json_lines(rows))).table)
    parts = {f"{at}.jsonl": json_lines([row]) for at, row in enumerate(rows)}
    assert rows_of(opened(save(tmp_path, "parts", parts)).table).equals(whole)
    columns["empty"] = ["{}"] * 6
    columns["mixed"] = ["1", "web", None, "2.5", '{"a": [1]}', "true"]
    columns["inner"] = [{**columns["inner"][0], "none": "{}"}] * 6
    assert whole.to_pydict() == {**columns, "v": LISTS}


@pytest.mark.parametrize("name", ["in.parquet", "in.fvecs", "in.txt", "in.jsonl", "in.libsvm"])
def test_the_parts_of_a_file_hold_each_row_once_wherever_it_is_cut(name, tmp_path):
    random = np.random.default_rng(1)
    matrix = random.integers(1, 99, (100, WIDTH)).astype(np.float32)
    table, cells = pa.table({"features": matrix.tolist()}), matrix.tolist()
    contents = {
        "in.parquet": written(lambda file: pq.write_table(table, file, row_group_size=30)),
        "in.fvecs": layouts.vecs(matrix),
        "in.txt": "".join("word " + " ".join(map(str, row)) + "\n" for row in cells),
        "in.jsonl": json_lines(cells),
        "in.libsvm": "".join(
            "0" + "".join(f" {at}:{x}" for at, x in enumerate(row, 1)) + "\n" for row in cells
        ),
    }
    path = save(tmp_path, name, contents[name])
    files, size = local_files(name, str(path)), path.stat().st_size
    format = format_of(files, Source(name))(files, Source(name))
    features = opened(path).features
    for count in (1, 5, 150):
        cuts = [0, *np.unique(random.integers(1, size, count)).tolist(), size]
        parts = [OnDisk(Part(str(path), start), stop) for start, stop in pairwise(cuts)]
        rows = FileRows.of(format, files, {each.part: format.extent(each) for each in parts})
        found = [batch.data for each in parts for batch in rows.read(each)]
        points = [block for data in found for block in features.matrices(features.rows(data))]
        np.testing.assert_array_equal(np.concatenate(points), matrix)
        if rows.origin:
            assert [row for data in found for row in data["row"].to_pylist()] == list(range(100))


SHORTENED = [np.array2string(row, threshold=5) for row in VECTORS]
REFUSED = {
    "shortened.csv": (sheet(SHORTENED), 'row 2 of .* shortened with "..."'),
    "one-shortened.csv": (sheet([*LISTS[:5], SHORTENED[5]]), "row 7 of .* shortened"),
    "cut-off.csv": (sheet(str(row)[:62] for row in LISTS), "cut off"),
    "ragged.jsonl": (json_lines(records(n=DECOY, v=[*LISTS[:5], [0.5]])), "differ in length"),
    "base64.csv": (sheet(["AACAPwAAAEAAAEBAAACAQA=="] * 6), "holds base64"),
    "bytes.parquet": (parquet(n=DECOY, embedding=[v.tobytes() for v in F32]), "holds bytes"),
    "per-token.parquet": (parquet(n=DECOY, embeddings=[LISTS] * 6), "several for each row"),
    "broken.jsonl": (json_lines(layouts.ROWS) + "{oops\n", "Row 7 of .* is not JSON"),
    "short.txt": (layouts.GLOVE * 40 + "word 1.5 2.5\n", f"Row 241 of .* a word and {WIDTH}"),
    "book.xlsx": (b"PK\x03\x04", "is a workbook.*as CSV"),
    "data.h5": (b"\x89HDF\r\n\x1a\n\0\0", "is an HDF5 file.*h5py"),
    "data.dat": (b"\x80\x04\x95\0\0\0", "is a pickle"),
    "weights.pt": (b"PK\x03\x04", "torch.load"),
    "raw.bin": (F32.tobytes(), "numpy.fromfile"),
    "objects.npy": (written(np.save, np.array([IDS, None], object)), "pickled"),
    "cube.npy": (written(np.save, np.zeros((3, 4, 5))), "reshape"),
    "appended.npy": (written(np.save, F32) * 2, "more than once"),
    "splits.npz": (written(np.savez, train=F32, test=F32[:2]), r"train \(6, 20\), test \(2, 20\)"),
    "cut.fvecs": (layouts.vecs(F32)[:-4], "not whole rows"),
    "cut.fbin": (layouts.counted(F32)[: -4 * WIDTH], "header gives 6 rows"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(name, tmp_path):
    content, cause = REFUSED[name]
    with pytest.raises(InputError, match=cause):
        opened(save(tmp_path, name, content))
