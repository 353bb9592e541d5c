"""What the report on duplicates says: the rows that nearby thresholds drop, with examples."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.fitting.results import silent
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.inputs.table import Batch, Kind
from spark_ccl.joining.duplicates import dropped_rows
from spark_ccl.joining.reading import Reader
from spark_ccl.joining.sides import Side
from spark_ccl.outputs.report.duplicates import Threshold
from spark_ccl.outputs.sheet import as_strings
from spark_ccl.outputs.stats import LONGEST_EXAMPLE, label_candidates

_USUAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995)
_USUAL_NEAR_ONE = (0.998, 0.999, 0.9999, 1.0)
_EACH_SIDE = 2


def tried(
    side: Side, chosen: float, dropped: pa.Table, recall: float, examples: int
) -> list[Threshold]:
    """The ``chosen`` threshold, whose ``dropped`` rows are known, and those around it, falling."""
    usual = _USUAL + _USUAL_NEAR_ONE
    above, below = [s for s in usual if s > chosen], [s for s in usual if s < chosen]
    found = []
    for similarity in reversed([*below[-_EACH_SIDE:], chosen, *above[:_EACH_SIDE]]):
        rows = (
            dropped if similarity == chosen else dropped_rows(side, similarity, recall, silent)[0]
        )
        # The least alike pairs show best whether a threshold goes too far.
        order = pc.sort_indices(rows, [("similarity", "ascending"), ("id", "ascending")])
        pairs = [(*pair.values(),) for pair in rows.take(order[:examples]).to_pylist()]
        found.append(Threshold(similarity, len(rows), pairs))
    return found


def label_column(dataset: Dataset, asked: str | None) -> str | None:
    """The column whose text shows a row."""
    if asked is not None:
        return dataset.schema.named(asked, "--label-col")
    names = (names[0] for names in label_candidates(dataset) if len(names) == 1)
    return next((name for name in names if dataset.schema.kinds.get(name) is Kind.TEXT), None)


def texts_of(
    dataset: Dataset, reader: Reader, label: str | None, thresholds: list[Threshold]
) -> dict[object, str]:
    """The label of each row among the examples, by its id."""
    ids = [id for each in thresholds for pair in each.pairs for id in pair[:2]]
    if label is None or label == reader.id or not ids:
        return {}
    columns = [*filter(None, [reader.id]), label]
    replies = dataset.table.gather(columns, partial(_texts, reader, label, pa.array(ids)))
    return {id: text for reply in replies for id, text in reply.items()}


def _texts(
    reader: Reader, label: str, ids: pa.Array, batches: Iterator[Batch]
) -> dict[object, str]:
    texts: dict[object, str] = {}
    seen = 0
    for data in (batch.data for batch in batches):
        own = reader.ids(data) if reader.id else pa.array(np.arange(seen, seen + len(data)))
        shown = pc.is_in(own, ids)
        cells = as_strings(data.column(label).filter(shown)).fill_null("").to_pylist()
        for id, text in zip(own.filter(shown).to_pylist(), cells, strict=True):
            texts[id] = text if len(text) <= LONGEST_EXAMPLE else text[:LONGEST_EXAMPLE] + "…"
        seen += len(data)
    return texts
