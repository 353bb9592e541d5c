"""Damaged files give rows or an ``InputError``. fuzz.py looks for more."""

import io
import zipfile

import numpy as np
import pytest

from spark_ccl.errors import InputError
from tests.inputs import fuzz
from tests.inputs.layouts import LAYOUTS, written
from tests.inputs.test_layouts import opened


def archive(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as zipped:
        for name, data in members.items():
            with zipped.open(zipfile.ZipInfo(name), "w") as member:
                member.write(data)
    return file.getvalue()


def npy(header, data=b""):
    return b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header.encode() + data


def csr(**changes):
    arrays = {"shape": (2, 3), "data": [1.0, 2], "indices": [0, 2], "indptr": [0, 1, 2]}
    return written(np.savez, format="csr", **arrays | changes)


REFUSED = {
    "nameless.npz": (lambda: archive(**{"\0": b"x"}), "not an array"),
    "outside.npz": (lambda: csr(indices=[0, 7]), "within its shape"),
    "indptr.npz": (lambda: csr(indptr=[0, 2**40, 2]), "indptr"),
    "no-size.npy": (
        lambda: npy("{'descr':'<U0','fortran_order':False,'shape':(1099511627776,)}"),
        "header gives",
    ),
    "negative.npy": (
        lambda: npy("{'descr':'<f4','fortran_order':False,'shape':(-1,-1)}", bytes(4)),
        "header gives",
    ),
    "unclosed.npy": (lambda: npy("{'descr':("), "header"),
    "half-a-character.json": (lambda: b'[{"\\ud800": 1}]', "cannot be read as json"),
    "no-columns.jsonl": (lambda: b"{}\n{}\n", "is empty"),
    "wide.fvecs": (lambda: b"\xff\xff\xff\xff" + bytes(8), "not whole rows"),
    "no-width.fbin": (lambda: b"\xff\xff\xff\x7f" + bytes(4), "are empty"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_damage_is_named(local, name):
    make, cause = REFUSED[name]
    with pytest.raises(InputError, match=cause):
        opened(local.file(name, make()))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["list.csv", "rows.jsonl", "word2vec.bin", "structured.npy", "csr.npz", "base.fvecs"]
)
def test_a_changed_byte_or_a_cut_gives_rows_or_an_input_error(local, name):
    sound, random = LAYOUTS[name][0](), np.random.default_rng(0)
    sound = sound.encode() if isinstance(sound, str) else sound
    for at, byte in random.integers([len(sound), 256], size=(15, 2)).tolist():
        for damaged in (sound[:at], sound[:at] + bytes([byte]) + sound[at + 1 :]):
            # Any other exception fails the test.
            fuzz.read(local.file(name, damaged))
