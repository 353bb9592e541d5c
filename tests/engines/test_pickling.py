import numpy as np
import pytest

from spark_ccl.engines.spark.pickling import dumps, loads

RANDOM = np.random.default_rng(0)


def mostly_zeros():
    array = np.zeros((40, 1 << 16))
    array[::3, ::50] = np.pi
    return array


@pytest.mark.parametrize(
    ("array", "bits"),
    [
        (RANDOM.integers(-500, 500, (300, 128)).astype(float), 11),
        (RANDOM.integers(0, 8, (9001, 3)) / 2.0**40, 6),
        (RANDOM.normal(size=(200, 77)).astype(np.float16).astype(float), 30),
        (np.outer(np.arange(400) % 10 == 0, RANDOM.normal(size=100)), 7),
        (RANDOM.integers(0, 10_000, (500, 48), np.int32), 17),
        (mostly_zeros(), 2),
    ],
)
def test_arrays_travel_in_about_the_bits_that_their_values_need(array, bits):
    body = dumps(array)
    assert 8 * len(body) < bits * array.size
    assert loads(body).dtype == array.dtype
    np.testing.assert_array_equal(loads(body), array)


@pytest.mark.parametrize("seed", range(20))
def test_no_value_changes_on_the_way(seed):
    random = np.random.default_rng(seed)
    rows, d = 9000, int(random.choice([1, 5, 64, 131]))
    limits = 2 ** random.integers(0, 54, (rows // 300, 1)).repeat(300, axis=0)
    scales = 2.0 ** random.choice([-1074, -950, -30, 0, 7, 950], (rows // 300, 1)).repeat(300, 0)
    array = random.integers(-limits, limits + 1, (rows, d)) * scales
    odd = [np.nan, np.inf, -np.inf, 5e-324, 1.7e308, 0.1, 0.0]
    array.flat[random.integers(array.size, size=len(odd))] = odd
    array[rows // 2 :] = 0
    for each in (array, array[::2], array.reshape(-1), (array > 0) * np.int32(-1)):
        np.testing.assert_array_equal(loads(dumps(each)), each)
