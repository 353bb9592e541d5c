"""Calls into compiled code, and when stored code is used in place of compiling."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.compiler import codegen, cpu, dispatch, machine_code
from spark_ccl.kernels.compiler.decorators import kernel

ROOT = Path(__file__).parents[2]


class Pair(NamedTuple):
    table: np.ndarray
    step: np.float32


@kernel
def echo(pair, whole, large, flag, nothing, out):
    if whole < 0:
        raise ValueError("it is negative")
    for i in range(len(out)):
        out[i] = pair.table[i, 1] * pair.step
    return pair.table.size + whole, (large, not flag), pair.step


@pytest.mark.parametrize("layout", [np.ascontiguousarray, lambda table: table[::-2]])
def test_arguments_and_results_cross_unchanged(layout):
    table = layout(np.arange(18, dtype=np.int16).reshape(6, 3))
    pair, large, out = Pair(table, np.float32(0.5)), np.uint64(2**64 - 1), np.zeros(len(table))
    references = sys.getrefcount(table)
    assert echo(pair, 2**40, large, True, None, out=out) == (
        table.size + 2**40,
        (2**64 - 1, False),
        0.5,
    )
    assert out.tolist() == (table[:, 1] / 2).tolist()
    assert sys.getrefcount(table) == references
    with pytest.raises(OverflowError):
        echo(pair, 2**70, large, True, None, out)
    with pytest.raises(ValueError, match="it is negative") as raised:
        echo(pair, -1, large, True, None, out)
    assert "echo" in raised.value.__notes__[0]


def test_a_read_only_array_is_never_written():
    @kernel
    def clear(values):
        values[0] = 0.0

    values = np.ones(1)
    clear(values)
    values[0], values.flags.writeable = 1.0, False
    with pytest.raises(Exception, match="readonly"):
        clear(values)
    assert values[0] == 1.0


def run(program, folder, **variables):
    """What a program prints last, as JSON, in a new process with only these Numba settings."""
    environment = {name: value for name, value in os.environ.items() if "NUMBA_" not in name}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-B", "-c", program], cwd=folder, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout.splitlines()[-1])


PROBE = """
from spark_ccl.kernels.compiler.decorators import kernel
from spark_ccl.kernels.probe_step import step

@kernel
def stepped(value):
    return step(value)
"""
STEP = """
from spark_ccl.kernels.compiler.decorators import inline

@inline
def step(value):
    return value + {}
"""
CALL = """
import json, pickle, sys
from pathlib import Path
from spark_ccl.kernels import probe
from spark_ccl.kernels.compiler import machine_code

if Path("sent").exists():
    machine_code.keep(pickle.loads(Path("sent").read_bytes()))
value = probe.stepped(1)
Path("cached").write_bytes(pickle.dumps(machine_code.cached()))
print(json.dumps([value, len(machine_code.newly_compiled()), "numba" in sys.modules]))
"""


@pytest.mark.slow
def test_stored_and_sent_code_is_used_only_where_it_is_right(tmp_path):
    kernels = shutil.copytree(ROOT / "spark_ccl", tmp_path / "spark_ccl") / "kernels"
    (kernels / "probe.py").write_text(PROBE)
    (kernels / "probe_step.py").write_text(STEP.format(1))

    def call(cache, **variables):
        return run(CALL, tmp_path, NUMBA_CACHE_DIR=tmp_path / cache, **variables)

    assert call("first") == [2, 1, True]
    assert call("first") == [2, 0, False]
    (file,) = (tmp_path / "first").rglob("probe.*")
    damaged = bytearray(file.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    file.write_bytes(damaged)
    assert call("first") == [2, 1, True]

    (tmp_path / "cached").rename(tmp_path / "sent")
    assert call("second") == [2, 0, False]
    assert call("second", NUMBA_CPU_NAME="generic") == [2, 1, True]
    (kernels / "probe_step.py").write_text(STEP.format(5))
    assert call("second") == [6, 1, True]


FIT = """
import json, numpy as np, spark_ccl
from spark_ccl.kernels.arithmetic import simd
from tests import oracle

