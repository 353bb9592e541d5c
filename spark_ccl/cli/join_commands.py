"""The commands ``join`` and ``deduplicate``."""

from __future__ import annotations

import json
import time
from contextlib import ExitStack, closing
from dataclasses import replace

from spark_ccl.cli.console import Console
from spark_ccl.cli.request import Request
from spark_ccl.engines.machine import limited
from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.names import counted
from spark_ccl.inputs.files.changes import bus_errors_explained
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.inputs.source import Source
from spark_ccl.inputs.table import Loader
from spark_ccl.joining import options, thresholds
from spark_ccl.joining.audit import audited_index
from spark_ccl.joining.duplicates import dropped_rows
from spark_ccl.joining.files import FileSide, LocalFileSide
from spark_ccl.joining.index import Index
from spark_ccl.joining.reading import Reader, dataset_of
from spark_ccl.outputs.checks import check_assignments
from spark_ccl.outputs.folder import staged
from spark_ccl.outputs.report.duplicates import render
from spark_ccl.storage.location import Location
from spark_ccl.version import __version__

_Summary = dict[str, object]


def run(request: Request, loader: Loader, console: Console, started: float) -> None:
    command, outputs = join if request.command == "join" else deduplicate, request.outputs
    with (
        limited(request.threads),
        closing(console),
        bus_errors_explained(request.source.name),
        staged(loader.locate(outputs.output), outputs.overwrite, keeps_models=True) as folder,
        ExitStack() as held,
    ):
        summary, ending = command(request, loader, console, folder, held)
        seconds = time.perf_counter() - started
        summary = {"version": __version__, "input": request.source.name} | summary
        summary |= {"engine": loader.name, "seconds": seconds, "warnings": console.warnings}
        (folder / "summary.json").write(json.dumps(summary, indent=2).encode() + b"\n")
    console.say(f"{ending}; {seconds:.1f} s on the {loader.name} engine.\nWrote {outputs.output}.")


def join(
    request: Request, loader: Loader, console: Console, folder: Location, held: ExitStack
) -> tuple[_Summary, str]:
    asked, distance = request.joining, request.settings.get("distance", "euclidean")
    cosine = distance == "cosine"
    wanted = options.nearest_wanted(asked.n, asked.within, cosine, asked.among is None, "--")
    recall = options.checked_recall(0.95 if asked.recall is None else asked.recall, "--recall")
    dataset, reader = _opened(request, request.source, loader, console, cosine)
    check_assignments(dataset, request.outputs, folder)
    queries = rows = _side(held, dataset, reader)
    if asked.among is not None:
        source = replace(request.source, name=asked.among)
        rows = _side(held, *_opened(request, source, loader, console, cosine, dataset))
    wanted = options.fitted_to(wanted, queries, rows)
    index = audited_index(queries, rows, wanted, recall, console.progress)
    format = request.outputs.output_format
    count = queries.write_matches(rows, index, wanted, cosine, folder / "matches", format)
    summary: _Summary = {
        "rows": queries.count,
        "among": asked.among,
        "among_rows": rows.count,
        "n": asked.n,
    }
    summary |= {"within": asked.within, "distance": distance, "matches": count}
    summary |= _searched(reader, index, recall)
    return summary, f"Matches for {counted(queries.count, 'row')}: {count:,}"


def deduplicate(
    request: Request, loader: Loader, console: Console, folder: Location, held: ExitStack
) -> tuple[_Summary, str]:
    asked, outputs = request.joining, request.outputs
    similarity = options.checked_similarity(asked.similarity, "--similarity")
    recall = options.checked_recall(0.99 if asked.recall is None else asked.recall, "--recall")
    if outputs.examples < 0:
        raise InputError(f"--examples must be at least 0, not {outputs.examples}.")
    dataset, reader = _opened(request, request.source, loader, console, cosine=True)
    label = thresholds.label_column(dataset, outputs.label_col)
    check_assignments(dataset, outputs, folder)
    side = _side(held, dataset, reader)
    dropped, index = dropped_rows(side, similarity, recall, console.progress)
    side.write_decisions(dropped, folder / "decisions", outputs.output_format)
    summary: _Summary = {
        "rows": side.count,
        "kept": side.count - len(dropped),
        "dropped": len(dropped),
    }
    summary |= {"similarity": similarity, "prefer": reader.prefer}
    summary |= _searched(reader, index, recall)
    if asked.report:
        console.phase("trying other thresholds")
        tried = thresholds.tried(side, similarity, dropped, recall, outputs.examples)
        texts = thresholds.texts_of(dataset, reader, label, tried)
        page = render(request.source.name, side.count, similarity, str(index), tried, texts)
        (folder / "report.html").write(page.encode())
        summary["thresholds"] = [{"similarity": t.similarity, "dropped": t.dropped} for t in tried]
    return summary, f"Kept {side.count - len(dropped):,} of {counted(side.count, 'row')}"


def _opened(
    request: Request,
    source: Source,
    loader: Loader,
    console: Console,
    cosine: bool,
    like: Dataset | None = None,
) -> tuple[Dataset, Reader]:
    console.phase("reading")
    table, asked = loader.open(source), request.joining
    schema = table.schema
    ids = schema.named(asked.id_col, "--id-col") if asked.id_col else schema.find("id")
    if ids is None and schema.origin and not isinstance(table, LocalTable):
        ids = schema.origin[-1]  # Tasks cannot count the rows before their own.
    prefer = asked.prefer and schema.named(asked.prefer, "--prefer")
    # A column that ranks the rows is no feature, unless it is named as one.
    others = [name for name in (ids, prefer) if name and request.selection.columns is None]
    selection = replace(request.selection, exclude=others)
    dataset = dataset_of(table, selection, like.features.preparation if like else None, cosine)
    console.note("\n".join(dataset.lines()))
    for warning in dataset.warnings:
        console.warn(warning)
    return dataset, Reader.of(dataset, cosine, ids, prefer)


def _side(held: ExitStack, dataset: Dataset, reader: Reader) -> FileSide:
    if isinstance(dataset.table, LocalTable):
        return LocalFileSide.of(dataset, reader)
    from spark_ccl.joining.spark.files import SparkFileSide  # Imported here: pyspark is optional.

    return held.enter_context(SparkFileSide.of(dataset, reader).held())


def _searched(reader: Reader, index: Index, recall: float) -> _Summary:
    audit = {"measured_recall": index.recall, "audited_matches": index.audited}
    return {"id_col": reader.id, "recall": recall, **audit, "k": index.k, "probes": index.probes}
