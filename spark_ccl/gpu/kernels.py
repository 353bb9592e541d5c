"""The Triton kernels, and the shapes of their tiles.

D is the number of features, and P is D rounded up to a multiple of 64. A program works on R rows
and C centers at a time, and takes B features in each step. Point i is ``values[i] * factors[i]``.

Where a kernel needs the least of some scores and also its place, it writes the place into the
lowest bits of each score. That *key* lets one comparison do the work of several.
"""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl

LARGEST_IMAGE = 2.0**15
_LARGEST_IMAGE = tl.constexpr(LARGEST_IMAGE)


@triton.jit(do_not_specialize=["n"])
def make_images(
    values: tl.tensor,
    factors: tl.tensor,
    origin: tl.tensor,
    scale: tl.tensor,
    images: tl.tensor,
    squares: tl.tensor,
    errors: tl.tensor,
    n: int,
    D: tl.constexpr,
    P: tl.constexpr,
    R: tl.constexpr,
    B: tl.constexpr,
) -> None:
    """Each point's float16 image, the image's squared length, and its squared rounding error."""
    rows = tl.program_id(0).to(tl.int64) * R + tl.arange(0, R)
    factor = tl.load(factors + rows, rows < n, 0.0)[:, None]
    square, error = tl.zeros((R, B), tl.float32), tl.zeros((R, B), tl.float32)
    for start in range(0, P, B):
        dims = start + tl.arange(0, B)[None, :]
        live = (rows < n)[:, None] & (dims < D)
        point = tl.load(values + rows[:, None] * D + dims, live, 0).to(tl.float64) * factor
        shifted = (point - tl.load(origin + dims, dims < D, 0.0)) * tl.load(scale)
        clamped = tl.minimum(tl.maximum(shifted, -_LARGEST_IMAGE), _LARGEST_IMAGE)
        exact = tl.where(live, clamped, 0.0).to(tl.float32)
        image = exact.to(tl.float16)
        tl.store(images + rows[:, None] * P + dims, image)
        rounded = image.to(tl.float32)
        square += rounded * rounded
        error += (rounded - exact) * (rounded - exact)
    tl.store(squares + rows, tl.sum(square, 1))
    tl.store(errors + rows, tl.sum(error, 1))


@triton.jit(do_not_specialize=["tiles"])
def full_scan(
    images: tl.tensor,
    squares: tl.tensor,
    centers: tl.tensor,
    prices: tl.tensor,
    labels: tl.tensor,
    runners: tl.tensor,
    tiles: int,
    P: tl.constexpr,
    R: tl.constexpr,
    C: tl.constexpr,
    B: tl.constexpr,
) -> None:
    """Each image's best center, and the score of the next best, rounded down.

    A score is the image's squared length, plus the center's price, less twice their product.
    """
    first = tl.program_id(0).to(tl.int64) * R
    rows, slots, dims = tl.arange(0, R), tl.arange(0, C), tl.arange(0, B)
    square = tl.load(squares + first + rows)[:, None]
    best = tl.full((R,), 0x7F800000, tl.int32)
    runner, best_tile = best, tl.zeros((R,), tl.int32)
    for tile in tl.range(0, tiles, flatten=True):
        products = tl.zeros((R, C), tl.float32)
        for start in range(0, P, B):
            left = images + (first * P + start)
            right = centers + (tl.cast(tile, tl.int64) * (C * P) + start)
            products = tl.dot(
                tl.load(left + (rows[:, None] * P + dims[None, :])),
                tl.load(right + (slots[None, :] * P + dims[:, None])),
                products,
            )
        scores = (square + tl.load(prices + tile * C + slots)[None, :]) - 2 * products
        # Positive floats sort as their bits do. Negative ones, from rounding, come before them all.
        keys = (scores.to(tl.int32, bitcast=True) & -C) | slots[None, :]
        low = tl.min(keys, 1)
        # This wraps the lowest key around, to the largest unsigned number.
        above = tl.min((keys + ~low[:, None]).to(tl.uint32, bitcast=True), 1)
        second = above.to(tl.int32, bitcast=True) - ~low
        runner = tl.minimum(tl.minimum(runner, second), tl.maximum(low, best))
        best_tile = tl.where(low < best, tile, best_tile)
        best = tl.minimum(low, best)
    tl.store(labels + first + rows, best_tile * C + (best & (C - 1)))
    tl.store(runners + first + rows, (runner & -C).to(tl.float32, bitcast=True))


