"""From a text file's bytes to its characters, and from those to rows of cells."""

from __future__ import annotations

import codecs
import csv
import importlib.util
import re
from collections.abc import Iterable, Iterator
from types import ModuleType

from spark_ccl.errors import InputError
from spark_ccl.inputs import limits

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes, file: str) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    start = head[:4096]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) // 200):
        raise InputError(
            f"{file} is a binary file of no format that this job knows. If it is bare numbers, "
            "load them with numpy.fromfile, reshape them and save them with numpy.save. "
            "Otherwise name its --format, or if it is text, its --encoding."
        )
    if even or odd:
        line = head[: head.index(0)].count(b"\n") + 1
        raise InputError(
            f"Line {line:,} of {file} has a NUL character, which text should not. Remove it, or "
            "pass --encoding utf-8 to keep it."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Western words have an accent here and there; other scripts are all high bytes.
        if re.search(rb"[\x80-\xff]{4}", head):
            raise InputError(
                f"{file} is not UTF-8 and does not look like Windows-1252. "
                "Name its encoding with --encoding, such as cp1251, gbk or cp932."
            ) from None
        return "windows-1252"
    return "utf-8"


def decode(data: bytes, encoding: str, file: str, *, whole: bool = True) -> str:
    """Text with "\\n" line ends. Unless ``whole``, the bytes may stop within a character."""
    decoder = codecs.getincrementaldecoder(encoding)()
    return _tidied(_decoded(decoder, data, whole, encoding, file))


def decode_blocks(blocks: Iterable[bytes], encoding: str, file: str) -> Iterator[str]:
    """Like ``decode``, for a file in blocks that stop anywhere. Each text stops at a line's end."""
    decoder, held = codecs.getincrementaldecoder(encoding)(), ""
    for block in blocks:
        held += _decoded(decoder, block, False, encoding, file)
        # A "\r" at the very end may be half of "\r\n".
        if end := max(held.rfind("\n"), held.rfind("\r", 0, -1)) + 1:
            yield _tidied(held[:end])
            held = held[end:]
        if len(held) > limits.LINE_BYTES:
            raise limits.line_too_long(file)
    if held := held + _decoded(decoder, b"", True, encoding, file):
        yield _tidied(held)


def _decoded(
    decoder: codecs.IncrementalDecoder, data: bytes, last: bool, encoding: str, file: str
) -> str:
    try:
        return decoder.decode(data, last)
    except UnicodeError as error:
        found = getattr(error, "start", 0)
        near = data[max(0, found - 20) : found + 20].decode("ascii", "replace")
        raise InputError(
            f"{file} is not {encoding} text near {near!r}. "
            "Name its encoding with --encoding, such as windows-1252."
        ) from None


def _tidied(text: str) -> str:
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""


def _own_parser() -> ModuleType:
    """A second instance of the module behind ``csv``, which takes cells as long as ours.

    The limit on a cell belongs to the module, so raising that of ``csv`` would raise it for the
    whole program.
    """
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(limits.LINE_BYTES)
    return parser


_PARSER = _own_parser()


def split(
    lines: Iterable[str], delimiter: str, *, quotes: bool = True, strict: bool = False
) -> Iterator[list[str]]:
    """Rows of trimmed cells. A blank line gives an empty row, so that rows keep their numbers."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    rows = _PARSER.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        strict=strict,
    )
    try:
        for row in rows:
            yield [cell.strip() for cell in row]
    except _PARSER.Error as error:
        raise csv.Error(*error.args) from None


def with_lists_quoted(text: str, delimiter: str) -> str:
    """The text, with quotes added around each cell that is an unquoted list of numbers."""
    gap = "\t " if delimiter == SPACES else re.escape(delimiter)
    item = r"(?:[-+.\deE\s,;]|nan|inf|np\.float\d+\([^()]*\))*+"
    lists = rf"(?:array\(|tensor\()?\[++{item}\]++(?:, dtype=[\w.]+)?\)?|\({item}\)|\{{{item}\}}"
    # Quoted cells are matched too, so that nothing inside one is touched.
    cell = rf'(?:^|(?<=[{gap}])) ?(?:"(?:[^"]++|"")*+"|({lists})(?= *(?:[{gap}]|$)))'
    return re.sub(
        cell,
        lambda found: found[0].replace(found[1], f'"{found[1]}"') if found[1] else found[0],
        text,
        flags=re.M,
    )


def trimmed(row: list[str]) -> list[str]:
    """The row without the empty cells that spreadsheets leave at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def excerpt(row: list[str], delimiter: str) -> str:
    """The start of a row, for a message."""
    line = delimiter.join(row)
    return repr(line if len(line) <= 60 else line[:57] + "...")


def is_comment(row: list[str], delimiter: str) -> bool:
    """Whether a row's line starts with "# ", or is just "#", as NumPy writes a header or footer."""
    alone = row[:1] == ["#"] and (delimiter == SPACES or not any(row[1:]))
    return alone or (bool(row) and row[0].startswith("# "))


def uncommented(row: list[str], delimiter: str) -> list[str]:
    """A header's names, without the "# " that NumPy puts before them."""
    if row[0] == "#" and delimiter == SPACES:
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]]
