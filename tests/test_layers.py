"""Imports point down only and form no circle, and only the Spark parts import pyspark."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import spark_ccl

ROOT = Path(spark_ccl.__file__).parents[1]
LAYERS = [
    *("version", "kernels", "errors", "storage", "settings", "shard", "engines", "saved"),
    *("fitting", "progress", "labelling", "ml", "inputs", "api", "sklearn", "outputs", "cli"),
    *("job", "precompile"),
]
USE_SPARK = (
    "storage.hadoop",
    "storage.connect",
    "engines.spark",
    "ml",
    "inputs.spark",
    "outputs.spark",
    "cli.session",
)
NEVER = {"fitting": "engines.spark", "inputs": "fitting", "outputs": "inputs.formats"}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "spark_ccl").rglob("*.py")
}


def imports_of(path):
    """Those inside functions and under TYPE_CHECKING count too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                yield name if name in FILES else node.module


IMPORTS = [(module, name) for module, path in FILES.items() for name in imports_of(path)]


def within(module, *places):
    return any(f"{module}.".startswith(f"spark_ccl.{place}") for place in places)


def height(module):
    layer = module.split(".")[1:2]
    return LAYERS.index(layer[0]) if layer and layer != ["__main__"] else len(LAYERS)


def test_imports_point_down():
    ours = [(module, name) for module, name in IMPORTS if name in FILES]
    assert [(module, name) for module, name in ours if height(name) > height(module)] == []
    for layer, other in NEVER.items():
        assert [pair for pair in ours if within(pair[0], layer) and within(pair[1], other)] == []


def test_there_are_no_circles():
    graph = TopologicalSorter()
    for module, name in IMPORTS:
        graph.add(module, name)
    assert set(graph.static_order()) >= {"spark_ccl.cli.main", "spark_ccl.fitting.fit"}


def test_only_the_spark_parts_import_pyspark():
    users = {module for module, name in IMPORTS if name.split(".")[0] == "pyspark"}
    assert users and [module for module in users if not within(module, *USE_SPARK)] == []
