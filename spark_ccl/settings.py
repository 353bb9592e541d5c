"""Every setting of a fit, declared and validated once.

A setting has three spellings: the argument of ``cluster()`` (its name here), the param of
``KMeans`` and the flag of the job.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from spark_ccl.errors import InputError

Spelling = Literal["argument", "param", "flag"]

MAX_K = 10_000_000
LARGEST = 1e100
"""The largest value or weight. Past it, weighted sums of squares could overflow."""
SMALLEST = 1e-120
"""The smallest scale of the data. Below it, squared distances could underflow."""


@dataclass(frozen=True)
class Option:
    """What the API, the estimator and the command line need to know about one setting."""

    name: str
    param: str
    kind: type
    help: str
    default: object
    param_default: object
    choices: tuple[str, ...] = ()
    least: float | None = None
    most: float | None = None

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def spelled(self, spelling: Spelling) -> str:
        return {"argument": self.name, "param": self.param, "flag": self.flag}[spelling]

    def checked(self, value: object, spelling: Spelling = "argument") -> Any:
        """The value as a plain Python one, or an InputError in the caller's spelling."""
        if value is None and self.default is None:
            return None
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if not self._admits(value):
            raise InputError(f"{self.spelled(spelling)} must be {self._wanted()}, not {value!r}.")
        return self.kind(value)

    def _admits(self, value: object) -> bool:
        if self.kind is str:
            return isinstance(value, str) and (not self.choices or value in self.choices)
        if self.kind is bool or isinstance(value, bool | np.bool_):
            return self.kind is bool and isinstance(value, bool | np.bool_)
        least = -math.inf if self.least is None else self.least
        most = math.inf if self.most is None else self.most
        return isinstance(value, Integral if self.kind is int else Real) and least <= value <= most  # type: ignore[operator]

    def _wanted(self) -> str:
        if self.choices:
            return "one of " + ", ".join(self.choices)
        noun = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
        if self.most is not None:
            return f"{noun[self.kind]} from {self.least:,} to {self.most:,}"
        return noun[self.kind] + ("" if self.least is None else f" of at least {self.least}")


def _setting(default: object, param: str, kind: type, help: str, **rest: object) -> Any:
    rest.setdefault("param_default", default)
    return field(default=default, metadata={"param": param, "kind": kind, "help": help, **rest})


