"""What ``device`` does: where a fit or a search runs. Importing this imports no PyTorch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError
from spark_ccl.fitting.drawing import Stream, generator
from spark_ccl.fitting.fit import fit as fit_on_cores
from spark_ccl.fitting.plan import check_input
from spark_ccl.fitting.results import Fit, Progress, Step, finished
from spark_ccl.fitting.seeding.plusplus import refilled
from spark_ccl.gpu import WAY_OUT
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import OPTIONS, Settings
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.operation import Operation
from spark_ccl.shard.search.exact import NearestCenters
from spark_ccl.shard.shard import Shard

if TYPE_CHECKING:
    from spark_ccl.gpu.labelling import BlockSearch

_ONLY_DEFAULTS = ("ccl_size", "algorithm", "refine", "balance", "checkpoint")
_LACKING = {"ccl": ("static",), "init": ("k-means||", "global")}


def fit(
    engine: Engine,
    settings: Settings,
    progress: Progress,
    *,
    label: bool = False,
    measure: bool = True,
    on_spark: bool = False,
) -> Fit:
    """``fitting.fit`` on the settings' device. On Spark, only its last pass goes to the card."""
    if settings.device == "cpu":
        return fit_on_cores(engine, settings, progress, label=label, measure=measure)
    if on_spark:
        return _fit_on_spark(engine, settings, progress, measure)
    check_settings(settings)
    check_input(engine.info, settings)
    if engine.info.sparse:
        raise InputError(f"A fit on the GPU needs dense rows. Make them dense, or {WAY_OUT}.")
    from spark_ccl.gpu.fit import fit_on_card
    from spark_ccl.gpu.source import Source

    source = Source.of_points([part for part in engine.run(_Collect()).parts if len(part)])
    # The engine has drawn the sample, if one was asked for.
    whole, settings = measure and not engine.is_sampled, replace(settings, sample=None)
    result, _ = fit_on_card(source, settings, progress, measure=whole)
    if measure and result.labels is None:
        result = _measured(result, engine, progress, label)
    return replace(result, rows=engine.whole.rows)


def is_array(points: Any) -> bool:
    """Whether this is a matrix that can go straight to the card, or that lies there already."""
    if isinstance(points, np.ndarray):
        return points.ndim == 2 and points.size > 0 and points.dtype.names is None
    dense = "sparse" not in str(getattr(points, "layout", ""))
    return (
        hasattr(type(points), "__dlpack__") and dense and _is_matrix(getattr(points, "shape", ()))
    )


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) > 0


def fit_array(
    points: Any,
    weights: object,
    settings: Settings,
    progress: Progress,
    name: str = "points",
    columns: tuple[str, ...] = (),
    sklearn_tol: float | None = None,
) -> Fit:
    """A ``finished`` fit on the card, with labels, of an array that has not been checked."""
    check_settings(settings)
    if hasattr(points, "tocsr"):
        raise InputError(f"A fit on the GPU needs dense rows. Make them dense, or {WAY_OUT}.")
    from spark_ccl.gpu.fit import fit_on_card
    from spark_ccl.gpu.source import Source

    source = Source.of_array(points, weights, settings.cosine, name)
    result, fitted = fit_on_card(source, settings, progress, measure=True, sklearn_tol=sklearn_tol)
    if result.labels is None:
        progress(Step("labelling", 0, None))
        labels, squared = NearestOnCard(result.centers).of_batches([source], 1)
        tally = _Tally.of(labels[:, 0], squared[:, 0], source.weights, len(result.centers))
        result = tally.put_in(result)
    return finished(result, settings, fitted, Preparation(columns) if columns else None)


def check_settings(settings: Settings) -> None:
    """Refuse what a fit on the card lacks."""
    for name in (*_ONLY_DEFAULTS, *_LACKING):
        value = getattr(settings, name)
        if value in _LACKING[name] if name in _LACKING else value != OPTIONS[name].default:
            option = settings.spell(name)
            shown = option if value is True else f"{option} {value}"
            raise InputError(f"A fit on the GPU has no {shown}. Leave {option} out, or {WAY_OUT}.")
    _check_installed()


def _check_installed() -> None:
    if absent := [name for name in ("torch", "triton") if find_spec(name) is None]:
        raise InputError(
            f"The GPU needs {' and '.join(absent)}. Install spark-ccl with its extra [gpu] on "
            f"each machine that has a GPU, or {WAY_OUT}."
        )


