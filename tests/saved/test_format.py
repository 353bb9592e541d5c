"""The saved format, without Spark. The samples of each version must load for as long as we do."""

import json
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from spark_ccl.errors import InputError
from spark_ccl.saved.estimator import decode_estimator, encode_estimator
from spark_ccl.saved.folders import LocalFolder
from spark_ccl.saved.model import Preparation, SavedModel, decode_model, write_model

SAMPLES = Path(__file__).parent / "version_1"
DATA, METADATA = "data/part-00000.parquet", "metadata/part-00000"


def read_model(path):
    return decode_model(LocalFolder(path))


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAMPLES / "job_model", tmp_path / "model"))


def edit_metadata(folder, edit):
    metadata = json.loads((folder / METADATA).read_text())
    edit(metadata)
    (folder / METADATA).write_text(json.dumps(metadata))


def test_the_sample_of_a_priced_model(tmp_path):
    saved = read_model(SAMPLES.with_name("version_2") / "model")
    assert_array_equal(saved.centers, [[0, 0.5], [10, 0]])
    assert_array_equal(saved.prices, [30.25, 0])
    write_model(saved, tmp_path / "again")
    assert json.loads((tmp_path / "again" / METADATA).read_text())["formatVersion"] == 2
    edit_metadata(tmp_path / "again", lambda metadata: metadata.update(prices=[1.0]))
    with pytest.raises(InputError, match="its prices cannot be read"):
        read_model(tmp_path / "again")


def test_the_sample_of_a_model_with_logarithms_and_categories(tmp_path):
    folder = Path(shutil.copytree(SAMPLES.with_name("version_3") / "model", tmp_path / "model"))
    saved = read_model(folder)
    assert saved.preparation.names == ["spend", "region=north", "region=south"]
    np.testing.assert_allclose(saved.preparation.restore(saved.centers), [[0, 1, 0], [99, 0, 1]])
    assert saved.prices is None
    edit_metadata(folder, lambda metadata: metadata["preparation"].update(logs=[3]))
    with pytest.raises(InputError, match="logs must be dimensions"):
        read_model(folder)


def test_the_sample_of_an_estimator_that_prepares():
    saved = decode_estimator(LocalFolder(SAMPLES.with_name("version_3") / "estimator"))
    assert saved.params == {"inputCols": ["spend"], "standardize": True}
    for params, version in ((saved.params, 3), ({"standardize": False, "missing": "error"}, 1)):
        contents = encode_estimator(replace(saved, params=params))
        assert json.loads(contents.metadata)["formatVersion"] == version


@pytest.mark.parametrize(
    ("step", "version"),
    [({"logs": (0,)}, 3), ({"categories": (("a",),)}, 3), ({"units": ("s",)}, 1)],
)
def test_only_what_an_older_release_would_misread_takes_version_3(step, version, tmp_path):
    saved = SavedModel(np.ones((1, 1)), "euclidean", Preparation(("x",), **step))
    write_model(saved, tmp_path / "model")
    assert json.loads((tmp_path / "model" / METADATA).read_text())["formatVersion"] == version
    assert vars(read_model(tmp_path / "model").preparation) == vars(saved.preparation)


def test_the_sample_of_a_model():
    saved = read_model(SAMPLES / "model")
    assert_array_equal(saved.centers, [[0, 0.5], [10, 0]])
    assert (saved.distance, saved.preparation) == ("euclidean", None)
    assert saved.params == {"predictionCol": "group", "ccl": "exact"}
    assert saved.defaults["maxIter"] == 20


def test_the_sample_of_a_model_from_the_job():
    saved = read_model(SAMPLES / "job_model")
    assert (saved.preparation.columns, saved.preparation.missing) == (("age", "visits"), "mean")
    assert_array_equal(saved.preparation.restore(saved.centers), [[30, 0], [50, 4]])
    assert_array_equal(saved.preparation.apply(np.array([[np.nan, 8.0]])), [[0.5, 3]])


def test_the_sample_of_an_estimator():
    saved = decode_estimator(LocalFolder(SAMPLES / "estimator"))
    assert saved.params == {"maxIter": 5, "weightCol": "weight"}
    assert_array_equal(saved.initial_centers, [[0, 0.5], [10, 0]])


