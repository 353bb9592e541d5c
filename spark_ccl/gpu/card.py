"""Choosing the card, and what is known of its memory."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import torch
import triton

from spark_ccl.engines import machine
from spark_ccl.errors import InputError
from spark_ccl.gpu import WAY_OUT

_OLDEST = (8, 0)
_MOST_SCRATCH = 16 << 30
_ONE_AT_A_TIME = threading.RLock()
"""Each user of the card plans by the memory that is free, so threads must take turns."""


@contextmanager
def opened(rows: object = None) -> Iterator[torch.device]:
    """Work on the card that holds ``rows``, or else on this task's or PyTorch's current one."""
    device = _chosen(rows)
    current = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    try:
        with _ONE_AT_A_TIME, current, torch.inference_mode():
            _room.cache_clear()
            yield device
    except torch.OutOfMemoryError:
        raise InputError(
            f"The GPU ran out of memory. Free some, use fewer centers or rows, or {WAY_OUT}."
        ) from None


def is_interpreted() -> bool:
    """Whether TRITON_INTERPRET is set. The host then stands in for the card."""
    return triton.knobs.runtime.interpret


def _chosen(rows: object) -> torch.device:
    if is_interpreted():
        return torch.device("cpu")
    if not torch.cuda.is_available():
        built = "finds no NVIDIA GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(
            f"The GPU was asked for, but PyTorch {torch.__version__} {built} on this machine. "
            f"Check the driver with nvidia-smi, and CUDA_VISIBLE_DEVICES, or {WAY_OUT}."
        )
    if isinstance(rows, torch.Tensor) and rows.is_cuda:
        index = rows.device.index
    elif (addresses := task_addresses()) is not None:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
        index = index_for_task(addresses, visible, torch.cuda.device_count())
    else:
        index = torch.cuda.current_device()
    if (capability := torch.cuda.get_device_capability(index)) < _OLDEST:
        raise InputError(
            f"The {torch.cuda.get_device_name(index)} has compute capability {capability[0]}."
            f"{capability[1]}, and 8.0 is needed. Use an A10, A100, L4 or later, or {WAY_OUT}."
        )
    return torch.device("cuda", index)


def task_addresses() -> list[str] | None:
    """The GPUs that Spark gave the running task. None outside a task."""
    module = sys.modules.get("pyspark.taskcontext")
    task = module.TaskContext.get() if module else None
    if task is None:
        return None
    given = task.resources().get("gpu")
    return list(given.addresses) if given else []


def index_for_task(addresses: list[str], visible: list[str], count: int) -> int:
    """Which of this process's ``count`` cards a task may use.

    Spark's address is the machine's number for a card, and CUDA numbers the ``visible`` ones anew.
    """
    if count == 1:
        return 0
    if not addresses:
        raise InputError(
            f"This machine has {count} GPUs, and Spark gave the task none of them. Set "
            f"spark.executor.resource.gpu.amount and spark.task.resource.gpu.amount, or {WAY_OUT}."
        )
    if addresses[0] in visible:
        return visible.index(addresses[0])
    if addresses[0].isdecimal() and int(addresses[0]) < count:
        return int(addresses[0])
    raise InputError(
        f"Spark gave the task the GPU {addresses[0]!r}, which is none of the {count} that it can "
        f"see. Have the discovery script list their numbers, or {WAY_OUT}."
    )


def free_bytes(device: torch.device) -> int:
    """What this process may still allocate, counting what PyTorch holds but does not use."""
    if device.type != "cuda":
        return machine.memory() // 2
    used = torch.cuda.memory_stats_as_nested_dict(device)["allocated_bytes"]["all"]["current"]
    return _room(device) - used


@cache
def _room(device: torch.device) -> int:
    """The most that this process can hold. Asking is slow, so it is done once in ``opened``."""
    free, total = torch.cuda.mem_get_info(device)
    allowed = int(total * torch.cuda.get_per_process_memory_fraction(device))
    return min(free + torch.cuda.memory_reserved(device), allowed)


def scratch_bytes(device: torch.device) -> int:
    """How much a search may use for the block that it works on. No result depends on it."""
    return min(free_bytes(device) // 4, _MOST_SCRATCH)
