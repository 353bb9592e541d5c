"""The table of formats, and telling a file's format from its name or its first bytes."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import PurePosixPath

from spark_ccl.errors import InputError
from spark_ccl.inputs.files.content import extension
from spark_ccl.inputs.files.listing import Files
from spark_ccl.inputs.formats.columnar import Arrow, Orc, Parquet
from spark_ccl.inputs.formats.delimited import Delimited
from spark_ccl.inputs.formats.format import Format
from spark_ccl.inputs.formats.json_rows import Json
from spark_ccl.inputs.formats.libsvm import Libsvm
from spark_ccl.inputs.formats.matrices import Bin, Npy, Vecs
from spark_ccl.inputs.formats.npz import Npz
from spark_ccl.inputs.formats.words import WordVectors, holds_word_vectors
from spark_ccl.inputs.source import Hints, Source

FORMATS: tuple[type[Format], ...] = (
    Delimited,
    Parquet,
    Orc,
    Arrow,
    Json,
    Libsvm,
    Npy,
    Npz,
    Vecs,
    Bin,
    WordVectors,
)

_TO_NPY = "and save the matrix with numpy.save"
_TO_PARQUET = "and save it with to_parquet"
# Files that are recognized but not read. Each entry has a description, the extensions, a pattern
# for the first bytes, and advice on converting it.
_NOT_READ = (
    ("a workbook", "xlsx xlsm xlsb xls ods numbers", rb"PK\x03\x04[\s\S]*xl/|\xd0\xcf\x11\xe0",
     f"Save it as CSV, or load it with pandas.read_excel {_TO_PARQUET}"),
    ("an HDF5 file", "h5 hdf5 hdf he5 h5ad nc", rb"\x89HDF\r\n", f"Load it with h5py {_TO_NPY}"),
    ("a PyTorch file", "pt pth ckpt", rb"PK\x03\x04[\s\S]{26,300}data\.pkl",
     f"Load it with torch.load {_TO_NPY}"),
    ("a pickle", "pkl pickle joblib kv model", rb"\x80[\x02-\x05][\x95c}\](]",
     f"Loading one can run any code, so load it yourself {_TO_NPY}, or the table with to_parquet"),
    ("a safetensors file", "safetensors", rb'[\s\S]{4}\0{4}\{"',
     f"Load it with safetensors.numpy.load_file {_TO_NPY}"),
    ("a MATLAB file", "mat", rb"MATLAB \d\.\d MAT", f"Load it with scipy.io.loadmat {_TO_NPY}"),
    ("a FAISS index", "faiss", rb"I[xwH][A-Z][\w][\s\S]{2}\0\0",
     f"Get its vectors with index.reconstruct_n {_TO_NPY}"),
    ("a fastText model", "ftz", rb"\xba\x16\x4f\x2f", "Use the .vec file that comes with it"),
    ("a database", "sqlite sqlite3 duckdb", rb"SQLite format 3|[\s\S]{8}DUCK[\x00-\x7f]\0",
     f"Load the table with pandas.read_sql {_TO_PARQUET}"),
    ("a Lance file", "lance", None, "Load it with lance.dataset(path).to_table() and save Parquet"),
    ("an Avro file", "avro", rb"Obj\x01", "Pass --format avro, with Spark's spark-avro package"),
    ("an ARFF file", "arff", rb"(?i)(\xef\xbb\xbf)?(\s|%.*+)*+@relation\s",
     f"Load it with scipy.io.arff.loadarff into pandas, drop its class, {_TO_PARQUET}"),
    ("an R data file", "rds rdata rda", None, "Load it in R and save it with write.csv"),
    ("a statistics package's file", "dta sav sas7bdat", None, f"Load it with pandas {_TO_PARQUET}"),
    ("an archive", "zip 7z tar tgz rar lz4", rb"PK\x03\x04|7z\xbc\xaf|[\s\S]{257}ustar[\0 ]",
     "Unpack it first"),
    ("compressed, but its name does not say so", "",
     rb"\x1f\x8b\x08|\x28\xb5\x2f\xfd|BZh\d1AY|\xfd7zXZ",
     "Unpack it, or end its name in .gz, .zst, .bz2 or .xz"),
)  # fmt: skip


def named(name: str) -> type[Format] | None:
    """The format that --format means. None leaves it to Spark."""
    name = name.lower()
    if name in ("text", "txt"):
        return Delimited
    return next((each for each in FORMATS if name in each.extensions or name == each.name), None)


def format_of(files: Files, source: Source) -> type[Format]:
    """The one format of all these files. One file of each extension is looked at."""
    if source.format and (given := named(source.format)):
        return given
    examples = {extension(file).rstrip("0123456789"): file for file in files.paths[::-1]}
    found = {_recognized(file, files, source): file for file in examples.values()}
    if len(found) > 1:
        one, other, *_ = (PurePosixPath(file).name for file in found.values())
        raise InputError(
            f"{files.source} holds files of different formats, such as {one} and {other}. "
            f"Pick some with a glob, such as 'folder/*{PurePosixPath(one).suffix}'."
        )
    return next(iter(found))


def _recognized(file: str, files: Files, source: Source) -> type[Format]:
    suffix = extension(file)
    by_name = next((each for each in FORMATS if suffix in each.extensions), None)
    if by_name not in (None, Delimited, WordVectors):
        return by_name
    head = files.head(file)
    start = head[:4096]
    matching = [each for each in FORMATS if each.signature and re.match(each.signature, head)]
    # A line of a .csv file can look like JSON or like libsvm.
    if matching and (by_name is None or matching[0] not in (Json, Libsvm)):
        return matching[0]
    for what, extensions, _, way in _NOT_READ:
        if suffix in extensions.split():
            raise _not_read(file, what, way)
    for what, _, signature, way in _NOT_READ:
        if signature and re.match(signature, start):
            raise _not_read(file, what, way)
    # A hint about delimited text, such as --delimiter or a column_2 in --columns, rules these out.
    may_be_words = replace(source.hints, encoding=None) == Hints() and suffix != "csv"
    if may_be_words and holds_word_vectors(head):
        return WordVectors
    return Delimited


def _not_read(file: str, what: str, way: str) -> InputError:
    return InputError(f"{file} is {what}, which this job does not read. {way}.")
