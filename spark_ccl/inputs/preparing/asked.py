"""What the caller said about the columns, and the caller's own names for those options."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.settings import Spelling

MISSING = ("error", "drop", "mean")

_NAMES = {
    "columns": ("columns", "inputCols"),
    "features_col": ("columns", "featuresCol"),
    "categorical": ("categorical", "categoricalCols"),
    "log": ("log", "logCols"),
    "weight_col": ("weights", "weightCol"),
    "label_col": ("label_col", "labelCol"),
}
"""The argument and the param that stand for a flag, unless they have the flag's name."""


@dataclass(frozen=True)
class Selection:
    """The options that choose the features and prepare them."""

    features_col: str | None = None
    columns: list[str] | None = None
    exclude: list[str] = field(default_factory=list)
    weight_col: str | None = None
    missing: str | None = None
    standardize: bool = False
    categorical: list[str] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    spelling: Spelling = "flag"

    @classmethod
    def of(
        cls,
        spelling: Spelling,
        columns: object = None,
        categorical: object = None,
        log: object = None,
        standardize: object = False,
        missing: object = None,
    ) -> Selection:
        """Validate the values that a Python caller gave."""
        spell = cls(spelling=spelling).spell
        if not isinstance(standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, not {standardize!r}.")
        if not (missing is None or (isinstance(missing, str) and missing in MISSING)):
            raise InputError(f"missing must be one of {', '.join(MISSING)}, not {missing!r}.")
        asked = cls(
            columns=None if columns is None else _names(columns, spell("columns")),
            categorical=_names(categorical, spell("categorical")),
            log=_names(log, spell("log")),
            standardize=bool(standardize),
            missing=missing,
            spelling=spelling,
        )
        if asked.columns == [] and not asked.categorical and not asked.log:
            raise InputError(f"{spell('columns')} is empty. Name a column, or leave it out.")
        return asked

    @property
    def prepares(self) -> bool:
        """Whether rows are to be changed or dropped."""
        changes = self.standardize or self.categorical or self.log
        return bool(changes) or self.missing in ("drop", "mean")

    def spell(self, name: str, value: str | None = None) -> str:
        """An option, with a value if one is given, as this caller writes it."""
        if self.spelling == "flag":
            return f"--{name.replace('_', '-')} {value or ''}".strip()
        spelled = _NAMES.get(name, (name, name))[self.spelling == "param"]
        if value is None:
            return spelled
        is_list = spelled in ("columns", "categorical", "log") or spelled.endswith("Cols")
        return f'{spelled}=["{value}"]' if is_list else f'{spelled}="{value}"'

    @property
    def how_to_drop(self) -> str:
        """The option by which a fitted model gives a bad row no label."""
        if self.spelling == "param":
            return self.spell("handleInvalid", "keep")
        return self.spell("missing", "drop")

    @property
    def how_to_exclude(self) -> str:
        """The end of a sentence that starts "Leave it out"."""
        if self.spelling == "flag":
            return "with --exclude"
        return f"by naming the others in {self.spell('columns')}"


def _names(value: object, option: str) -> list[str]:
    if value is None or isinstance(value, str):
        return [value] if value else []
    if not isinstance(value, Iterable):
        raise InputError(f"{option} must be a list of columns' names, not {value!r}.")
    return list(map(str, value))
