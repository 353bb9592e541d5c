"""The default fit's cost beside that of scikit-learn's ``KMeans(n_init=1)``, on generated cases.

    python -m benchmarks.quality --cases 440

Each ratio is of the means of three seeds. Nothing is timed, so the machine need not be idle.
"""

from __future__ import annotations

import argparse

import numpy as np

from benchmarks.skewed import Case
from benchmarks.tables import heading, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cases", type=int, default=440)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    given = parser.parse_args()
    heading("Cost over scikit-learn's", "case", "data", "ratio", "empty clusters")
    ratios: dict[str, list[float]] = {}
    for number in range(given.first, given.first + given.cases):
        case = Case.numbered(number)
        ratio, empty = case.compared()
        row(number, case, f"{ratio:.4f}", empty)
        ratios.setdefault(case.kind, []).append(ratio)
    ratios["all"] = [ratio for each in ratios.values() for ratio in each]
    heading("By kind", "kind", "cases", "median", "worst", "over 1.01")
    for kind, each in ratios.items():
        over = sum(ratio > 1.01 for ratio in each)
        row(kind, len(each), f"{np.median(each):.3f}", f"{max(each):.3f}", over)


if __name__ == "__main__":
    main()
