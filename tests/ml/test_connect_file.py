"""A checkpoint that takes several requests to Spark Connect."""

import pytest


def test_a_write_that_stops_between_requests_does_not_count(
    spark, spark_kind, tmp_path, monkeypatch
):
    if spark_kind != "connect":
        pytest.skip("Other sessions write the file through Hadoop")
    from spark_ccl.storage import connect

    file, frame_of, requests = connect.ConnectFile(spark, f"{tmp_path}/saved"), connect.frame_of, []
    file.write(b"whole")

    def failing(*arguments):
        if requests:
            raise KeyboardInterrupt
        requests.append(1)
        return frame_of(*arguments)

    monkeypatch.setattr(connect, "_REQUEST_PIECES", 1)
    monkeypatch.setattr(connect, "frame_of", failing)
    with pytest.raises(KeyboardInterrupt):
        file.write(bytes(2 << 20))
    assert connect.ConnectFile(spark, f"{tmp_path}/saved").read() == b"whole"
    monkeypatch.setattr(connect, "frame_of", frame_of)
    file.write(data := bytes(range(251)) * 9000)
    assert connect.ConnectFile(spark, f"{tmp_path}/saved").read() == data
