"""Running the job in this process, and reading what it wrote."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_ccl.cli.main import main

ROOT = Path(__file__).parents[2]


@dataclass
class Output:
    folder: Path
    said: str = ""

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def rows(self):
        parts = sorted((self.folder / "assignments").glob("*.parquet"))
        return pa.concat_tables(pq.ParquetFile(part).read() for part in parts)

    def column(self, name):
        return self.rows[name].to_pylist()

    def sheet(self, name):
        with open(self.folder / name, encoding="utf-8-sig", newline="") as file:
            return list(csv.reader(file))

    @property
    def centers(self):
        return np.array(self.sheet("centers.csv")[1:], dtype=float)[:, 2:]

    @property
    def sizes(self):
        return [int(row[1]) for row in self.sheet("centers.csv")[1:]]

    def assert_true_for(self, points, scale=1.0):
        """Labels, distances, sizes and cost equal a brute-force search from centers.csv."""
        labels, squared = nearest(points / scale, self.centers / scale)
        labelled = self.rows.filter(self.rows[self.summary["added_columns"][0]].is_valid())
        prediction, distance = (labelled[name] for name in self.summary["added_columns"])
        assert prediction.to_pylist() == labels.tolist()
        np.testing.assert_allclose(distance, np.sqrt(squared), rtol=1e-5, atol=1e-9)
        assert self.sizes == np.bincount(labels, minlength=len(self.centers)).tolist()
        assert self.summary["cost"] == pytest.approx(squared.sum(), rel=1e-6)


class Job:
    def __init__(self, engine, folder, capsys):
        self.engine, self.folder, self._capsys = engine, folder, capsys
        self._runs = 0

    def run(self, command, *words, output=None):
        self._runs += 1
        output = output or self.folder / f"{self.engine}-{self._runs}"
        self._capsys.readouterr()
        main([command, "--engine", self.engine, "--output", str(output), *map(str, words)])
        printed = self._capsys.readouterr()
        return Output(Path(output), printed.err + printed.out)

    def cluster(self, path, *words, k=3, output=None):
        return self.run("cluster", "--input", path, "--k", k, *words, output=output)

    def predict(self, model, path, *words, output=None):
        return self.run("predict", "--model", model, "--input", path, *words, output=output)

    def update(self, model, path, *words, output=None):
        return self.run("update", "--model", model, "--input", path, *words, output=output)

    def refusal(self, action, *words, **options):
        """The message of a run that must fail shortly, and leave the folder as it was."""
        before = contents(self.folder)
        with pytest.raises(SystemExit) as stop:
            action(*words, **options)
        assert stop.value.code in (1, 2)
        assert contents(self.folder) == before
        *_, message = self._capsys.readouterr().err.splitlines()
        assert message.startswith("error: ") and len(message) < 900
        return message

    def refuses(self, path, *words, **options):
        return self.refusal(self.cluster, path, *words, **options)

    def file(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def nearest(points, centers):
    squared = ((points[:, None, :] - centers[None]) ** 2).sum(axis=2)
    return squared.argmin(axis=1), squared.min(axis=1)


def lloyd(points, centers, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    for _ in range(100):
        labels, _ = nearest(points, centers)
        members = [labels == cluster for cluster in range(len(centers))]
        centers = np.array([np.average(points[m], axis=0, weights=weights[m]) for m in members])
    return centers


def blobs(rows=60, dimensions=3, seed=0):
    """Row i belongs to blob i % 3. Values have two decimals, so text holds them exactly."""
    random = np.random.default_rng(seed)
    middles = 1000 * np.array([random.permutation([0, 2, 5]) for _ in range(dimensions)]).T
    return (middles[np.arange(rows) % 3] + random.normal(0, 40, (rows, dimensions))).round(2)


def blob_means(points):
    return by_first([points[blob::3].mean(axis=0) for blob in range(3)])


def by_first(centers):
    return np.array(sorted(map(tuple, centers)))


def as_csv(names, rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [*[names] * bool(names), *rows])
