"""From a text file's bytes to its characters."""

from __future__ import annotations

import codecs
import re

from spark_ccl.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect(head: bytes, file: str) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError(
            f"{file} holds NUL bytes. Name its --format, or if it is text, its --encoding."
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
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, whole)
    except UnicodeError as error:
        found = getattr(error, "start", 0)
        near = data[max(0, found - 20) : found + 20].decode("ascii", "replace")
        raise InputError(
            f"{file} is not {encoding} text near {near!r}. "
            "Name its encoding with --encoding, such as windows-1252."
        ) from None
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
