"""The params of ``KMeans`` and ``KMeansModel``: one for each setting, and MLlib's others."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasFeaturesCol, HasPredictionCol, HasWeightCol

from spark_ccl.errors import InputError
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.labelling.spark import NewColumns
from spark_ccl.settings import OPTIONS, Settings

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Declaration:
    name: str
    doc: str
    convert: Callable[[object], object]
    default: object


def _to_text(value: object) -> str:
    return TypeConverters.toString(os.fspath(value) if isinstance(value, os.PathLike) else value)


def _to_names(value: object) -> list[str]:
    return TypeConverters.toListString([value] if isinstance(value, str) else value)


def _to_centers(value: object) -> np.ndarray | None:
    if isinstance(value, str):
        raise TypeError("Give k rows of numbers. A seeding method goes in initMode.")
    if hasattr(value, "columns"):
        from spark_ccl.inputs.python.frames import is_frame, read_centers

        value = read_centers(value)[0] if is_frame(value) else value
    return Settings.of({"init": value}, spelling="param").initial_centers


_CONVERTERS: dict[type, Callable[[object], object]] = {
    int: TypeConverters.toInt,
    float: TypeConverters.toFloat,
    bool: TypeConverters.toBoolean,
    str: _to_text,
}
_NO_EFFECT = "accepted as in MLlib, and has no effect"

COMMON_PARAMS = [
    *(
        Declaration(
            option.param,
            option.help + (f" ({', '.join(option.choices)})" if option.choices else ""),
            _CONVERTERS[option.kind],
            option.param_default,
        )
        for option in OPTIONS.values()
    ),
    Declaration("inputCols", "the columns to cluster, in place of featuresCol", _to_names, None),
    Declaration(
        "categoricalCols",
        "columns such as gender or region to cluster too, each with the say of one "
        "standardized column",
        _to_names,
        None,
    ),
    Declaration("logCols", "columns to cluster by their logarithms", _to_names, None),
    Declaration(
        "standardize",
        "scale each column to mean 0 and deviation 1",
        TypeConverters.toBoolean,
        False,
    ),
    Declaration(
        "missing",
        "on an empty cell: stop, give its row no cluster, or fill in the mean (error, drop, mean)",
        _to_text,
        "error",
    ),
    Declaration(
        "handleInvalid",
        "on a row with a null or NaN, or under cosine with only zeros: stop, or keep it with a "
        "null label (error, keep)",
        _to_text,
        "error",
    ),
    Declaration("residualCol", "a column for the row minus its center", _to_text, None),
    Declaration("distanceCol", "a column for the distance to the center", _to_text, None),
    Declaration("numNearest", "how many centers nearestCol lists", TypeConverters.toInt, 1),
    Declaration(
        "nearestCol",
        "a column for the nearest centers, added once this or numNearest is set; their distances "
        "go in a column of the same name that ends in _distances",
        _to_text,
        "nearest",
    ),
    Declaration(
        "progress",
        "show a bar in a terminal or notebook, once a fit has taken two seconds",
        TypeConverters.toBoolean,
        True,
    ),
    Declaration("solver", _NO_EFFECT, _to_text, "auto"),
    Declaration("maxBlockSizeInMB", _NO_EFFECT, TypeConverters.toFloat, 0.0),
    Declaration("intermediateStorageLevel", _NO_EFFECT, _to_text, "MEMORY_AND_DISK"),
]
"""The params that both ``KMeans`` and ``KMeansModel`` have."""
INITIAL_CENTERS = Declaration(
    "initialCenters", "k starting centers, which take the place of initMode", _to_centers, None
)


def with_params(*declarations: Declaration) -> Callable[[_Class], _Class]:
    """Give a class a Param and a getter for each declaration."""

    def decorate(cls: _Class) -> _Class:
        for each in declarations:
            setattr(cls, each.name, Param(Params._dummy(), each.name, each.doc, each.convert))
            _attach(cls, "get", each.name, _getter(each.name))
        return cls

    return decorate


def with_setters(*names: str) -> Callable[[_Class], _Class]:
    """Give a class a setter for each of the params that it has under these names."""

    def decorate(cls: _Class) -> _Class:
        for name in names:
            _attach(cls, "set", name, _setter(name))
        return cls

    return decorate


def _getter(name: str) -> Callable[..., object]:
    return lambda self: self.getOrDefault(name)


def _setter(name: str) -> Callable[..., object]:
    return lambda self, value: self._set(**{name: value})


def _attach(cls: type, verb: str, name: str, method: Callable[..., object]) -> None:
    method.__name__ = verb + name[0].upper() + name[1:]
    method.__qualname__ = f"{cls.__name__}.{method.__name__}"
    method.__doc__ = f"{verb.title()} {name}: {getattr(cls, name).doc}"
    setattr(cls, method.__name__, method)


@with_params(*COMMON_PARAMS)
class KMeansParams(HasFeaturesCol, HasPredictionCol, HasWeightCol):
    """The params that the estimator hands on to its model."""

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**{each.name: each.default for each in COMMON_PARAMS})

    if TYPE_CHECKING:
        # ``with_params`` and ``with_setters`` add the params and their accessors at run time.
        def __getattr__(self, name: str) -> Any: ...

    def __setstate__(self, state: dict[str, object]) -> None:
        """Unpickle, and add any params that did not exist in the release that pickled this."""
        self.__dict__.update(state)
        for each in COMMON_PARAMS:
            if each.name not in state:
                setattr(self, each.name, getattr(type(self), each.name)._copy_new_parent(self))
                self._params = None
                self._setDefault(**{each.name: each.default})

    def _set(self, **values: object) -> Self:
        # MLlib's signature has seed=None and weightCol=None, meaning "not set".
        for name, value in values.items():
            if value is None:
                self.clear(self.getParam(name))
        return super()._set(**{name: value for name, value in values.items() if value is not None})

    def _weight_col(self) -> str | None:
        return (self.getWeightCol() if self.isDefined("weightCol") else None) or None

    def _keeps_invalid(self) -> bool:
        if (rule := self.getHandleInvalid()) not in ("error", "keep"):
            raise InputError(f"handleInvalid must be one of error, keep, not {rule!r}.")
        return bool(rule == "keep")

    def _with_columns(self, asked: Selection) -> Selection:
        return replace(asked, features_col=self.getFeaturesCol(), weight_col=self._weight_col())

    def _new_columns(self) -> NewColumns:
        """What ``transform`` adds."""
        count = self.getNumNearest()
        if count < 1:
            raise InputError(f"numNearest must be a whole number of at least 1, not {count}.")
        asked = self.isSet("numNearest") or self.isSet("nearestCol")
        nearest = self.getNearestCol() if asked else None
        distances = f"{nearest}_distances" if nearest else None
        names = self.getPredictionCol(), self.getDistanceCol(), nearest, distances
        return NewColumns(*names, count, self.getResidualCol(), self._keeps_invalid())

    def _by_name(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The values that were set, and the defaults."""
        return (
            {param.name: value for param, value in self._paramMap.items()},
            {param.name: value for param, value in self._defaultParamMap.items()},
        )

    def _restore(
        self, uid: str, values: Mapping[str, object], defaults: Mapping[str, object]
    ) -> None:
        """Set the params that ``_by_name`` gave. Skip unknown ones, as from a later MLlib."""
        self._resetUid(uid)
        self._setDefault(**{name: defaults[name] for name in defaults if self.hasParam(name)})
        self._set(**{name: values[name] for name in values if self.hasParam(name)})