points = np.random.default_rng(0).normal(size=(600, 40)).astype(np.float16)
exact = points.astype(float)
result = spark_ccl.cluster(points, init=exact[:100], ccl="exact", max_iter=4)
np.testing.assert_allclose(result.centers, oracle.lloyd(exact, exact[:100], 4), atol=1e-12)
print(json.dumps([simd.PANEL, simd.HAS_PAIRS]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switches", "pairs"),
    [
        ({"NUMBA_CPU_NAME": "generic"}, False),
        ({"NUMBA_ENABLE_AVX": "0"}, False),
        (cpu.LEVELS[-1].switches, True),
    ],
    ids=["generic", "no-avx", "avx2"],
)
def test_older_processors_get_the_same_result(switches, pairs):
    if pairs and not cpu.has("avx2"):
        pytest.skip("this processor has no AVX2")
    assert run(FIT, ROOT, **switches) == [16, pairs]


@pytest.mark.parametrize("step", ["compiled", "load"])
def test_plain_numba_runs_a_kernel_that_our_compiler_fails_on(step, monkeypatch):
    def changed(*arguments):
        raise AttributeError("an internal was renamed")

    @kernel
    def doubled(values, count):
        if count > len(values):
            raise IndexError("too many")
        simd.store(values, 0, simd.add(simd.load(values, 0), simd.load(values, 0)))
        return count + 1

    monkeypatch.setattr(codegen if step == "compiled" else machine_code, step, changed)
    monkeypatch.setattr(dispatch, "_has_warned", False)
    values = np.arange(16, dtype=np.float32)
    with pytest.warns(RuntimeWarning, match="an internal was renamed.*Plain Numba"):
        assert doubled(values, 3) == 4
    assert values.tolist() == list(range(0, 32, 2))
    with pytest.raises(IndexError, match="too many"):
        doubled(values, 17)


@pytest.mark.slow
def test_a_whole_fit_runs_on_plain_numba(tmp_path):
    broken = "from spark_ccl.kernels.compiler import codegen, machine_code\n"
    broken += "machine_code.copies = lambda name: []\ndel codegen._Entry\n"
    check = "\nfrom spark_ccl.kernels.compiler import dispatch\nassert not dispatch.loaded"
    assert run(broken + FIT + check, ROOT, NUMBA_CACHE_DIR=tmp_path) == [simd.PANEL, simd.HAS_PAIRS]


LEVEL = """
import json, pytest
from spark_ccl.kernels.compiler import cpu

tests = ["tests/kernels/test_offsets.py", "tests/shard/test_nearest.py"]
assert pytest.main(["-q", "-x", "-p", "no:cacheprovider", "-k", "not scan_gives", *tests]) == 0
print(json.dumps(cpu.TARGET))
"""
PLAIN = cpu.Target("generic", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    "level",
    [level for level in [*cpu.LEVELS, PLAIN] if level != cpu.TARGET],
    ids=lambda level: level.features.rpartition("+")[2] or "plain",
)
def test_every_other_level_finds_what_numpy_does_in_narrow_integers(level):
    if not level.enabled <= cpu.TARGET.enabled:
        pytest.skip("this processor lacks some of its instructions")
    assert run(LEVEL, ROOT, **level.switches) == list(level)


def test_with_no_home_the_cache_goes_to_the_temporary_folder(tmp_path):
    program = """
import json, os, pwd
from spark_ccl.kernels.compiler import machine_code

def unknown(user):
    raise KeyError(user)

pwd.getpwuid = unknown
del os.environ["HOME"]
print(json.dumps(str(machine_code._cache_folder())))
"""
    (tmp_path / "temporary").mkdir()
    variables = {"HOME": "", "XDG_CACHE_HOME": "", "TMPDIR": tmp_path / "temporary"}
    folder = run(program, tmp_path, PYTHONPATH=ROOT, **variables)
    assert Path(folder).is_relative_to(tmp_path / "temporary")
    assert os.listdir(tmp_path) == ["temporary"]


def test_compiling_with_the_jit_disabled_names_the_switch(monkeypatch):
    @kernel
    def same(value):
        return value

    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT is set"):
        same(1)


WITHOUT_EXECUTABLE_MEMORY = """
import ctypes, json, os
import numpy as np
from spark_ccl.kernels.summing import row_squares
from spark_ccl.shard.data.validation import from_array

PR_SET_MDWE = 65
flags = map(ctypes.c_ulong, (1, 0, 0, 0))
if "FORBID" in os.environ and ctypes.CDLL(None).prctl(PR_SET_MDWE, *flags):
    print("null")
else:
    try:
        row_squares(from_array([[3.0, 4.0]]).packed, squares := np.empty(1))
        print(squares[0])
    except OSError as error:
        print(json.dumps(str(error)))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has PR_SET_MDWE")
def test_stored_code_gives_an_error_where_executable_memory_is_forbidden(tmp_path):
    assert run(WITHOUT_EXECUTABLE_MEMORY, ROOT, NUMBA_CACHE_DIR=tmp_path) == 25
    said = run(WITHOUT_EXECUTABLE_MEMORY, ROOT, NUMBA_CACHE_DIR=tmp_path, FORBID=1)
    if said is None:
        pytest.skip("This Linux is too old for PR_SET_MDWE")
    assert "executable memory" in said