class NearestOnCard:
    """``NearestCenters`` on the card. It can be made and pickled on a machine that has none."""

    def __init__(self, centers: np.ndarray, prices: np.ndarray | None = None) -> None:
        self._centers = np.asarray(centers, np.float64)
        self._prices = None if prices is None else np.asarray(prices, np.float64)
        self.k = len(self._centers)

    def __call__(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        labels, squared = self.several(points, 1)
        return labels[:, 0], squared[:, 0]

    def several(self, points: Points, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        return self.of_batches([points], wanted)

    def of_batches(
        self, batches: Iterable[Any], wanted: int, cosine: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """``several`` for batches of points, or for unchecked arrays, which need ``cosine``."""
        return self._search(batches, wanted, cosine)

    @cached_property
    def _search(self) -> BlockSearch:
        _check_installed()
        from spark_ccl.gpu.labelling import BlockSearch

        return BlockSearch(self._centers, self._prices)

    def __reduce__(self) -> tuple[object, ...]:
        return NearestOnCard, (self._centers, self._prices)


def nearest_centers(
    centers: np.ndarray, prices: np.ndarray | None, device: str
) -> NearestCenters | NearestOnCard:
    on_card = OPTIONS["device"].checked(device) == "cuda"
    return (NearestOnCard if on_card else NearestCenters)(centers, prices)


def _fit_on_spark(engine: Engine, settings: Settings, progress: Progress, measure: bool) -> Fit:
    # A missing GPU must show before the rounds, and not after them.
    engine.run(_CheckCard(), "check the GPU")
    # The rounds are the same on either device, so either may resume the other's checkpoint.
    result = fit_on_cores(engine, replace(settings, device="cpu"), progress, measure=False)
    if not measure:
        return result
    result = _measured(result, engine, progress, label=False)
    refill = settings.may_relocate and settings.ccl == "dynamic" and settings.max_iter > 0
    refill &= not engine.is_sampled and result.prices is None
    random = generator(settings.seed, Stream.REFILL)
    while refill and len(empty := np.flatnonzero(np.asarray(result.weights) <= 0)):
        if (moved := refilled(engine, result.centers, empty, random)) is None:
            break
        result = _measured(replace(result, centers=moved), engine, progress, label=False)
    return result


def _measured(result: Fit, engine: Engine, progress: Progress, label: bool) -> Fit:
    progress(Step("labelling", 0, None))
    operation = _Label(NearestOnCard(result.centers, result.prices), label)
    return engine.run_on_all(operation, "true labels and cost").put_in(result)


class _Tally(NamedTuple):
    sizes: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    labels: list[np.ndarray]

    @classmethod
    def of(
        cls, labels: np.ndarray, squared: np.ndarray, weights: np.ndarray | None, k: int
    ) -> _Tally:
        weights = np.ones(len(labels)) if weights is None else weights
        totals = (np.bincount(labels, each, k) for each in (weights, weights * squared))
        return cls(np.bincount(labels, minlength=k), next(totals), next(totals), [labels])

    def put_in(self, result: Fit) -> Fit:
        costs = self.costs / (2 if result.distance == "cosine" else 1)
        labels = np.concatenate(self.labels) if self.labels else None
        result = replace(result, sizes=self.sizes, weights=self.weights, labels=labels)
        return replace(result, costs=costs, cost=float(costs.sum()))


@dataclass(frozen=True, eq=False)
class _Label(Operation[_Tally]):
    nearest: NearestOnCard
    label: bool

    def __call__(self, shard: Shard) -> _Tally:
        points = shard.points
        weights = points.weights if len(points.weights) else None
        tally = _Tally.of(*self.nearest(points), weights, self.nearest.k)
        return tally if self.label else tally._replace(labels=[])


class _Collected(NamedTuple):
    parts: list[Points]


class _Collect(Operation[_Collected]):
    """Views of the points, for an engine in this process."""

    def __call__(self, shard: Shard) -> _Collected:
        return _Collected([shard.points])


class _CheckCard(Operation[_Collected]):
    def __call__(self, shard: Shard) -> _Collected:
        _check_installed()
        from spark_ccl.gpu import card

        with card.opened():
            return _Collected([])
