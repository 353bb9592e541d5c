"""`nearest` on the card gives NumPy's float64 answer."""

import numpy as np
import pytest
import scipy.sparse
import torch

import spark_ccl
from spark_ccl.errors import InputError
from spark_ccl.gpu import copying
from spark_ccl.gpu.entry import NearestOnCard
from spark_ccl.gpu.images import Codebook
from spark_ccl.gpu.rows import Rows
from spark_ccl.shard.data.validation import from_array
from tests.gpu.answers import blobs, squared_distances, unit


def awkward(kind, rows, d, k):
    """Points, and centers among them."""
    random, both = np.random.default_rng(1), blobs(rows + k, d, 20)
    if kind == "offset":
        both += 1.7e9
    elif kind == "far groups":
        both += 1e6 * random.normal(size=(3, d))[np.arange(len(both)) % 3]
    elif kind == "close pairs":
        both[-k // 2 :] = both[-k : -k // 2] + 1e-7 * random.normal(size=(k // 2, d))
    elif kind == "outliers":
        both[::37] *= 10.0 ** random.integers(2, 60, (len(both[::37]), 1))
    elif kind == "ties":
        both = random.integers(3, size=both.shape).astype(float)
    elif kind == "one place":
        both[-k:] = both[-1]
    both *= {"tiny": 1e-100, "huge": 1e90}.get(kind, 1)
    return both[:rows], both[rows:]


def assert_finds(points, centers, n, given=None, **settings):
    given = points if given is None else given
    labels, distances = spark_ccl.nearest(given, centers, n, device="cuda", **settings)
    cosine = settings.get("distance") == "cosine"
    squared = squared_distances(*map(unit if cosine else np.asarray, (points, centers)))
    expected = np.argsort(squared, axis=1, kind="stable")[:, :n]
    least = np.take_along_axis(squared, expected, 1)
    np.testing.assert_allclose(2 * distances if cosine else distances**2, least, rtol=1e-11)
    # Two sums of the same squares can differ in their last digit, and so break a tie differently.
    np.testing.assert_allclose(np.take_along_axis(squared, labels, 1), least, rtol=1e-14)
    assert (np.diff(np.sort(labels), axis=1) > 0).all()
    return labels, expected


KINDS = ["plain", "offset", "far groups", "close pairs", "outliers", "tiny", "huge"]


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_values(kind, n):
    assert_finds(*awkward(kind, 250, 24, 300), n)


@pytest.mark.card
@pytest.mark.parametrize("d", [2, 100, 768])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_values_on_tensor_cores(kind, d):
    points, centers = awkward(kind, 1_000_000 // (d + 50), d, 600)
    assert_finds(points, centers, 1)


@pytest.mark.parametrize("kind", ["ties", "one place"])
@pytest.mark.parametrize("n", [1, 4])
def test_the_lowest_label_wins_a_tie(kind, n):
    np.testing.assert_array_equal(*assert_finds(*awkward(kind, 200, 5, 40), n))


@pytest.mark.parametrize(
    ("d", "k", "n"), [(1, 1, 1), (1, 9, 9), (3, 2, 1), (65, 257, 2), (700, 5, 1)]
)
def test_any_shape(d, k, n):
    assert_finds(blobs(131, d, 7), blobs(k, d, 7, seed=1), n)


@pytest.mark.parametrize("dtype", ["f2", "f4", "u1", "i1", "i2", "i8", "?"])
def test_every_type(dtype):
    points = np.asfortranarray(np.abs(blobs(150, 24, 7) * 5).round().astype(dtype))
    assert_finds(points, np.abs(blobs(30, 24, 7) * 5), 1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.int32, torch.bool])
def test_tensors(dtype, device):
    points = torch.tensor(blobs(150, 48, 7) * 5, device=device).round().to(dtype)[:, ::2]
    assert_finds(points.double().cpu().numpy(), blobs(30, 24, 7) * 5, 1, given=points)


def test_cosine_whatever_the_lengths():
    points = blobs(150, 24, 7)
    scaled = points * 10.0 ** np.random.default_rng(0).integers(-200, 90, (150, 1))
    assert_finds(points, blobs(30, 24, 7, seed=1), 2, given=scaled, distance="cosine")


def test_sparse_rows():
    points = blobs(150, 24, 7).clip(min=2) - 2
    assert_finds(points, blobs(30, 24, 7), 1, given=scipy.sparse.csr_matrix(points))


def test_rows_go_in_blocks_if_memory_is_short(free):
    free(100_000)
    assert_finds(*awkward("close pairs", 700, 24, 40), 1)


@pytest.mark.parametrize("n", [1, 3])
def test_prices_choose_but_are_not_reported(n):
    points, centers = awkward("plain", 200, 24, 60)
    prices = np.random.default_rng(0).normal(0, 20, 60)
    labels, squared = NearestOnCard(centers, prices).several(from_array(points), n)
    every = squared_distances(points, centers)
    np.testing.assert_array_equal(labels, np.argsort(every + prices)[:, :n])
    np.testing.assert_allclose(squared, np.take_along_axis(every, labels, 1), rtol=1e-12)
    assert (labels[:, 0] != every.argmin(axis=1)).any()


@pytest.mark.parametrize("d", [3, 384, 2048])
def test_no_score_passes_its_limit_and_the_limit_is_close(d, device):
    # Products of one sign are the worst for sums that are cut off.
    random = np.random.default_rng(0)
    signs = np.where(np.arange(256) % 2, 1, -1)[:, None]
    points, centers = (signs * (1 + 0.01 * random.normal(size=(256, d))) for _ in range(2))
    centers[:2] = 0
    book = Codebook(torch.tensor(centers, device=device))
    images = book.images_of(Rows.of(torch.tensor(points, device=device)))
    scores, true = book.pooled_scan(images), squared_distances(points, centers)
    for j in range(0, 256, 5):
        limits = book.limits(images, torch.tensor(true[:, j], device=device))
        assert (scores[:, j] <= limits).all()
        assert (limits - scores[:, j]).max() < 0.01 * images.squares.max()


@pytest.mark.parametrize("size", [0, 1000, 5003])
def test_copies_in_pieces(size, device, monkeypatch):
    monkeypatch.setattr(copying, "_PIECE", 4096)
    array = np.random.default_rng(0).normal(size=(size, 3))
    tensor = copying.to_card(array, device)
    np.testing.assert_array_equal(tensor.cpu().numpy(), array)
    np.testing.assert_array_equal(copying.to_host(tensor + 1), array + 1)


@pytest.mark.parametrize(
    ("value", "distance"),
    [(np.nan, "euclidean"), (-np.inf, "cosine"), (1e200, "euclidean"), (0, "cosine")],
)
def test_a_bad_row_is_named_in_any_block(value, distance, free):
    free(100_000)
    points = blobs(300, 4, 3)
    points[290] = value
    with pytest.raises(InputError, match="row 290, "):
        spark_ccl.nearest(points, points[:3], distance=distance, device="cuda")


def test_other_features_are_refused():
    with pytest.raises(InputError, match="rows have 4 features but the centers have 5"):
        spark_ccl.nearest(blobs(9, 4, 3), blobs(3, 5, 3), device="cuda")
