"""Rows on their way in, and between processes."""

import itertools
import pickle

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from spark_ccl.errors import InputError
from spark_ccl.kernels.layout import DENSE_TYPES
from spark_ccl.shard.data.arrow import from_arrow
from spark_ccl.shard.data.points import concatenated
from spark_ccl.shard.data.validation import from_array


def test_a_slice_of_sparse_points_is_pickled_without_the_other_rows():
    matrix, weights = sparse.random(2000, 90, 0.1, "csr", random_state=0), np.arange(2000.0)
    pickled = pickle.dumps(from_array(matrix, weights)[700:710])
    points = pickle.loads(pickled)
    np.testing.assert_array_equal(points.dense_rows(), matrix[700:710].toarray())
    np.testing.assert_array_equal(points.weights, weights[700:710])
    assert len(pickled) < matrix.data.nbytes / 20


def test_entries_that_repeat_are_added_up_and_the_callers_matrix_is_left_as_it_was():
    matrix = sparse.csr_matrix(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3]), (1, 3))
    assert from_array(matrix).dense_rows().tolist() == [[2, 0, 5]]
    assert matrix.indices.tolist() == [2, 0, 2]


@pytest.mark.parametrize("indices", [[1, 1], [2, 1], [1, 3], [-1, 1], [1]])
def test_a_sparse_vector_with_bad_indices_is_refused(indices):
    vector = {"type": 0, "size": 3, "indices": indices, "values": [1.0, 2.0]}
    fields = [("type", pa.int8()), ("size", pa.int32()), ("indices", pa.list_(pa.int32()))]
    column = pa.array([vector], pa.struct([*fields, ("values", pa.list_(pa.float64()))]))
    with pytest.raises(InputError, match=r"column 'x' has indices that.*size of 3"):
        from_arrow(column, name="x")


@pytest.mark.parametrize("types", list(itertools.combinations(DENSE_TYPES, 2)), ids=str)
def test_points_of_any_two_types_are_joined_with_no_loss(types):
    values = [np.array([[200, 3] if each == np.uint8 else [-100, 3]], each) for each in types]
    joined, expected = concatenated(list(map(from_array, values))), np.vstack(values).astype(float)
    np.testing.assert_array_equal(joined.dense_rows(), expected)
    np.testing.assert_array_equal(joined.hashes(), from_array(expected).hashes())
