import numpy as np
import pytest

from spark_ccl import KMeansModel
from spark_ccl.saved.model import SavedModel
from tests.ml import answers


@pytest.fixture(scope="session")
def blob_frame(spark):
    frame = answers.vector_frame(spark, answers.blobs()[0]).cache()
    yield frame
    frame.unpersist()


@pytest.fixture
def model_of():
    """Makes a model from given centers, with no fit."""

    def make(centers, distance="euclidean", preparation=None):
        return KMeansModel._from_saved(SavedModel(np.array(centers, float), distance, preparation))

    return make
