"""The commands. Each reads, fits or loads, and writes."""

from __future__ import annotations

from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import replace

from spark_ccl.cli.console import Console
from spark_ccl.cli.continuing import continuing
from spark_ccl.cli.request import Request
from spark_ccl.engines.engine import Engine
from spark_ccl.engines.machine import cores, limited
from spark_ccl.errors import InputError
from spark_ccl.fitting.choice import choose
from spark_ccl.fitting.results import Choice
from spark_ccl.fitting.update import ModelUpdate
from spark_ccl.gpu.entry import fit
from spark_ccl.inputs.files.changes import bus_errors_explained
from spark_ccl.inputs.preparing.dataset import Dataset, dataset_for_fit, dataset_for_model
from spark_ccl.inputs.starting_centers import model_behind, read_saved_model, read_starting_centers
from spark_ccl.inputs.table import Loader
from spark_ccl.outputs.changes import Earlier
from spark_ccl.outputs.folder import check_apart, staged
from spark_ccl.outputs.writer import Writer
from spark_ccl.saved.model import SavedModel
from spark_ccl.settings import Settings
from spark_ccl.storage.location import is_uri


def run(request: Request, loader: Loader, console: Console, started: float) -> None:
    command = {"cluster": cluster, "predict": predict, "update": update}[request.command]
    with (
        limited(request.threads),
        closing(console),
        bus_errors_explained(request.source.name),
        _blas_limited(request.threads),
    ):
        command(request, loader, console, started)


def _blas_limited(threads: int | None) -> AbstractContextManager[object]:
    """For the report. BLAS has one limit for the process, which a command has to itself."""
    if threads is None:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(cores())


def cluster(request: Request, loader: Loader, console: Console, started: float) -> None:
    options = request.outputs
    output = loader.locate(options.output)
    check_apart(str(output), _checkpoint(request, loader))
    with staged(output, options.overwrite) as folder:
        console.phase("reading")
        table = loader.open(request.source)
        model = model_behind(request.init_path, loader) if request.init_path else None
        if model is not None:
            request = continuing(request, model, table.schema, console)
        dataset = dataset_for_fit(
            table, request.selection, request.settings.get("distance") == "cosine"
        )
        _describe(dataset, console)
        settings = _settings(request, loader, dataset)
        writer = Writer(folder, options, dataset, loader.name, console, started)
        with dataset.engine(settings) as engine:
            choice, final = _choose_k(engine, request, settings, console)
            writer.examination.sample(engine, final)
            # The writer labels every row, so the fit skips its own final assignment.
            on_spark = loader.name == "spark"
            result = fit(engine, final, console.progress, measure=False, on_spark=on_spark)
            writer.examination.assess(engine, result, fitted_to_rows=True)
        console.phase("labelling")
        ending = writer.write_fit(settings, result, choice, _earlier(request, settings, model))
    console.say(ending)


def update(request: Request, loader: Loader, console: Console, started: float) -> None:
    options, saved = request.outputs, read_saved_model(loader.locate(request.model))
    change = ModelUpdate.of(
        saved, request.settings.get("k"), request.decay, request.freeze, "flag", request.reuse
    )
    with staged(loader.locate(options.output), options.overwrite) as folder:
        dataset = _dataset_for(saved, request, loader, console)
        writer = Writer(folder, options, dataset, loader.name, console, started)
        with dataset.engine(change.settings) as engine:
            if not engine.info.weight > 0:
                raise InputError("No row has a cluster and a weight above 0, so nothing is new.")
            writer.examination.sample(engine, change.settings)
            change = change.after_reuse(engine) if change.reuse else change
            result = change.fit(engine, console.progress)
            writer.examination.assess(engine, result, fitted_to_rows=False)
        console.phase("labelling")
        sizes = change.old.memory.sizes if change.old.memory else None
        earlier = Earlier(request.model, saved.centers, sizes, change)
        ending = writer.write_fit(change.settings, result, None, earlier)
    console.say(ending)


def predict(request: Request, loader: Loader, console: Console, started: float) -> None:
    options = request.outputs
    saved = read_saved_model(loader.locate(request.model))
    with staged(loader.locate(options.output), options.overwrite, keeps_models=True) as folder:
        dataset = _dataset_for(saved, request, loader, console)
        writer = Writer(folder, options, dataset, loader.name, console, started)
        console.phase("labelling")
        with dataset.bad_rows_named():
            ending = writer.write_prediction(saved, request.model)
    console.say(ending)


def _dataset_for(saved: SavedModel, request: Request, loader: Loader, console: Console) -> Dataset:
    console.phase("reading")
    table = loader.open(replace(request.source, dimensions=saved.centers.shape[1]))
    dataset = dataset_for_model(table, request.selection, saved)
    _describe(dataset, console)
    return dataset


def _earlier(request: Request, settings: Settings, model: SavedModel | None) -> Earlier | None:
    centers, memory = settings.initial_centers, model and model.memory
    if request.init_path is None or centers is None:
        return None
    # A centers.csv may have been edited since its model was saved.
    sizes = memory.sizes if memory and len(memory.sizes) == len(centers) else None
    return Earlier(request.init_path, centers, sizes)


def _checkpoint(request: Request, loader: Loader) -> str | None:
    """The checkpoint's path, to compare with the output's. A URI is resolved in full. A path with
    no scheme is on the driver's disk, wherever the output is.
    """
    path = request.settings.get("checkpoint")
    # On Spark Connect ``locate`` refuses every URI. The output cannot be a URI there either, so the
    # two cannot overlap.
    with suppress(InputError):
        return str(loader.locate(path)) if path and is_uri(path) else path
    return path


def _describe(dataset: Dataset, console: Console) -> None:
    console.note("\n".join(dataset.lines()))
    for warning in dataset.warnings:
        console.warn(warning)


def _settings(request: Request, loader: Loader, dataset: Dataset) -> Settings:
    values = dict(request.settings)
    if request.init_path:
        values["init"] = read_starting_centers(request.init_path, loader, dataset.features)
    return Settings.of(values, "flag")


def _choose_k(
    engine: Engine, request: Request, settings: Settings, console: Console
) -> tuple[Choice | None, Settings]:
    """If ``--k`` is a range, choose k. Returns the choice, and settings that start from its
    centers; otherwise None, and the settings unchanged.
    """
    if request.ks is None:
        return None, settings
    if settings.device == "cuda":
        raise InputError("k is not chosen on the GPU. Give --k one number, or leave --device out.")
    choice = choose(engine, request.ks, settings, console.progress)
    console.say(str(choice))
    if choice.best == 1:
        console.warn(
            "No k stands out, so all rows are one cluster. Give --k a number to split them."
        )
    elif not choice.recommended or choice.best == choice.ks[-1]:
        console.warn(choice.verdict)
    centers = choice.centers
    return choice, replace(settings, k=len(centers), initial_centers=centers, chosen=True)
