"""The same six vectors, saved in the ways that people save embeddings."""

import bz2
import csv
import gzip
import io
import json
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import scipy.sparse

WIDTH = 20
_NOISE = np.random.default_rng(0).integers(0, 4, (6, WIDTH))
WHOLE = _NOISE + 40 * (np.arange(6)[:, None] >= 3) * (np.arange(WIDTH) % 2)
"""Rows 0 to 2 are one cluster, and rows 3 to 5 the other."""
VECTORS = WHOLE / 8 - 0.25
"""Every float type, and text, holds these exactly."""
LISTS = VECTORS.tolist()
TEXTS = ["red apple", '"ripe', "plum, 2 of 3", 'slow "train', "[1] night bus", "ship"]
WORDS = ["apple", '"', "1999", "nan", '"', ","]
IDS = list("abcdef")
DECOY = [900, 2, 3, 901, 4, 5]
"""Clustering these would give other clusters."""


def written(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def parquet(**columns):
    return written(lambda file: pq.write_table(pa.table(columns), file))


def arrow_stream(**columns):
    table, file = pa.table(columns), io.BytesIO()
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, 2)
    return file.getvalue()


def fixed(matrix):
    return pa.FixedSizeListArray.from_arrays(pa.array(matrix.ravel()), WIDTH)


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def records(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def sheet(cells, delimiter=","):
    file = io.StringIO()
    rows = [("text", "n", "embedding"), *zip(TEXTS, DECOY, cells, strict=True)]
    csv.writer(file, delimiter=delimiter).writerows(rows)
    return file.getvalue()


def joined(delimiter, *columns):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def spelled(gap, before="", after=""):
    return [before + gap.join(map(str, row)) + after for row in LISTS]


def vecs(matrix):
    return b"".join(np.int32(WIDTH).tobytes() + row.tobytes() for row in matrix)


def counted(matrix):
    return np.array(matrix.shape, "<u4").tobytes() + matrix.tobytes()


def frame(**more):
    return pd.DataFrame({"text": TEXTS, "n": DECOY, "embedding": LISTS, **more})


ROWS = records(text=TEXTS, n_tokens=DECOY, embedding=LISTS)
F32 = VECTORS.astype(np.float32)
GLOVE = joined(" ", WORDS, spelled(" "))
TOKENS = [list(range(count)) for count in (3, 5, 4, 9, 2, 7)]
FLOATS = {
    "beside-a-number.parquet": lambda: parquet(n=DECOY, emb=LISTS),
    "large-list.parquet": lambda: parquet(n=DECOY, v=pa.array(LISTS, pa.large_list(pa.float32()))),
    "tensor.parquet": lambda: parquet(n=DECOY, v=pa.FixedShapeTensorArray.from_numpy_ndarray(F32)),
    "float16.parquet": lambda: parquet(n=DECOY, v=fixed(VECTORS.astype(np.float16))),
    "nested.parquet": lambda: parquet(n=DECOY, doc=[{"id": 1, "in": {"v": v}} for v in LISTS]),
    "batches-of-one.parquet": lambda: parquet(n=DECOY, v=[[v] for v in LISTS]),
    "text.parquet": lambda: parquet(n=DECOY, v=list(map(json.dumps, LISTS))),
    "list-of-text.parquet": lambda: parquet(n=DECOY, v=[list(map(str, v)) for v in LISTS]),
    "beside-tokens.parquet": lambda: parquet(input_ids=TOKENS, v=LISTS),
    "beside-sparse.parquet": lambda: parquet(
        values=LISTS, sparse_values=[{"indices": [1, 4], "values": [0.5, 2.0]}] * 6
    ),
    "features-wins.parquet": lambda: parquet(other=LISTS[::-1], features=LISTS),
    "parts-of-two-types": lambda: {
        "README.md": "# A data set",
        "data/train-2.parquet": parquet(id=IDS[:4], v=fixed(F32[:4])),
        "data/train-10.parquet": parquet(id=IDS[4:], v=LISTS[4:]),
    },
    "parts-at-two-depths": lambda: {
        "a.parquet": parquet(id=IDS[:4], v=LISTS[:4]),
        "more/b.parquet": parquet(id=IDS[4:], v=LISTS[4:]),
    },
    "empty-first-part": lambda: {"part-0": "", "part-1": json_lines(ROWS)},
    "stream.arrow": lambda: arrow_stream(n=DECOY, v=LISTS),
    "no-extension": lambda: arrow_stream(n=DECOY, v=LISTS),
    "lz4.feather": lambda: written(lambda file: pyarrow.feather.write_feather(frame(), file)),
    "hugging-face": lambda: {
        "dataset_dict.json": '{"splits": ["train"]}',
        "train/state.json": json.dumps(
            {"_data_files": [{"filename": f"data-0000{at}-of-00002.arrow"} for at in (0, 1)]}
        ),
        "train/dataset_info.json": '{"features": {}}',
        "train/cache-1a2b.arrow": arrow_stream(indices=[0, 1]),
        "train/data-00000-of-00002.arrow": arrow_stream(text=TEXTS[:3], v=LISTS[:3]),
        "train/data-00001-of-00002.arrow": arrow_stream(text=TEXTS[3:], v=LISTS[3:]),
    },
    "rows.jsonl": lambda: json_lines(ROWS),
    "rows.jsonl.zst": lambda: pa.compress(json_lines(ROWS).encode(), "zstd", asbytes=True),
    "rows.json.xz": lambda: lzma.compress(json_lines(ROWS).encode()),
    "marked.ndjson": lambda: json_lines(ROWS).replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "lists.jsonl": lambda: json_lines(LISTS),
    "lists.txt": lambda: json_lines(LISTS),
    "responses.jsonl": lambda: json_lines(
        {"usage": n, "body": {"data": [{"index": 0, "embedding": v}]}}
        for n, v in zip(DECOY, LISTS, strict=True)
    ),
    "array.json": lambda: json.dumps(ROWS, indent=2),
    "one-line.json.gz": lambda: gzip.compress(json.dumps(ROWS).encode()),
    "objects.json": lambda: "\n".join(json.dumps(row, indent=1) for row in ROWS),
    "matrix.json": lambda: json.dumps(LISTS),
    "by-key.json": lambda: json.dumps(dict(zip(IDS, LISTS, strict=True))),
    "rows-by-key.json": lambda: json.dumps(dict(zip(IDS, ROWS, strict=True))),
    "response.json": lambda: json.dumps({"model": "m", "data": ROWS, "usage": {"tokens": 9}}),
    "wrapped-twice.json": lambda: json.dumps({"status": "ok", "result": {"points": ROWS}}),
    "columns.json": lambda: json.dumps({"ids": IDS, "n": DECOY, "embeddings": LISTS, "x": None}),
    "store.json": lambda: json.dumps(
        {"vectors": dict(zip(IDS, LISTS, strict=True)), "docs": dict(zip(IDS, TEXTS, strict=True))}
    ),
    **{
        f"pandas-{orient}.json": lambda orient=orient: frame().to_json(orient=orient)
        for orient in ("columns", "index", "split", "table", "values")
    },
    "a-document-a-row": lambda: {f"{at}.json": json.dumps(row) for at, row in enumerate(ROWS)},
    "list.csv": lambda: sheet(LISTS),
    "list.tsv": lambda: sheet(LISTS, "\t"),
    "semicolons.csv": lambda: sheet(LISTS, ";"),
    "numpy-str.csv": lambda: sheet(np.array2string(v, 30) for v in VECTORS),
    "numpy-repr.csv": lambda: sheet(map(repr, F32)),
    "numpy-scalars.csv": lambda: sheet(spelled("), np.float32(", "[np.float32(", ")]")),
    "torch.csv": lambda: sheet(spelled(", ", "tensor([[", "]], device='cuda:0')")),
    "postgres.csv": lambda: sheet(spelled(",", "{", "}")),
    "tuple.csv": lambda: sheet(map(tuple, LISTS)),
    "spaces-in-a-cell.csv": lambda: sheet(spelled(" ")),
    "bars-in-a-cell.csv": lambda: sheet(spelled("|")),
    "commas-in-a-cell.tsv": lambda: joined("\t", IDS, spelled(",")),
    "decimal-commas.tsv": lambda: sheet((v.replace(".", ",") for v in spelled(" ")), "\t"),
    "spark-sparse.csv": lambda: sheet(f"({WIDTH},{list(range(WIDTH))},{v})" for v in LISTS),
    "unquoted.csv": lambda: "id,embedding\n" + joined(",", IDS, LISTS),
    "unquoted-and-wrapped.txt": lambda: joined("\t", IDS, (np.array2string(v, 30) for v in F32)),
    "stray-quotes.tsv": lambda: "text\tv\n" + joined("\t", TEXTS, LISTS),
    "one-column.csv": lambda: frame()[["embedding"]].to_csv(index=False),
    "list.csv.bz2": lambda: bz2.compress(frame().to_csv().encode()),
    "pandas-index.csv": lambda: pd.DataFrame(VECTORS).to_csv(),
    "pandas-no-index.csv": lambda: pd.DataFrame(VECTORS).to_csv(index=False),
    "pandas-words.csv": lambda: pd.DataFrame(VECTORS, IDS).to_csv(),
    "ids-and-no-header.csv": lambda: joined(",", DECOY, spelled(",")),
    "pairs.jsonl": lambda: json_lines(zip(IDS, LISTS, strict=True)),
    "doubled-tabs.txt": lambda: joined("", spelled("\t")).replace("\t", "\t\t", 25),
    "words-and-tabs.tsv": lambda: joined("\t", ["a", '"', "b", "c", '"', "d"], spelled("\t")),
    "glove.txt": lambda: GLOVE,
    "phrases.txt": lambda: joined(" ", ["a", ". . .", "b", "c\u00a0d", "e", "f"], spelled(" ")),
    "fasttext.vec.gz": lambda: gzip.compress(f"6 {WIDTH}\n{GLOVE}".replace("\n", " \n").encode()),
    "node2vec.emb": lambda: f"6 {WIDTH}\n" + joined(" ", DECOY, spelled(" ")),
    "word2vec.bin": lambda: (
        f"6 {WIDTH}\n".encode()
        + b"".join(f"{w} ".encode() + v.tobytes() + b"\n" for w, v in zip(WORDS, F32, strict=True))
    ),
    "float16.npy": lambda: written(np.save, VECTORS.astype(np.float16)),
    "big-endian.npy": lambda: written(np.save, np.asfortranarray(VECTORS.astype(">f4"))),
    "batches-of-one.npy": lambda: written(np.save, F32[:, None]),
    "packed.npy.gz": lambda: gzip.compress(written(np.save, F32)),
    "structured.npy": lambda: written(
        np.save, np.array(list(zip(DECOY, F32, strict=True)), [("n", "i8"), ("v", "f4", WIDTH)])
    ),
    "npy-parts": lambda: {
        f"part_{n}.npy": written(np.save, F32[2 * at : 2 * at + 2])
        for at, n in enumerate((1, 9, 10))
    },
    "a-file-a-row": lambda: {
        f"{n}.npy": written(np.save, v) for n, v in zip(IDS, F32, strict=True)
    },
    "unnamed.npz": lambda: written(np.savez_compressed, F32),
    "with-ids.npz": lambda: written(np.savez, ids=DECOY, texts=TEXTS, x=F32, model="m"),
    "with-objects.npz": lambda: written(np.savez, texts=np.array(TEXTS, object), x=F32),
    "by-key.npz": lambda: written(np.savez, **{f"w{at}": v for at, v in enumerate(F32)}),
    "csr.npz": lambda: written(scipy.sparse.save_npz, scipy.sparse.csr_matrix(VECTORS)),
    "csc.npz": lambda: written(scipy.sparse.save_npz, scipy.sparse.csc_matrix(VECTORS)),
    "base.fvecs": lambda: vecs(F32),
    "base.fbin": lambda: counted(F32),
}
INTEGERS = {
    "int8.parquet": lambda: parquet(n=DECOY, v=fixed(WHOLE.astype(np.int8))),
    "whole.jsonl": lambda: json_lines(records(n=DECOY, v=WHOLE.tolist())),
    "whole.csv": lambda: pd.DataFrame(WHOLE).to_csv(index=False),
    "uint8.npy": lambda: written(np.save, WHOLE.astype(np.uint8)),
    "base.bvecs": lambda: vecs(WHOLE.astype(np.uint8)),
    "base.u8bin": lambda: counted(WHOLE.astype(np.uint8)),
}
LAYOUTS = {name: (make, VECTORS) for name, make in FLOATS.items()}
LAYOUTS |= {name: (make, WHOLE) for name, make in INTEGERS.items()}


def save(folder, name, content=None):
    content = LAYOUTS[name][0]() if content is None else content
    for inner, data in content.items() if isinstance(content, dict) else [("", content)]:
        path = folder / name / inner
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / name
