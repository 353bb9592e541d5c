"""A failure that is no fault of the bytes does not send the rows to Spark's own Parquet writer."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from spark_ccl.outputs.spark.raw_files import write_parquet
from spark_ccl.storage.location import LocalLocation

pytestmark = pytest.mark.slow


def test_a_full_disk_is_an_error(spark, tmp_path, mount):
    mount(tmp_path, "64k")
    files = spark.range(1).selectExpr("repeat('x', 1000000) AS value")
    with pytest.raises(OSError, match=r"No space left on device.*--keep"):
        write_parquet(files, LocalLocation(tmp_path / "rows"))


def test_a_cancelled_job_stays_cancelled(spark, context, tmp_path):
    endless = spark.range(0, 2**60, 1, 1).where("sin(id) > 2").selectExpr("string(id) AS value")
    with ThreadPoolExecutor(1) as thread:
        writing = thread.submit(write_parquet, endless, LocalLocation(tmp_path / "rows"))
        while not wait([writing], 0.1).done:
            context.cancelAllJobs()
    with pytest.raises(Exception, match="cancelled"):
        writing.result()
