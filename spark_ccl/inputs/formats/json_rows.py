"""JSON: a value on each line, or one document that holds the rows.

Columns are in the order of their names, and dates stay text. Values that no single type holds,
such as numbers among words, become text: each is spelled as in JSON.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from spark_ccl.errors import InputError
from spark_ccl.inputs import limits
from spark_ccl.inputs.files.content import Content, extension
from spark_ccl.inputs.files.listing import Files
from spark_ccl.inputs.formats.format import Format
from spark_ccl.inputs.formats.json_limits import check_depth, document, has_scattered_keys
from spark_ccl.inputs.formats.text import decode, detect_encoding
from spark_ccl.inputs.source import Source

_TEXT, _BIG_INTEGER = pa.string(), pa.decimal128(38, 0)
_SIMPLE = {bool: pa.bool_(), float: pa.float64(), str: _TEXT}
_NUMBERS = [pa.int64(), _BIG_INTEGER, pa.float64()]
_MOST_FIELDS = 256
"""An inner object with more keys than this is a dictionary, and is kept as text."""
_BATCH_ROWS = 2000
_SHORT_LIST = 16
_VECTOR_KEY = re.compile("(?i)emb|vec|features|values")
_SPACE = re.compile(r"\s*")


class Json(Format):
    name, extensions = "json", ("json", "jsonl", "ndjson", "jsonlines")
    signature = (
        rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"'
        rb"|\[\s*[-\d][-+.\deE]*\s*,[-+.\deE\s,]*+(\]\s*([\[\],]|$)|$))"
    )
    types_by_all_rows = True

    def __init__(self, files: Files, source: Source) -> None:
        file = files.paths[0]
        head = files.head(file)
        self._encoding = source.hints.encoding or detect_encoding(head, file)
        text = decode(head, self._encoding, file, whole=False).strip()
        first, _, rest = text.partition("\n")
        by_name = extension(file) in self.extensions[1:] and text.startswith('{"')
        if self._encoding == "utf-8" and (rest or by_name) and _is_one_row(first):
            self.cut = "lines"
        self.has_no_ids = re.match(r"[\[\s]+[-\d]", text) is not None

    def read(
        self, content: Content, schema: pa.Schema | None, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        if self.cut is None:
            by_name = extension(content.file) in self.extensions[1:]
            text = decode(document(content, by_name), self._encoding, content.file)
            check_depth(text.encode("utf-8", "replace"), content.file, one_row_a_line=False)
            yield from _batches(_rows_of_file(text), schema, content.file)
            return
        seen = 0
        for block in content.lines():
            block = block.removeprefix(b"\xef\xbb\xbf")
            check_depth(block, content.file, one_row_a_line=True)
            table = _by_arrow(block, schema)
            if table is not None:
                yield from table.to_batches()
            else:
                yield from _batches(_rows_of_lines(block, content, seen), schema, content.file)
            seen += block.count(b"\n")

    def merged(self, schemas: list[pa.Schema]) -> pa.Schema:
        kinds: dict[str, pa.DataType] = {}
        for field in chain.from_iterable(schemas):
            kinds[field.name] = _common_type(kinds.get(field.name, pa.null()), field.type)
        return pa.schema(sorted(kinds.items()))

    def finished(self, schema: pa.Schema) -> pa.Schema:
        return pa.schema(field.with_type(_storable(field.type)) for field in schema)


def _is_one_row(line: str) -> bool:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return False
    return isinstance(value, dict) or _is_vector(value)


def _by_arrow(block: bytes, schema: pa.Schema | None) -> pa.Table | None:
    """Parse lines with Arrow, which is fast. Returns None wherever the result could differ from
    that of Python's parser, or would be mostly empty cells.
    """

    def read(known: pa.Schema | None) -> pa.Table:
        return pyarrow.json.read_json(
            pa.BufferReader(block),
            pyarrow.json.ReadOptions(block_size=len(block) + 1, use_threads=False),
            pyarrow.json.ParseOptions(explicit_schema=known),
        )

    if not block.lstrip().startswith(b"{") or (schema is None and has_scattered_keys(block)):
        return None
    try:
        table = read(schema)
        if schema is None:
            plain = pa.schema(sorted((field.name, _plain(field.type)) for field in table.schema))
            same = all(table.schema.field(field.name).type == field.type for field in plain)
            table = table.select(plain.names) if same else read(plain)
        table.validate(full=True)
    except pa.ArrowException:
        return None
    chunks = (chunk for column in table.columns for chunk in column.chunks)
    return None if schema is None and any(map(_may_be_rounded, chunks)) else table


def _plain(kind: pa.DataType) -> pa.DataType:
    """The type that Arrow inferred, with timestamps as text again and fields sorted by name."""
    if pa.types.is_struct(kind):
        return _object({field.name: _plain(field.type) for field in kind})
    if pa.types.is_list(kind):
        return pa.list_(_plain(kind.value_type))
    return _TEXT if pa.types.is_timestamp(kind) else kind


def _may_be_rounded(column: pa.Array) -> bool:
    """Whether a column may hold an integer beyond 64 bits, which Arrow reads as a rounded float."""
    if pa.types.is_struct(column.type):
        return any(map(_may_be_rounded, column.flatten()))
    if pa.types.is_list(column.type):
        return _may_be_rounded(column.flatten())
    return pa.types.is_floating(column.type) and (pc.max(pc.abs(column)).as_py() or 0) >= 2**53


def _rows_of_lines(block: bytes, content: Content, seen: int) -> list[Any]:
    rows = []
    for number, line in enumerate(block.split(b"\n"), seen + 1):
        try:
            rows += [json.loads(line)] if line.strip() else []
        except ValueError as error:
            raise InputError(
                f"{content.row(number)} is not JSON: {getattr(error, 'msg', error)} in "
                f"{line[:60].decode('utf-8', 'replace')!r}. Mend or remove it."
            ) from None
    return rows


def _rows_of_file(text: str) -> list[Any]:
    decoder, values = json.JSONDecoder(), []
    at = len(text) - len(text.lstrip())
    while at < len(text):
        value, at = decoder.raw_decode(text, at)
        values.append(value)
        at = _SPACE.match(text, at).end()  # type: ignore[union-attr]
    if len(values) == 1:
        return _rows_in(values[0]) or (values if isinstance(values[0], dict) else [])
    # A batch of rows on each line is as common as a row.
    return [row for each in values for row in (each if _is_rows(each) else [each])]


def _is_vector(value: object) -> bool:
    return isinstance(value, list) and bool(value) and type(value[0]) in (int, float)


def _is_rows(value: object) -> bool:
    some = [each for each in value[:100] if each] if isinstance(value, list) else []
    return bool(some) and all(isinstance(each, dict) or _is_vector(each) for each in some)


def _rows_in(value: object) -> list[Any] | None:
    """The rows of a document, in any of the shapes that pandas and vector stores give it."""
    if isinstance(value, list):
        return [value] if _is_vector(value) else value
    if not isinstance(value, dict) or not value:
        return None
    if value.get("type") == "FeatureCollection":  # GeoJSON
        return _rows_in(value.get("features"))
    items = list(value.values())
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        rows = [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
        labels = value.get("index") or []
        return [{"index": at, **row} for at, row in zip(labels, rows, strict=False)] or rows
    if len(value) > 1 and all(_is_vector(each) or each is None for each in items):
        return [{"key": key, "features": each} for key, each in value.items()]
    if tables := [each for each in items if isinstance(each, list) and _is_rows(each)]:
        count = max(map(len, tables))
        lists = {k: v for k, v in value.items() if isinstance(v, list) and len(v) == count}
        if len(lists) == 1 and any(map(_is_vector, items)):
            return _rows_beside_notes(value)
        if len(lists) == 1 and isinstance(next(iter(lists.values()))[0], dict):
            return next(iter(lists.values()))
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if any(map(_is_vector, items)):
        return _rows_beside_notes(value)
    objects = {key: each for key, each in value.items() if isinstance(each, dict) and each}
    vectors = [each for each in objects.values() if all(map(_is_vector, each.values()))]
    numbered = all(key.isdecimal() for each in objects.values() for key in each)
    if len(objects) == len(value) > 1 and not numbered and len(vectors) in (0, len(value)):
        alike = len({frozenset(each) for each in items}) <= (len(value) + 1) // 2
        if alike and not all(_is_column(each) for each in items):
            return [{"key": key, **each} for key, each in value.items()]
    if labels := max(vectors or (objects.values() if numbered else []), key=len, default=None):
        columns = {name: each for name, each in objects.items() if each.keys() <= labels.keys()}
        if len(labels) > 1:
            return [
                {"key": at, **{n: each.get(at) for n, each in columns.items()}} for at in labels
            ]
    return next(filter(None, map(_rows_in, objects.values())), None)


def _rows_beside_notes(value: dict[str, Any]) -> list[Any] | None:
    """The rows in an object that also holds lists of numbers, or None if it is one row itself.

    A short list with no vector's name, such as a shape or a bounding box, is a note about the rows
    beside it, if those hold more numbers.
    """
    lists = {key: each for key, each in value.items() if _is_vector(each)}
    if any(len(each) >= _SHORT_LIST or _VECTOR_KEY.search(key) for key, each in lists.items()):
        return None
    rows = _rows_in({key: each for key, each in value.items() if key not in lists}) or []
    return rows if _count_numbers(rows) > sum(map(len, lists.values())) else None


def _count_numbers(value: object) -> int:
    """The numbers in a value, counting only the start of each list."""
    if isinstance(value, dict):
        return sum(map(_count_numbers, value.values()))
    if isinstance(value, list):
        return sum(map(_count_numbers, value[:100]))
    return type(value) in (int, float)


def _is_column(cells: dict[str, Any]) -> bool:
    """Whether an object is a column of vectors keyed by row, and not a row.

    A column has many cells of one type, and a row has cells of several types.
    """
    return len(cells) > 2 and all(map(_is_vector, cells.values()))


def _batches(rows: list[Any], schema: pa.Schema | None, file: str) -> Iterator[pa.RecordBatch]:
    rows = list(map(_as_object, rows))
    columns = len(set(chain.from_iterable(rows)))
    limits.check_filled(len(rows), columns, sum(map(len, rows)), file)
    limits.check_columns(columns, file)
    for start in range(0, len(rows), _BATCH_ROWS):
        some = rows[start : start + _BATCH_ROWS]
        names = sorted({name for row in some for name in row}) if schema is None else schema.names
        arrays = []
        for name in names:
            cells = [row.get(name) for row in some]
            kind = _type_of(cells) if schema is None else schema.field(name).type
            arrays.append(pa.array(_as_type(cells, kind), kind))
        yield pa.record_batch(arrays, names)


def _as_object(row: object) -> dict[str, Any]:
    if isinstance(row, dict):
        return row
    if isinstance(row, list) and any(isinstance(each, str | list) for each in row):
        return {f"column_{at}": each for at, each in enumerate(row, 1)}
    return {"features": row}


def _type_of(values: list[Any]) -> pa.DataType:
    found = set(map(type, values)) - {type(None)}
    if found == {list}:
        return pa.list_(_type_of(list(chain.from_iterable(filter(None, values)))))
    if found == {dict}:
        objects = list(filter(None, values))
        names = {name for each in objects for name in each}
        if len(names) > _MOST_FIELDS:
            return _TEXT
        return _object({name: _type_of([each.get(name) for each in objects]) for name in names})
    if found in ({int}, {int, float}):
        peak = max(abs(each) for each in values if type(each) is int)
        if float in found:
            return pa.float64() if peak <= 2**53 else _TEXT
        return pa.int64() if peak < 2**63 else _BIG_INTEGER if peak < 10**38 else _TEXT
    return _SIMPLE.get(found.pop(), _TEXT) if len(found) == 1 else _TEXT if found else pa.null()


def _object(kinds: dict[str, pa.DataType]) -> pa.DataType:
    return pa.struct(sorted(kinds.items())) if len(kinds) <= _MOST_FIELDS else _TEXT


def _common_type(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    if one == other or pa.types.is_null(other):
        return one
    if pa.types.is_null(one):
        return other
    if pa.types.is_list(one) and pa.types.is_list(other):
        return pa.list_(_common_type(one.value_type, other.value_type))
    if pa.types.is_struct(one) and pa.types.is_struct(other):
        kinds = {field.name: field.type for field in one}
        kinds |= {f.name: _common_type(kinds.get(f.name, pa.null()), f.type) for f in other}
        return _object(kinds)
    if pa.int64() in (one, other) and one in _NUMBERS and other in _NUMBERS:
        return max(one, other, key=_NUMBERS.index)
    return _TEXT


def _storable(kind: pa.DataType) -> pa.DataType:
    """The type with text in place of empty objects, which Parquet cannot hold, and of the null
    type, which Spark cannot.
    """
    if pa.types.is_list(kind):
        return pa.list_(_storable(kind.value_type))
    if pa.types.is_struct(kind) and kind.num_fields:
        return pa.struct([(field.name, _storable(field.type)) for field in kind])
    return _TEXT if pa.types.is_struct(kind) or pa.types.is_null(kind) else kind


def _as_type(values: list[Any], kind: pa.DataType) -> list[Any]:
    if kind == _TEXT:
        return [_as_text(each) for each in values]
    if kind == _BIG_INTEGER:
        return [None if each is None else Decimal(each) for each in values]
    if pa.types.is_list(kind) and kind.value_type not in (pa.float64(), pa.int64()):
        return [None if each is None else _as_type(each, kind.value_type) for each in values]
    if pa.types.is_struct(kind):
        cells = {f.name: _as_type([(e or {}).get(f.name) for e in values], f.type) for f in kind}
        return [
            None if each is None else {name: column[at] for name, column in cells.items()}
            for at, each in enumerate(values)
        ]
    return values


def _as_text(value: object) -> str | None:
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    # Text that was cut in the middle of an emoji holds half a character, which UTF-8 cannot.
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()
