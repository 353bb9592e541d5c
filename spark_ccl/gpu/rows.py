"""Points on the card."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from spark_ccl.gpu import kernels


@dataclass(frozen=True, eq=False)
class Rows:
    values: Tensor
    """(n, d), contiguous, in the type that the user gave."""
    factors: Tensor
    """(n,) float64 by which each row is multiplied: 1 / length for cosine, and otherwise 1."""
    weights: Tensor
    """(n,) float64"""
    peak: float = 0.0
    """No coordinate of a point is larger in magnitude. Only a fit needs it."""

    @classmethod
    def of(cls, values: Tensor) -> Rows:
        ones = torch.ones(len(values), dtype=torch.float64, device=values.device)
        return cls(values, ones, ones)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice | Tensor) -> Rows:
        return Rows(self.values[part], self.factors[part], self.weights[part], self.peak)

    @property
    def d(self) -> int:
        return self.values.shape[1]

    @property
    def device(self) -> torch.device:
        return self.values.device

    def points(self, which: Tensor) -> Tensor:
        """Some points, as float64."""
        return self.values[which].double() * self.factors[which, None]

    def measure(self, centers: Tensor, labels: Tensor, which: Tensor | None = None) -> Tensor:
        """The float64 squared distance from each point, or each of ``which``, to its center.

        A point with a negative label is not read, and gets 0.
        """
        n, shape = len(labels), kernels.shape_of(kernels.measure, labels)
        which = torch.arange(n, device=self.device) if which is None else which
        squared = torch.empty(n, dtype=torch.float64, device=self.device)
        kernels.measure[(-(-n // shape["R"]),)](
            self.values, self.factors, centers, which, labels.int(), squared, n, D=self.d, **shape
        )
        return squared


def unit(rows: Tensor) -> Tensor:
    """Rows scaled to length 1. A zero row stays as it is."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / torch.where(lengths > 0, lengths, 1)