@dataclass(frozen=True, eq=False)
class Settings:
    """The settings of one fit. Build it with ``Settings.of``, which validates."""

    k: int = _setting(2, "k", int, "the number of clusters", least=1, most=MAX_K)
    ccl: str = _setting(
        "dynamic",
        "ccl",
        str,
        "how candidate lists are kept: dynamic renews them as needed, static never does, "
        "exact gives plain k-means' own result, off uses none",
        choices=("dynamic", "static", "exact", "off"),
    )
    ccl_size: int | None = _setting(
        None, "cclSize", int, "centers in each candidate list; chosen for you if unset", least=1
    )
    algorithm: str = _setting(
        "auto",
        "algorithm",
        str,
        "how a point finds its center among its candidates",
        choices=("auto", "lloyd", "elkan", "enhanced", "kdtree"),
    )
    init: str | None = _setting(
        None,
        "initMode",
        str,
        "how the starting centers are chosen; if unset, batched for a large k and else k-means||",
        choices=("k-means||", "k-means++", "random", "global", "batched"),
        param_default="k-means||",
    )
    init_steps: int = _setting(2, "initSteps", int, "sampling steps of k-means||", least=1)
    max_iter: int = _setting(
        300, "maxIter", int, "the most rounds; 0 returns the seeds", least=0, param_default=20
    )
    tol: float = _setting(
        0.0, "tol", float, "stop when no center moves further", least=0, param_default=1e-4
    )
    min_gain: float = _setting(
        1e-5,
        "minGain",
        float,
        "stop when a round lowers the cost by less than this fraction; 0 turns it off",
        least=0,
        most=1,
        param_default=0.0,
    )
    distance: str = _setting(
        "euclidean", "distanceMeasure", str, "the distance", choices=("euclidean", "cosine")
    )
    refine: bool = _setting(False, "refine", bool, "go on to escape the local minimum")
    balance: float | None = _setting(
        None,
        "balance",
        float,
        "the most that a cluster may weigh, as a multiple of the mean; no limit if unset",
        least=1.05,
        most=MAX_K,
    )
    sample: int | None = _setting(
        None, "sampleRows", int, "fit on about this many rows, then label all", least=1
    )
    seed: int = _setting(0, "seed", int, "the random seed; one seed gives one result")
    checkpoint: str | None = _setting(
        None, "checkpointDir", str, "a folder in which to save each round, and to resume from"
    )
    device: str = _setting(
        "cpu",
        "device",
        str,
        "cuda works on an NVIDIA GPU; on Spark it does only the labelling there",
        choices=("cpu", "cuda"),
    )

    initial_centers: np.ndarray | None = None
    """Given centers, at most k rows of d. They keep their numbers, and any others follow them."""
    chosen: bool = False
    """Whether ``initial_centers`` came from choosing k, and not from the user."""
    spelling: Spelling = "argument"
    total_shift: float = 0.0
    """If above 0, stop once the centers' squared moves add up to no more than this. It implements
    scikit-learn's ``tol``.
    """

    @classmethod
    def of(cls, values: Mapping[str, object], spelling: Spelling = "argument") -> Settings:
        """Validate values keyed by setting name. ``init`` may be a name or an array of centers."""
        given = dict(values)
        unknown = sorted(set(given) - set(OPTIONS))
        if unknown:
            raise InputError(f"There is no setting {unknown[0]!r}. Use: {', '.join(OPTIONS)}.")
        centers = None
        if not isinstance(given.get("init"), str | None):
            name = "initialCenters" if spelling == "param" else OPTIONS["init"].spelled(spelling)
            centers = checked_centers(given.pop("init"), name)
            given.setdefault("k", len(centers))
        checked = {name: OPTIONS[name].checked(value, spelling) for name, value in given.items()}
        settings = cls(**checked, initial_centers=centers, spelling=spelling)
        if centers is not None and len(centers) > settings.k:
            k = settings.spell("k")
            raise InputError(
                f"{len(centers)} starting centers were given but {k} is {settings.k}. "
                f"Set {k} to {len(centers)} or more, or give {settings.k} centers."
            )
        return settings

    @property
    def cosine(self) -> bool:
        return self.distance == "cosine"

    @property
    def may_relocate(self) -> bool:
        """Whether a center may be moved into another cluster to split it.

        That changes what its number means, so centers that the user gave are relocated only under
        ``refine``.
        """
        return self.initial_centers is None or self.chosen or self.refine

    def spell(self, name: str) -> str:
        """A setting's name as this caller writes it."""
        return OPTIONS[name].spelled(self.spelling)

    def as_dict(self) -> dict[str, object]:
        """The settings as JSON values."""
        values = {name: getattr(self, name) for name in OPTIONS}
        return values if self.initial_centers is None else {**values, "init": "given"}


OPTIONS: dict[str, Option] = {
    each.name: Option(name=each.name, default=each.default, **each.metadata)
    for each in fields(Settings)
    if each.metadata
}


def checked_centers(value: Any, name: str) -> np.ndarray:
    wanted = f"{name} must be k rows of d numbers, one row for each center"
    try:
        if hasattr(value, "detach"):  # A tensor, which may lie on a GPU.
            value = value.detach().cpu().double().numpy()
        elif hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):
            value = value.get()
        rows = value
        if not isinstance(value, np.ndarray) or value.dtype == object:
            rows = [row.toArray() if hasattr(row, "toArray") else row for row in value]
        centers = np.array(rows, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{wanted}.") from None
    if centers.ndim != 2 or centers.size == 0:
        raise InputError(f"{wanted}, not an array of shape {centers.shape}.")
    broken = np.flatnonzero(~(np.abs(centers) <= LARGEST).all(axis=1))
    if len(broken):
        raise InputError(
            f"Row {broken[0]} of {name} holds NaN, infinity or a value too large to square. "
            "Give finite centers."
        )
    return centers
