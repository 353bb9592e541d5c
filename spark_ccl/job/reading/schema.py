"""A table's columns, and finding the ones that the user names."""

from __future__ import annotations

from dataclasses import dataclass
from difflib import get_close_matches
from enum import Enum
from functools import cached_property

import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.job.names import folded, listed
from spark_ccl.job.reading.dialect import Dialect
from spark_ccl.job.reading.numbers import is_text

VECTOR_FIELDS = ["type", "size", "indices", "values"]


class Kind(Enum):
    NUMBER = "numbers"
    TEXT = "text"
    BOOLEAN = "true or false"
    VECTOR = "arrays"
    OTHER = "not numbers"


def kind_of(kind: pa.DataType) -> Kind:
    types = pa.types
    if types.is_dictionary(kind):
        return kind_of(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Kind.NUMBER
    if is_text(kind) or types.is_null(kind) or str(kind) == "string_view":
        return Kind.TEXT
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return Kind.VECTOR if kind_of(kind.value_type) is Kind.NUMBER else Kind.OTHER
    if types.is_struct(kind) and [field.name for field in kind] == VECTOR_FIELDS:
        return Kind.VECTOR
    return Kind.BOOLEAN if types.is_boolean(kind) else Kind.OTHER


@dataclass(frozen=True)
class Schema:
    source: str
    format: str
    kinds: dict[str, Kind]
    dialect: Dialect | None = None
    remark: str = ""
    """Something about the files that the user should know."""

    @property
    def decimal(self) -> str | None:
        return self.dialect.decimal if self.dialect else None

    @property
    def untyped(self) -> bool:
        """Whether only its cells can tell if a text column is meant as numbers."""
        return self.format in ("csv", "json")

    def find(self, name: str) -> str | None:
        return name if name in self.kinds else self._by_folded.get(folded(name))

    def named(self, name: str, flag: str) -> str:
        if found := self.find(name):
            return found
        close = get_close_matches(name, self.kinds, n=1)
        advice = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"{flag} names {name!r}, but {self.source} has no such column.{advice} "
            f"It has: {listed(list(self.kinds))}."
        )

    def all_named(self, items: list[str], flag: str) -> list[str]:
        """An item is a list of names parted by commas, unless it is one column's name."""
        parts = [
            part for item in items for part in ([item] if self.find(item) else item.split(","))
        ]
        return list(dict.fromkeys(self.named(part, flag) for part in parts if part.strip()))

    @cached_property
    def _by_folded(self) -> dict[str, str]:
        return {folded(name): name for name in self.kinds}
