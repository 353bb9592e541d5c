from tests.cli.conftest import job, local, on_spark
from tests.storage.mounting import mount

__all__ = ["job", "local", "mount", "on_spark"]
