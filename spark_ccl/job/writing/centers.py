"""centers.csv."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from spark_ccl.job.outcome import Outcome
from spark_ccl.job.writing import sheet


def centers_csv(outcome: Outcome) -> bytes:
    names = [*sheet.CENTER_COLUMNS, *sheet.center_headings(outcome.intake.features.names)]
    sizes = outcome.fit.sizes
    columns = [np.arange(len(sizes)), sizes, *outcome.centers.T]
    head = sheet.header(names)
    body = sheet.lines(pa.record_batch([pa.array(column) for column in columns], names))
    # Programs read this file too, and some trip over a mark that is not needed.
    return (head if head.isascii() else sheet.marked(head)) + body