@triton.jit(do_not_specialize=["turns", "turn_bits"])
def pooled_scan(
    images: tl.tensor,
    squares: tl.tensor,
    centers: tl.tensor,
    prices: tl.tensor,
    keys: tl.tensor,
    turns: int,
    turn_bits: int,
    P: tl.constexpr,
    R: tl.constexpr,
    C: tl.constexpr,
    B: tl.constexpr,
) -> None:
    """Each image's best score in every pool of ``turns`` centers, keyed by the turn.

    Center ``turn * pools + pool`` is in that pool. With one turn, the keys are all the scores.
    """
    first, pool = tl.program_id(0).to(tl.int64) * R, tl.program_id(1).to(tl.int64) * C
    rows, slots, dims = tl.arange(0, R), tl.arange(0, C), tl.arange(0, B)
    pools = tl.num_programs(1) * C
    square = tl.load(squares + first + rows)[:, None]
    best = tl.full((R, C), float("inf"), tl.float32)
    for turn in tl.range(0, turns, flatten=True):
        products = tl.zeros((R, C), tl.float32)
        for start in range(0, P, B):
            left = images + (first * P + start)
            right = centers + ((pool + turn * pools) * P + start)
            products = tl.dot(
                tl.load(left + (rows[:, None] * P + dims[None, :])),
                tl.load(right + (slots[None, :] * P + dims[:, None])),
                products,
            )
        scores = (square + tl.load(prices + pool + turn * pools + slots)[None, :]) - 2 * products
        keyed = (scores.to(tl.int32, bitcast=True) & ~turn_bits) | turn
        best = tl.minimum(best, keyed.to(tl.float32, bitcast=True))
    tl.store(keys + (first + rows[:, None]) * pools + pool + slots[None, :], best)


@triton.jit(do_not_specialize=["n"])
def measure(
    values: tl.tensor,
    factors: tl.tensor,
    centers: tl.tensor,
    which: tl.tensor,
    labels: tl.tensor,
    squared: tl.tensor,
    n: int,
    D: tl.constexpr,
    R: tl.constexpr,
    B: tl.constexpr,
) -> None:
    """The squared distance from point which[i] to center labels[i], or 0 for a negative label."""
    at = tl.program_id(0).to(tl.int64) * R + tl.arange(0, R)
    rows = tl.load(which + at, at < n, 0)[:, None]
    own = tl.load(labels + at, at < n, -1).to(tl.int64)[:, None]
    factor = tl.load(factors + rows)
    total = tl.zeros((R, B), tl.float64)
    for start in range(0, D, B):
        dims = start + tl.arange(0, B)[None, :]
        live = (own >= 0) & (dims < D)
        point = tl.load(values + rows * D + dims, live, 0).to(tl.float64) * factor
        offset = point - tl.load(centers + own * D + dims, live, 0.0)
        total += offset * offset
    tl.store(squared + at, tl.sum(total, 1), at < n)


@triton.jit(do_not_specialize=["k"])
def graph_scan(
    values: tl.tensor,
    factors: tl.tensor,
    centers: tl.tensor,
    graph: tl.tensor,
    hartigan_factors: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    owners: tl.tensor,
    tile_ends: tl.tensor,
    labels: tl.tensor,
    seconds: tl.tensor,
    margins: tl.tensor,
    k: int,
    D: tl.constexpr,
    C: tl.constexpr,
    R: tl.constexpr,
    B: tl.constexpr,
) -> None:
    """The two best of the C centers in the row of ``graph`` that a point's label names.

    Points and neighbours are taken as offsets from the cluster's own center, in the type of
    ``centers``. So the products lose nothing by being far from the origin.
    """
    own = tl.load(owners + tl.program_id(0))
    if own < k:
        end = tl.load(bounds + own + 1) - (tl.load(tile_ends + own) - 1 - tl.program_id(0)) * R
        at = end - R + tl.arange(0, R)
        live = at >= tl.load(bounds + own)
        rows = tl.load(order + tl.where(live, at, end - 1))
        slots = tl.arange(0, C)
        ids = tl.load(graph + own * C + slots).to(tl.int64)
        factor = tl.load(factors + rows)[:, None]
        products = tl.zeros((R, C), tl.float32)
        point_squares, center_squares = tl.zeros((R, B), tl.float32), tl.zeros((C, B), tl.float32)
        for start in range(0, D, B):
            dims = start + tl.arange(0, B)[None, :]
            home = tl.load(centers + own * D + dims, dims < D, 0.0)
            points = tl.load(values + rows[:, None] * D + dims, dims < D, 0).to(home.dtype)
            left = (points * factor - home).to(tl.float32)
            right = (tl.load(centers + ids[:, None] * D + dims, dims < D, 0.0) - home).to(
                tl.float32
            )
            products = tl.dot(left, tl.trans(right), products)
            point_squares += left * left
            center_squares += right * right
        # A row with fewer than C centers is filled up with its own.
        filler = (ids == own) & (slots > 0)
        prices = tl.where(filler, 1e37, tl.sum(center_squares, 1))
        squared = tl.sum(point_squares, 1)[:, None] + prices[None, :] - 2 * products
        hartigan = hartigan_factors + 2 * ids + (slots == 0)
        scores = tl.maximum(squared, 0.0) * tl.load(hartigan)[None, :]
        keys = (scores.to(tl.int32, bitcast=True) & -C) | slots[None, :]
        low = tl.min(keys, 1)
        high = tl.min(tl.where(keys == low[:, None], 0x7F800000, keys), 1)
        best = tl.load(graph + own * C + (low & (C - 1)))
        second = tl.load(graph + own * C + (high & (C - 1)))
        near = low.to(tl.float32, bitcast=True) / tl.load(
            hartigan_factors + 2 * best + (best == own)
        )
        far = high.to(tl.float32, bitcast=True)
        far /= tl.load(hartigan_factors + 2 * second + (second == own))
        tl.store(labels + rows, best, live)
        tl.store(seconds + rows, second, live)
        tl.store(margins + rows, tl.maximum(far - near, 0.0), live)


