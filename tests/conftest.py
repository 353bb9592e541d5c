"""One real Spark session for the run, of the kind that `--spark` names.

A Python process can hold only one kind, so the Makefile runs pytest once for each.
"""

import os
import sys
from pathlib import Path

import pytest

from tests import sessions

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def pytest_addoption(parser):
    parser.addoption("--spark", default="local", choices=["local", "local-cluster", "connect"])


@pytest.fixture(scope="session")
def spark_kind(request):
    return request.config.getoption("--spark")


@pytest.fixture(scope="session")
def spark(spark_kind, tmp_path_factory):
    session = sessions.start(spark_kind, tmp_path_factory.mktemp("spark"))
    yield session
    session.stop()
