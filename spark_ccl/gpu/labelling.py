"""The true nearest centers of rows that come to the card block by block."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from spark_ccl.errors import InputError
from spark_ccl.gpu import card, copying
from spark_ccl.gpu.search import Search, whole_tiles
from spark_ccl.gpu.source import Source
from spark_ccl.shard.data.points import Points

_DENSE_VALUES = 1 << 24
"""Sparse rows are made dense about this many values at a time."""


class BlockSearch:
    """Keeps the centers on the card from one call to the next."""

    def __init__(self, centers: np.ndarray, prices: np.ndarray | None) -> None:
        self._centers, self._prices = centers, prices
        self._searches: dict[torch.device, Search] = {}

    def __call__(
        self, batches: Iterable[Any], wanted: int, cosine: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Labels and squared distances, each (n, wanted), of the nearest centers in order."""
        k, d = self._centers.shape
        if wanted > k:
            raise InputError(f"There are only {k:,} centers, so ask for at most {k:,} nearest.")
        labels, squared = [np.empty((0, wanted), np.int32)], [np.empty((0, wanted))]
        for source in (each for batch in batches for each in _sources(batch, cosine)):
            if source.d != d:
                raise InputError(
                    f"The rows have {source.d} features but the centers have {d}. "
                    "Use the same features as in the fit."
                )
            with card.opened(source.pieces[0]) as device:
                search = self._search_on(device)
                size = card.scratch_bytes(device) // (source.row_bytes + 12 * wanted + 48)
                for rows in source.blocks(whole_tiles(size), device):
                    found = search.several(rows, wanted)
                    labels.append(copying.to_host(found[0]))
                    squared.append(copying.to_host(found[1]))
        return np.concatenate(labels), np.concatenate(squared)

    def _search_on(self, device: torch.device) -> Search:
        if device not in self._searches:
            prices = None if self._prices is None else copying.to_card(self._prices, device)
            self._searches[device] = Search(copying.to_card(self._centers, device), prices)
        return self._searches[device]


def _sources(batch: Any, cosine: bool) -> Iterator[Source]:
    if not isinstance(batch, Points):
        yield batch if isinstance(batch, Source) else Source.of_array(batch, None, cosine, "points")
    elif len(batch):
        step = _DENSE_VALUES // batch.dimensions + 1 if batch.sparse else len(batch)
        for start in range(0, len(batch), step):
            yield Source.of_points([batch[start : start + step].in_layout(sparse=False)])
