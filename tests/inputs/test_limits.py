"""Oversized input is refused with its true cause, in a process that has little memory."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from tests.cli.running import ROOT
from tests.inputs.layouts import written
from tests.inputs.test_layouts import opened

MB = 1 << 20
# The cap is on data, and so leaves out the address space that libraries only reserve.
CAPPED = """
import resource, sys
from spark_ccl.cli.main import main
resource.setrlimit(resource.RLIMIT_DATA, (1500 << 20,) * 2)
for path in sys.argv[1:]:
    try:
        main(["cluster", "--engine=local", "--k=2", "--input", path, "--output", path + ".out"])
    except SystemExit as stop:
        print(stop.code)
"""


def bomb(start, repeated):
    """A gigabyte in about a megabyte: gzip files may follow each other."""
    return gzip.compress(start) + gzip.compress(repeated * (MB // len(repeated))) * 1000


def claiming(shape):
    header, file = io.BytesIO(), io.BytesIO()
    fields = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", header.getvalue() + bytes(64))
    return file.getvalue()


def sparse(shape):
    return written(np.savez, format="coo", shape=shape, data=[1.0], row=[0], col=[0])


OVERSIZED = {
    "deep.json": (lambda: "[" * 100_000 + "]" * 100_000, "nested more than 50"),
    "deep.jsonl": (lambda: '{"x":1}\n' + '{"x":' * 100_000 + "1" + "}" * 100_000, "nested more"),
    "line.csv": (lambda: b"x,y\n1,2\n3," + b"4" * (70 * MB), "line of more than 64 MB"),
    "line.csv.gz": (lambda: bomb(b"", b"1"), "line of more than 64 MB"),
    "word.csv.gz": (lambda: bomb(b"", b"a"), "line of more than 64 MB"),
    "cells.csv.gz": (lambda: bomb(b"", b"1.5,"), "more than 100,000 columns"),
    "line.jsonl.gz": (lambda: bomb(b'{"x":[', b"0,"), "line of more than 64 MB"),
    "line.libsvm.gz": (lambda: bomb(b"1", b" 1:1"), "line of more than 64 MB"),
    "vector.json.gz": (lambda: bomb(b"[", b"0,"), "value or vector of more than 64 MB"),
    "rows.json.gz": (lambda: bomb(b"[", b"[0],"), "more than 200 times its size"),
    "rows.npz": (lambda: claiming((2**40, 4)), "shape (1099511627776, 4)"),
    "empty-rows.npz": (lambda: sparse((2**40, 4)), "claims 1,099,511,627,776 rows"),
    "wide.npz": (lambda: sparse((2, 2**40)), "limit is 67,108,864"),
    "wide.libsvm": (lambda: "0 1:1\n0 2000000000:1\n", "limit is 67,108,864"),
    "wide.csv": (lambda: "embedding\n{1:1}/99999999999\n", "limit is 67,108,864"),
    "wide.w2v": (lambda: "1 99999999999\nw \0\0\0\0", "limit is 67,108,864"),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap")
def test_oversized_input_is_refused_with_its_cause_under_a_cap_on_memory(local):
    paths = [local.file(name, make()) for name, (make, _) in OVERSIZED.items()]
    command = [sys.executable, "-c", CAPPED, *paths]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    messages = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert done.stdout.split() == ["2"] * len(paths), done.stderr
    for message, (_, cause) in zip(messages, OVERSIZED.values(), strict=True):
        assert cause in message


def test_spark_refuses_the_same(on_spark):
    make, cause = OVERSIZED["deep.jsonl"]
    assert cause in on_spark.refuses(on_spark.file("deep.jsonl", make()))


def test_brackets_in_text_are_not_nesting(local):
    rows = [{"x": at + 0.5, "note": '\\"' + "[{" * 200 + "\\"} for at in range(4)]
    for name, text in (("a.json", json.dumps(rows)), ("a.jsonl", "\n".join(map(json.dumps, rows)))):
        assert opened(local.file(name, text)).rows == 4