@triton.jit(do_not_specialize=["k"])
def add_up(
    values: tl.tensor,
    factors: tl.tensor,
    centers: tl.tensor,
    weights: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    owners: tl.tensor,
    tile_ends: tl.tensor,
    totals: tl.tensor,
    k: int,
    D: tl.constexpr,
    TILE: tl.constexpr,
    R: tl.constexpr,
    B: tl.constexpr,
) -> None:
    """For up to TILE points of one cluster: a row of ``totals``.

    The row holds the weighted sum of their offsets from the center, then their weight, and then
    their cost in each run of B features. ``weights`` follows ``order``.
    """
    steps: tl.constexpr = (D + B - 1) // B
    tile, step = (tl.program_id(0) // steps).to(tl.int64), tl.program_id(0) % steps
    own = tl.load(owners + tile)
    if own < k:
        end = tl.load(bounds + own + 1) - (tl.load(tile_ends + own) - 1 - tile) * TILE
        dims = step * B + tl.arange(0, B)
        home = tl.load(centers + own * D + dims, dims < D, 0.0)[None, :]
        sums, costs = tl.zeros((R, B), tl.float64), tl.zeros((R, B), tl.float64)
        total = tl.zeros((R, 1), tl.float64)
        start = tl.maximum(end - TILE, tl.load(bounds + own))
        while start < end:
            at = start + tl.arange(0, R)[:, None]
            rows, weight = tl.load(order + at, at < end, 0), tl.load(weights + at, at < end, 0.0)
            live = (weight > 0) & (dims < D)[None, :]
            points = tl.load(values + rows * D + dims[None, :], live, 0).to(tl.float64)
            offsets = points * tl.load(factors + rows) - home
            sums += weight * offsets
            costs += weight * offsets * offsets
            total += weight
            start += R
        out = totals + tile * (D + 1 + steps)
        tl.store(out + dims, tl.sum(sums, 0), dims < D)
        tl.store(out + D, tl.sum(total), step == 0)
        tl.store(out + D + 1 + step, tl.sum(costs))


_SHAPES: dict[str, dict[str, int]] = {
    "make_images": {"R": 16, "B": 64, "num_warps": 4},
    "full_scan": {"R": 128, "C": 128, "B": 64, "num_warps": 4, "num_stages": 3},
    "pooled_scan": {"R": 128, "C": 128, "B": 64, "num_warps": 8, "num_stages": 3},
    "measure": {"R": 32, "B": 32, "num_warps": 4},
    "graph_scan": {"R": 64, "B": 32, "num_warps": 4, "num_stages": 3},
    "add_up": {"TILE": 256, "R": 4, "B": 128, "num_warps": 1},
}
_ON_HOPPER: dict[str, dict[str, int]] = {
    "full_scan": {"C": 256, "num_warps": 8},
    "pooled_scan": {"num_stages": 4},
}
"""Compute capability 9.0 has over twice the shared memory of 8.6."""
_INTERPRETED: dict[str, dict[str, int]] = {
    "make_images": {"R": 256},
    "measure": {"R": 2048},
    "add_up": {"R": 128},
}
"""The interpreter's time goes by the number of programs, and hardly by their size."""
PADDING = 256
"""Images come in multiples of this many, so that the scans need no masks."""


def shape_for(name: str, capability: tuple[int, int] | None) -> dict[str, int]:
    """A kernel's tile sizes and compiler options. The capability is None for the interpreter."""
    changes = {None: _INTERPRETED, (9, 0): _ON_HOPPER}.get(capability, {})
    return _SHAPES[name] | changes.get(name, {})


def loop_count(count: int) -> Any:
    """A number of steps for a kernel. Under NumPy 2.4 the interpreter can count only constants."""
    return tl.constexpr(count) if triton.knobs.runtime.interpret else count


def shape_of(kernel: Any, on: torch.Tensor) -> dict[str, int]:
    """``shape_for`` the card that holds the tensor ``on``."""
    capability = torch.cuda.get_device_capability(on.device) if on.is_cuda else None
    return shape_for(kernel.fn.__name__, capability)
