"""These tests run on the card where there is one, and otherwise in Triton's interpreter."""

import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

from spark_ccl.gpu import card, graph


def pytest_configure(config):
    config.addinivalue_line("markers", "card: too large for the interpreter, or needs CUDA itself")


def pytest_runtest_setup(item):
    if item.get_closest_marker("card") and card.is_interpreted():
        pytest.skip("needs a GPU")


@pytest.fixture
def device():
    with card.opened() as opened:
        return opened


@pytest.fixture
def narrow(monkeypatch):
    """A graph of 16 centers a row, so that a few dozen centers need it."""
    monkeypatch.setattr(graph, "WIDTH", 16)


@pytest.fixture
def free(monkeypatch):
    """`free(size)` makes the card seem to have that many bytes free."""
    return lambda size: monkeypatch.setattr(card, "free_bytes", lambda device: size)
