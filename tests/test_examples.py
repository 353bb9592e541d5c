"""The recipes in examples/, on small generated data."""

import runpy
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_ccl
from tests import oracle

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_ivf_index_finds_more_as_it_scans_more(tmp_path, capsys):
    random = np.random.default_rng(0)
    np.save(tmp_path / "in.npy", random.normal(size=(2100, 8)) * random.exponential(size=(2100, 1)))
    words = [str(tmp_path / "in.npy"), "--k", "20", "--queries", "100", "--probes", "1", "20"]
    runpy.run_path(str(EXAMPLES / "ivf_index.py"))["main"](words)
    _, *lines = (line.split() for line in capsys.readouterr().out.splitlines())
    rows = {
        (name, int(probes)): [float(each) for each in (largest, *rest)]
        for name, largest, probes, *rest in lines
    }
    for name in ("faiss", "spark-ccl", "balance=1.5"):
        assert rows[name, 20][1:] == [2000, 1]
        assert rows[name, 1][1] < 1000 and 0.4 < rows[name, 1][2] < 1
    assert rows["balance=1.5", 1][0] <= 150 < rows["spark-ccl", 1][0]


@pytest.mark.slow
def test_semantic_ids_are_unique_and_stay_when_items_arrive(spark, tmp_path, capsys):
    from pyspark.ml import PipelineModel

    points = oracle.blobs(1200, 6, 5)
    # New items have the lower ids, so numbering all of them afresh would move the old ones' slots.
    for name, count in (("old", 1000), ("all", 1200)):
        table = pa.table({"id": -np.arange(count), "features": points[:count].tolist()})
        pq.write_table(table, tmp_path / f"{name}.parquet")
    main = runpy.run_path(str(EXAMPLES / "semantic_ids.py"))["main"]
    main([str(tmp_path / "old.parquet"), str(tmp_path / "first"), "--k", "8", "--faiss"])
    ours, theirs, _ = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    main(
        [
            str(tmp_path / "all.parquet"),
            str(tmp_path / "second"),
            "--earlier",
            str(tmp_path / "first"),
        ]
    )

    first, second = (
        {
            row.pop("id"): tuple(row.values())
            for row in pq.read_table(tmp_path / name / "ids").to_pylist()
        }
        for name in ("first", "second")
    )
    assert len(first) == 1000 and first.items() <= second.items()
    assert len(set(second.values())) == 1200
    left = points.copy()
    for level, stage in enumerate(PipelineModel.load(str(tmp_path / "first/quantizer")).stages):
        centers = np.array(stage.clusterCenters())
        codes = oracle.squared(left, centers).argmin(axis=1)
        assert [second[-at][level] for at in range(1200)] == codes.tolist()
        left -= centers[codes]
    assert ours == pytest.approx((left[:1000] ** 2).sum(axis=1).mean(), rel=1e-4)
    assert ours < 1.1 * theirs


@pytest.mark.slow
def test_each_tenant_gets_clusters_on_its_own_scale(spark, tmp_path):
    stores = ["a/b"] * 4 + ["large"] * 4 + ["tiny"]
    spend = [1.0, 2, 11, 12, 1000, 2000, 11_000, 12_000, 5]
    pq.write_table(pa.table({"store": stores, "spend": spend}), tmp_path / "in.parquet")
    words = [tmp_path / "in.parquet", tmp_path / "out", "--by", "store", "--columns", "spend"]
    words += ["--k", 2, "--models", tmp_path / "models"]
    runpy.run_path(str(EXAMPLES / "per_tenant.py"))["main"](list(map(str, words)))
    rows = pq.read_table(tmp_path / "out").to_pandas()
    groups = rows.groupby(["store", "cluster"])["spend"].agg(lambda each: tuple(sorted(each)))
    assert sorted(groups) == [(1, 2), (5,), (11, 12), (1000, 2000), (11_000, 12_000)]
    centers = spark_ccl.load(tmp_path / "models" / "store=a%2Fb").centers
    np.testing.assert_allclose(np.sort(centers.ravel()), [1.5, 11.5])


@pytest.mark.slow
def test_the_subset_is_even_across_topics_of_very_different_sizes(spark, tmp_path):
    owners = np.repeat(np.arange(4), [2000, 400, 60, 40])
    points = 12 * np.eye(4)[owners] + np.random.default_rng(0).normal(size=(2500, 4))
    pq.write_table(pa.table({"id": np.arange(2500), "features": points.tolist()}), tmp_path / "in")
    words = [tmp_path / "in", tmp_path / "out", "--k", 40, "--topics", 4, "--each", 30]
    runpy.run_path(str(EXAMPLES / "even_subset.py"))["main"](list(map(str, words)))
    subset = pq.read_table(tmp_path / "out").to_pandas()
    assert np.bincount(owners[subset["id"].unique()]).tolist() == [30] * 4
    assert subset["cluster"].nunique() == 40
