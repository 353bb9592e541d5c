import numpy as np
import pytest
from scipy import sparse

import spark_ccl
from spark_ccl.errors import InputError

POINTS = np.arange(40.0).reshape(20, 2)


def test_elkan_without_lists_is_refused_when_its_bounds_outgrow_memory():
    points = np.zeros((4_000_000, 1), np.float32)
    with pytest.raises(InputError, match=r"need 32,000\.1 GB.*Set ccl to exact"):
        spark_ccl.cluster(points, 1_000_000, ccl="off", algorithm="elkan")
    with pytest.raises(InputError, match="Lower ccl_size"):
        spark_ccl.cluster(points, 1_000_000, ccl_size=900_000)


def test_too_many_center_values_are_refused_with_their_size():
    with pytest.raises(InputError, match=r"300,000,000 values \(2\.4 GB\).*Lower k"):
        spark_ccl.cluster(sparse.eye(300, 1_000_000), 300)


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (POINTS, {}, "Give k"),
        (POINTS, {"k": 0}, "k must be a whole number from 1"),
        (POINTS, {"k": 2, "ccl": "fast"}, "ccl must be one of dynamic, static"),
        (POINTS, {"k": 2, "weights": np.zeros(20)}, "Every weight is 0"),
        (POINTS, {"k": 2, "weights": np.ones(3)}, "one weight for each of the 20 rows"),
        (POINTS, {"k": 1, "init": POINTS[:2]}, "2 starting centers were given but k is 1"),
        (POINTS, {"init": np.ones((2, 3))}, "3 features but the rows have 2"),
        (POINTS, {"init": np.zeros((2, 2)), "distance": "cosine"}, "Row 0 .* zero vector"),
        (POINTS, {"init": np.full((2, 2), 1e200)}, "Row 0 .* too large"),
        (POINTS[:, 0], {"k": 2}, r"reshape\(-1, 1\)"),
        (POINTS * 1e200, {"k": 2}, "too large to square"),
        ([["a", "b"]], {"k": 1}, "must hold real numbers"),
        (sparse.eye(5), {"k": 2, "algorithm": "kdtree"}, "kdtree needs dense rows"),
    ],
)
def test_bad_arguments_are_named(points, values, message):
    with pytest.raises(InputError, match=message):
        spark_ccl.cluster(points, **values)
