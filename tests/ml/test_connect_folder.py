"""A model that is saved over Spark Connect is counted before the old one is let go."""

import numpy as np
import pytest

from spark_ccl import KMeansModel
from spark_ccl.ml import connect_folder


def test_a_committer_that_replaces_files_does_not_cost_the_old_model(
    spark, spark_kind, model_of, tmp_path, monkeypatch
):
    """Spark is real. Its "overwrite" stands for a committer that ignores "append"."""
    if spark_kind != "connect":
        pytest.skip("Other sessions write the files through Hadoop")
    path = tmp_path / "model"
    model_of([[1, 2]]).save(path)
    monkeypatch.setattr("spark_ccl.saved.centers.FILE_BYTES", 32)
    monkeypatch.setattr(connect_folder, "writer_of", lambda rows, _: rows.write.mode("overwrite"))
    with pytest.raises(OSError, match="of 4 centers written, 2 are there"):
        model_of(np.arange(8.0).reshape(4, 2)).write().overwrite().save(path)
    np.testing.assert_array_equal(KMeansModel.load(path).clusterCenters(), [[1, 2]])