def test_every_digit_survives(tmp_path):
    centers, offsets, scales, fills = np.split(
        np.random.default_rng(0).normal(size=(8, 3)), [5, 6, 7]
    )
    preparation = Preparation(None, "größe", offsets[0], scales[0], fills[0], "mean")
    write_model(SavedModel(np.asfortranarray(centers), "cosine", preparation), tmp_path / "model")
    loaded = read_model(tmp_path / "model")
    assert_array_equal(loaded.centers, centers)
    assert loaded.distance == "cosine"
    np.testing.assert_equal(vars(loaded.preparation), vars(preparation))


def test_the_files_are_plain_json_and_parquet(tmp_path):
    write_model(SavedModel(np.array([[1.0, 2.0], [3.0, 4.0]]), "euclidean"), tmp_path / "model")
    assert json.loads((tmp_path / "model" / METADATA).read_text())["formatVersion"] == 1
    table = pq.read_table(tmp_path / "model" / "data")
    assert table.to_pydict() == {"clusterIdx": [0, 1], "clusterCenter": [[1, 2], [3, 4]]}


def test_writing_keeps_what_is_there(folder):
    with pytest.raises(InputError, match="already exists"):
        write_model(SavedModel(np.ones((1, 2)), "euclidean"), folder)
    assert len(read_model(folder).centers) == 2


def test_a_newer_format_asks_for_an_upgrade(folder):
    edit_metadata(folder, lambda metadata: [metadata.pop("kind"), metadata.update(formatVersion=4)])
    with pytest.raises(InputError, match=r"format version 4.*up to version 3\. Upgrade"):
        read_model(folder)


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda m: m.pop("distance"), "no entry 'distance'"),
        (lambda m: m.update(distance="manhattan"), "no distance 'manhattan'"),
        (lambda m: m.update(formatVersion="one"), "metadata cannot be read"),
        (lambda m: m.update(paramMap=3), "metadata cannot be read"),
        (lambda m: m["centers"].update(k=3), "not the ones that were saved"),
        (lambda m: m["preparation"].update(columns=["age"]), "1 columns for 2 dimensions"),
        (lambda m: m["preparation"].update(scales=[1, 0]), "a scale is zero"),
        (lambda m: m["preparation"].update(fills=[1, None]), "fills must be 2 finite numbers"),
    ],
)
def test_damaged_metadata(folder, edit, reason):
    edit_metadata(folder, edit)
    with pytest.raises(InputError, match=f"is damaged: .*{reason}.*Restore it"):
        read_model(folder)


@pytest.mark.parametrize(
    ("indexes", "centers", "reason"),
    [
        ([0, 1], [[-1.0, -1.0], [1.0, 1.5]], "not the ones that were saved"),
        ([0, 0], [[-1.0, -1.0], [1.0, 1.0]], "missing from its data folder, or repeated"),
        ([0, 1], [[-1.0, -1.0], [1.0]], "centers cannot be read"),
        ([0, 1], [[-1.0, -1.0], None], "centers cannot be read"),
        ([0, 1], [[-1.0, -1.0], [1.0, np.inf]], "not finite"),
    ],
)
def test_damaged_centers(folder, indexes, centers, reason):
    pq.write_table(pa.table({"clusterIdx": indexes, "clusterCenter": centers}), folder / DATA)
    with pytest.raises(InputError, match=f"is damaged: .*{reason}"):
        read_model(folder)


@pytest.mark.parametrize("name", [DATA, METADATA])
def test_a_file_cut_short_or_lost(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:100])
    with pytest.raises(InputError, match="is damaged"):
        read_model(folder)
    (folder / name).unlink()
    with pytest.raises(InputError, match="missing"):
        read_model(folder)


@pytest.mark.parametrize("name", [DATA, METADATA])
def test_a_pickle_is_not_run(folder, tmp_path, name):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (folder / name).write_bytes(pickle.dumps(Marker()))
    with pytest.raises(InputError, match="is damaged"):
        read_model(folder)
    assert not (tmp_path / "ran").exists()


def test_loading_imports_neither_the_named_class_nor_spark(folder):
    edit_metadata(folder, lambda metadata: metadata.update({"class": "colorsys.Model"}))
    script = (
        "import pathlib, sys; from spark_ccl.saved import folders, model; "
        "model.decode_model(folders.LocalFolder(pathlib.Path(sys.argv[1]))); "
        "print({'colorsys', 'pyspark', 'numba'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, folder]
    assert subprocess.check_output(command, cwd=SAMPLES.parents[2], text=True) == "set()\n"
