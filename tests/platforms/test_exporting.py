"""Other tools: those that track, keep and serve a scikit-learn model, and Hugging Face's tables."""

import datasets
import mlflow
import numpy as np
import onnxruntime
import pytest
import skl2onnx
import skops.io
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import spark_ccl
from spark_ccl.sklearn import KMeans
from tests import oracle

POINTS = oracle.blobs(300, 4, 5).astype(np.float32)
TRUSTED = ["spark_ccl.sklearn.KMeans"]


@pytest.fixture(scope="module")
def model():
    return KMeans(5, random_state=0).fit(POINTS)


def test_mlflow_saves_their_class_by_default_and_ours_once_it_is_trusted(model, tmp_path):
    save = mlflow.sklearn.save_model
    save(model.to_sklearn(), tmp_path / "theirs", pip_requirements=[])
    save(model, tmp_path / "ours", pip_requirements=[], skops_trusted_types=TRUSTED)
    for name in ("theirs", "ours"):
        labels = mlflow.pyfunc.load_model(str(tmp_path / name)).predict(POINTS)
        np.testing.assert_array_equal(labels, model.labels_)


def test_autolog_records_a_pipeline_that_holds_our_class(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    mlflow.sklearn.autolog(log_models=False)
    try:
        make_pipeline(KMeans(5)).fit(POINTS)
    finally:
        mlflow.sklearn.autolog(disable=True)
    assert mlflow.last_active_run().data.params["kmeans__n_clusters"] == "5"


def test_skops_needs_only_the_public_name(model):
    assert skops.io.get_untrusted_types(data=skops.io.dumps(model.to_sklearn())) == []
    loaded = skops.io.loads(skops.io.dumps(model), trusted=TRUSTED)
    np.testing.assert_array_equal(loaded.predict(POINTS), model.labels_)
    np.testing.assert_allclose(
        loaded.partial_fit(POINTS).cluster_centers_, model.cluster_centers_, rtol=1e-5
    )


def test_onnx_gives_our_labels_and_distances(model):
    pipeline = make_pipeline(StandardScaler(), KMeans(5, random_state=0)).fit(POINTS)
    for each in (model, model.to_sklearn(), pipeline):
        session = onnxruntime.InferenceSession(
            skl2onnx.to_onnx(each, POINTS[:1]).SerializeToString()
        )
        labels, distances = session.run(None, {"X": POINTS})
        np.testing.assert_array_equal(labels, each.predict(POINTS))
        np.testing.assert_allclose(distances, each.transform(POINTS), rtol=1e-2, atol=1e-2)
    with pytest.raises(ValueError, match="Euclidean distances"):
        skl2onnx.to_onnx(KMeans(5, distance="cosine").fit(POINTS), POINTS[:1])


def test_a_hugging_face_dataset_gives_its_selected_rows():
    rows = datasets.Dataset.from_dict({"v": POINTS.tolist()})
    labels = spark_ccl.nearest(rows.select([7, 2, 5]), POINTS[:10])[0]
    assert labels[:, 0].tolist() == [7, 2, 5]
