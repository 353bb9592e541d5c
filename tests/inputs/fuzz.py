"""Fuzzing the readers that are our own: any bytes must give rows or an ``InputError``.

    pip install atheris
    python -m tests.inputs.fuzz csv FOLDER -max_total_time=180

FOLDER keeps the inputs worth mutating, and under found/ the shortest for each new failure. Those
belong in test_damage.py.
"""

import contextlib
import sys
import tempfile
import traceback
import warnings
from pathlib import Path


def read(path):
    """All the way to the points."""
    from spark_ccl.errors import InputError
    from spark_ccl.inputs.local_table import LocalLoader
    from spark_ccl.inputs.preparing.asked import Selection
    from spark_ccl.inputs.preparing.dataset import dataset_for_fit
    from spark_ccl.inputs.source import Source
    from spark_ccl.shard.data.arrow import from_arrow

    with contextlib.suppress(InputError):
        dataset = dataset_for_fit(LocalLoader().open(Source(str(path))), Selection())
        dataset.lines()
        for batch in dataset.table.batches():
            for rows, _ in dataset.features.points(batch.data):
                from_arrow(rows)


def main(extension, corpus, *options):
    import atheris

    with atheris.instrument_imports(include=["spark_ccl.inputs"]):
        import spark_ccl.inputs.local_table  # noqa: F401
    from tests.inputs.layouts import LAYOUTS

    seeds, found = Path(corpus, extension), Path(corpus, "found")
    for folder in (seeds, found):
        folder.mkdir(parents=True, exist_ok=True)
    for name, (make, _) in LAYOUTS.items():
        if name.endswith(f".{extension}") and not isinstance(data := make(), dict):
            (seeds / name).write_bytes(data.encode() if isinstance(data, str) else data)

    def attempt(data):
        path.write_bytes(data)
        try:
            read(path)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "spark_ccl" in frame.filename][-1]
            kept = found / f"{type(error).__name__}-{last.name}-{last.lineno}.{extension}"
            if not kept.exists() or len(data) < kept.stat().st_size:
                kept.write_bytes(data)

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"in.{extension}")
        atheris.Setup([sys.argv[0], str(seeds), f"-artifact_prefix={found}/", *options], attempt)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
