"""The flags that only ``join`` and ``deduplicate`` have."""

from __future__ import annotations

import argparse
from dataclasses import dataclass

JOINS = {
    "join": "Find each row's nearest rows, in the same table or in another.",
    "deduplicate": "Mark each row as kept, or as a near-duplicate of a kept row.",
}

JOIN_EPILOGS = {
    "join": """\
The output folder holds matches/ and summary.json.

examples:
  spark-ccl join --input items.parquet --output similar --n 20 --distance cosine
  spark-submit jobs/join.py --input queries --among items --output found --recall 0.99""",
    "deduplicate": """\
The output folder holds decisions/, report.html and summary.json.

examples:
  spark-ccl deduplicate --input pages.parquet --output unique --similarity 0.9 --prefer length
  spark-submit jobs/deduplicate.py --input s3a://bucket/pages --output s3a://bucket/unique""",
}


@dataclass(frozen=True)
class JoinOptions:
    """Each field is the flag of that name."""

    id_col: str | None = None
    among: str | None = None
    n: int = 10
    within: float | None = None
    recall: float | None = None
    similarity: float = 0.95
    prefer: str | None = None
    report: bool = True


def add_join_flags(group: argparse._ArgumentGroup, command: str) -> None:
    add = group.add_argument
    add("--features-col", metavar="NAME", help="the column of vectors, if there are several")
    add("--columns", metavar="NAME", nargs="+", action="extend", help="or columns of numbers")
    add(
        "--id-col",
        metavar="NAME",
        help="a column of distinct whole numbers or texts (default: id, or the row's number)",
    )
    add(
        "--recall",
        metavar="X",
        type=float,
        help="the fraction of the true matches to find; 1 compares all pairs "
        f"(default: {0.95 if command == 'join' else 0.99})",
    )
    if command == "join":
        add("--among", metavar="PATH", help="the rows to search (default: the input's other rows)")
        add("--n", metavar="N", type=int, help="the most matches for each row (default: 10)")
        add("--within", metavar="X", type=float, help="take only matches at this distance or less")
        add("--distance", choices=("euclidean", "cosine"), help="(default: euclidean)")
        return
    add(
        "--similarity",
        metavar="X",
        type=float,
        help="the cosine from which two rows are duplicates (default: 0.95)",
    )
    add("--prefer", metavar="NAME", help="keep the row that is higher in this column")
    add(
        "--report",
        action=argparse.BooleanOptionalAction,
        help="write report.html, for which four more thresholds are tried (default: yes)",
    )
    add("--label-col", metavar="NAME", help="the column by which the report shows rows")
    add("--examples", metavar="N", type=int, help="pairs shown for each threshold (default: 3)")
