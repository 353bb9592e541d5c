"""Refusing JSON that is too large or too deep, before a parser is given it."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.errors import InputError
from spark_ccl.inputs import limits
from spark_ccl.inputs.files.content import Content

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\n'))
_STEP_BYTES = 1 << 22
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


def document(content: Content, one_row_a_line: bool) -> bytes:
    """Read the whole file, and refuse it as soon as it is seen to pass a limit."""
    blocks: list[bytes] = []
    size = run = 0
    marks = [b"\n"] if one_row_a_line else [b"[", b"{", b":"]
    for block in content.blocks():
        size, last = size + len(block), max(map(block.rfind, marks))
        run = run + len(block) if last < 0 else len(block) - last
        if run > limits.LINE_BYTES:
            if one_row_a_line:
                raise limits.line_too_long(content.file)
            raise InputError(
                f"{content.file} has a single value or vector of more than "
                f"{limits.megabytes(limits.LINE_BYTES)}, which is the limit. Give each point a "
                "list of its own, or save the matrix as .npy."
            )
        if size > max(limits.LINE_BYTES, limits.DOCUMENT_EXPANSION * content.stored_bytes):
            raise InputError(
                f"{content.file} unpacks to more than {limits.DOCUMENT_EXPANSION} times its size, "
                "which is the limit for a JSON document. If it is sound, unpack it first."
            )
        if max(size, content.stored_bytes) > limits.DOCUMENT_BYTES:
            raise InputError(
                f"{content.file} is a JSON document of more than "
                f"{limits.megabytes(limits.DOCUMENT_BYTES)}, which is the limit. Save it with a "
                "row on each line, or as Parquet."
            )
        blocks.append(block)
    return b"".join(blocks)


def has_scattered_keys(lines: bytes) -> bool:
    """Whether these lines share so few keys, at any depth, that a column for each would make a
    nearly empty table.
    """
    if b"\\" in lines:
        lines = lines.replace(b"\\\\", b"").replace(b'\\"', b"")
    text = np.frombuffer(lines, np.uint8)
    quotes = np.flatnonzero(text[:-1] == ord('"'))
    if len(quotes) < 2:
        return False
    # The text is cut at each quote. A key is a piece whose closing quote has a colon after it.
    buffers = [None, pa.py_buffer(quotes.astype(np.int64)), pa.py_buffer(lines)]
    pieces = pa.Array.from_buffers(pa.large_binary(), len(quotes) - 1, buffers)
    after = text[quotes[1:] + 1]
    spaced = text[np.minimum(quotes[1:] + 2, len(text) - 1)]
    keys = pieces.filter(pa.array(np.where(after == ord(" "), spaced, after) == ord(":")))
    return limits.is_nearly_empty(lines.count(b"\n"), len(pc.unique(keys)), len(keys))


def check_depth(text: bytes, file: str, one_row_a_line: bool) -> None:
    """Refuse UTF-8 JSON that is nested too deep. Python's parser would raise on it, and Arrow's
    would crash.
    """
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    structure = text.translate(None, _NOT_STRUCTURE)
    # Each line is checked alone. The unclosed brackets of truncated lines would add up to any
    # depth, and the parser has a better message for those.
    pieces = structure.split(b"\n") if one_row_a_line else [structure]
    if any(_is_too_deep(each) for each in pieces if len(each) > limits.DEPTH):
        raise InputError(
            f"{file} has lists or objects nested more than {limits.DEPTH} deep, which is the "
            "limit. Flatten them."
        )


def _is_too_deep(structure: bytes) -> bool:
    if structure.count(b"[") + structure.count(b"{") <= limits.DEPTH:
        return False
    depth, quoted = 0, False
    for start in range(0, len(structure), _STEP_BYTES):
        marks = np.frombuffer(structure[start : start + _STEP_BYTES], np.uint8)
        inside = np.logical_xor.accumulate(marks == ord('"')) ^ quoted
        depths = depth + np.cumsum(_STEPS[marks] * ~inside)
        if depths.max() > limits.DEPTH:
            return True
        depth, quoted = depths[-1], inside[-1]
    return False
