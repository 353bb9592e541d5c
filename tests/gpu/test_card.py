"""Machines with no card, an old one or several, and the kernels' fit on each kind."""

import json
import os
import subprocess
import sys

import pytest
import torch

from spark_ccl.errors import InputError
from spark_ccl.gpu import card

SHARED_BYTES = {"8.0": 163 << 10, "8.6": 99 << 10, "8.9": 99 << 10, "9.0": 227 << 10}
"""The most shared memory that one block may have."""


def without_a_card(*words, folder=None):
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": "", "TRITON_INTERPRET": "0"}
    command = [sys.executable, *words]
    return subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("capability", "values", "d"),
    [(each, *rows) for each in SHARED_BYTES for rows in [("fp16", "384"), ("fp64", "4096")]]
    + [("8.6", "fp32", "100"), ("9.0", "u8", "3")],
)
def test_every_kernel_compiles_and_fits_shared_memory(capability, values, d):
    done = without_a_card("-m", "tests.gpu.compiling", capability, values, d)
    assert done.returncode == 0, done.stderr[-3000:]
    shared = json.loads(done.stdout)
    assert len(shared) == 6 and 0 < max(shared.values()) <= SHARED_BYTES[capability], shared


def test_with_no_gpu_the_default_imports_no_torch_and_cuda_names_the_way_out(tmp_path):
    script = """if True:
        import sys, numpy as np, spark_ccl
        from contextlib import suppress
        from spark_ccl.cli.main import main
        points = np.eye(4)
        np.save("points.npy", points)
        spark_ccl.cluster(points, 2).save("model")
        spark_ccl.nearest(points, spark_ccl.load("model"))
        assert not {"torch", "triton"} & set(sys.modules)
        words = "predict --model model --input points.npy --output out --device cuda".split()
        sys.modules["torch"] = None
        with suppress(SystemExit):
            main(words)
        del sys.modules["torch"]
        with suppress(SystemExit):
            main(words)
        spark_ccl.cluster(points, 2, device="cuda")
    """
    said = without_a_card("-c", script, folder=tmp_path).stderr
    assert "The GPU needs torch. Install spark-ccl with its extra [gpu]" in said, said
    assert said.count("The GPU was asked for, but PyTorch") == 2, said
    assert said.rstrip().endswith("or set device to cpu.")


def test_an_old_card_is_refused(monkeypatch):
    monkeypatch.setattr(card, "is_interpreted", lambda: False)
    facts = {"is_available": True, "current_device": 0}
    facts |= {"get_device_capability": (7, 5), "get_device_name": "Tesla T4"}
    for name, value in facts.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    with pytest.raises(InputError, match=r"Tesla T4 has compute capability 7\.5"), card.opened():
        pass


def test_a_task_uses_the_card_at_its_address():
    assert card.index_for_task(["2"], [""], 4) == 2
    assert card.index_for_task(["6"], ["4", "6"], 2) == 1
    assert card.index_for_task(["6"], ["6"], 1) == card.index_for_task([], [""], 1) == 0
    with pytest.raises(InputError, match=r"spark\.task\.resource\.gpu\.amount"):
        card.index_for_task([], [""], 2)
    with pytest.raises(InputError, match="none of the 2 that it can see"):
        card.index_for_task(["5"], [""], 2)
