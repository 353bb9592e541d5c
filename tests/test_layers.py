"""Imports point down only, and only the Spark parts import pyspark."""

import ast
from pathlib import Path

import pytest

import spark_ccl

ROOT = Path(spark_ccl.__file__).parent
LAYERS = [
    "kernels",
    "errors",
    "settings",
    "shard",
    "engines",
    "fitting",
    "saved",
    "api",
    "ml",
    "job",
]
MODULES = sorted(path for path in ROOT.rglob("*.py") if not path.name.startswith("__"))


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_point_down(path):
    place = path.relative_to(ROOT).with_suffix("").parts
    for name in imports_of(path):
        parts = name.split(".")
        if parts[0] == "spark_ccl":
            assert LAYERS.index(parts[1]) <= LAYERS.index(place[0]), name
            assert place[0] != "fitting" or parts[1:3] != ["engines", "spark"], name
        if parts[0] == "pyspark":
            assert place[0] in ("ml", "job") or place[:2] == ("engines", "spark"), name
