"""``python -m spark_ccl.precompile`` puts the kernels' machine code into this copy of the package.

Building a wheel runs it. Small fits show which kernels are called and with what types, so there is
no list to keep up. One more process compiles the same for each other level of processor, which this
machine need not be able to run.
"""

from __future__ import annotations

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from spark_ccl import api
from spark_ccl.engines.spark import pickling
from spark_ccl.errors import InputError
from spark_ccl.joining.functions import deduplicate, knn_join
from spark_ccl.kernels.compiler import cpu, decorators, dispatch, machine_code
from spark_ccl.settings import OPTIONS

FOLDER = Path(machine_code.__file__).parents[1] / machine_code.PRECOMPILED


def main() -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    levels = [level for level in reversed(cpu.LEVELS) if level != cpu.TARGET]
    with ExitStack() as stack:
        followers = [stack.enter_context(_follower(level)) for level in levels]
        sent = 0
        for _ in _warm_up():
            for kernel, signature, *_ in dispatch.loaded[sent:]:
                # Most kernels have the same code on two of the levels.
                covered = {kernel.target_on(cpu.TARGET)}
                for level, follower in zip(levels, followers, strict=True):
                    if kernel.target_on(level) not in covered:
                        covered.add(kernel.target_on(level))
                        assert follower.stdin is not None
                        follower.stdin.write(pickle.dumps((kernel, signature)))
                        follower.stdin.flush()
            sent = len(dispatch.loaded)
    _write()
    if any(follower.returncode for follower in followers):
        sys.exit("The kernels could not be compiled for every level of processor.")
    called = {each.kernel for each in dispatch.loaded}
    for missed in set(decorators.kernels) - called:
        print(f"No warm-up fit calls {missed.name}, so it will compile on first use.")
    print(f"Compiled {sent} kernels into {FOLDER}, for {1 + len(followers)} kinds of processor.")


def follow() -> None:
    """Compile each kernel and signature that comes on the standard input."""
    with suppress(EOFError):
        while True:
            kernel, signature = pickle.load(sys.stdin.buffer)
            kernel.load(signature)
    _write()


def _follower(level: cpu.Target) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-B", "-c", "from spark_ccl.precompile import follow; follow()"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | level.switches)


def _write() -> None:
    for each in dispatch.loaded:
        (FOLDER / each.name).write_bytes(each.code)


def _warm_up() -> Iterator[object]:
    """Fits that between them call every kernel. Yields after each."""
    random = np.random.default_rng(0)
    # Tight groups near a few axes, since a search takes its short cuts only where they help.
    means = random.normal(size=(1000, 24))
    flat = means[random.integers(len(means), size=30_000)] + random.normal(0, 0.1, (30_000, 24))
    points = flat @ random.normal(size=(24, 128))
    yield from _fits(points, np.asarray)
    yield pickling.loads(pickling.dumps(np.ones((200, 64))))
    if find_spec("scipy"):
        yield from _fits(points * (points > 6), import_module("scipy.sparse").csr_matrix)


def _fits(values: np.ndarray, layout: Callable[[np.ndarray], Any]) -> Iterator[object]:
    points, few = layout(values), layout(values[:2000])
    choices = [{name: each} for name, option in OPTIONS.items() for each in option.choices]
    choices.remove({"device": "cuda"})
    choices += [{"algorithm": each, "ccl": "off"} for each in OPTIONS["algorithm"].choices]
    with tempfile.TemporaryDirectory() as folder:
        others: list[dict[str, Any]] = [{"refine": True}, {"sample": 500}, {"balance": 1.1}]
        others.append({"checkpoint": folder})
        for settings in [*choices, *others]:
            with suppress(InputError):  # Not every choice suits sparse rows.
                yield api.cluster(few, 8, **settings)
    yield api.choose_k(few, [1, 2, 3], weights=np.ones(2000))
    # Clusters in few dimensions are compact, so their scans are pruned by the triangle inequality.
    yield api.cluster(layout(values[:, :4]), 300, ccl="exact", init="random", max_iter=8)
    for k, ccl in [(300, "dynamic"), (300, "exact"), (2048, "dynamic")]:
        result = api.cluster(points, k, ccl=ccl, max_iter=20)
        yield result
    yield api.nearest(points, result.centers, 3)
    yield knn_join(layout(values[:5000]))
    yield deduplicate(layout(values[values.any(axis=1)][:5000]))


if __name__ == "__main__":
    main()
