"""The commands `join` and `deduplicate`, on both engines."""

import html

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import Job
from tests.joining import truth


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.slow)])
def job(request, tmp_path, capsys):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return Job(request.param, tmp_path, capsys)


def test_join_writes_matches_and_the_measured_recall(job, tmp_path):
    points = truth.topics(5000).astype("f4")
    np.save(tmp_path / "in.npy", points)
    output = job.run("join", "--input", tmp_path / "in.npy", "--n", 4, "--recall", 0.9)
    rows = pd.read_parquet(output.folder / "matches").sort_values(["id", "rank"])
    assert list(rows) == ["id", "match", "rank", "distance"]
    assert output.summary["matches"] == len(rows) == 20_000
    true = truth.nearest(points[:500], points, 5)[0]
    found = (rows["match"].to_numpy().reshape(-1, 4, 1)[:500] == true[:, None]).sum() / 2000
    assert 0.9 <= output.summary["measured_recall"] == pytest.approx(found, abs=0.03)
    assert "Measured recall" in output.said


def test_join_among_another_sheet_keeps_text_as_text(job, tmp_path):
    (tmp_path / "a.csv").write_text("name,x,y\n=1+1,0.5,0\nfar,50.5,50\n")
    (tmp_path / "b.csv").write_text("y,x,name\n4,3.5,@b\n0,1.5,c\n9,9.5,d\n")
    words = ["--input", tmp_path / "a.csv", "--among", tmp_path / "b.csv", "--id-col", "name"]
    words += ["--within", 5, "--output-format", "csv"]
    folder = job.run("join", *words).folder
    rows = pd.concat(pd.read_csv(p) for p in (folder / "matches").glob("*.csv") if p.stat().st_size)
    assert rows.to_numpy().tolist() == [["'=1+1", "c", 1, 1], ["'=1+1", "'@b", 2, 5]]
    if job.engine == "local":
        assert (
            job.run("join", *words, "--n", 1, "--overwrite", output=folder).summary["matches"] == 1
        )


def test_deduplicate_reports_what_other_thresholds_drop(job, tmp_path):
    points, score = truth.with_copies(300), np.random.default_rng(0).random(300)
    texts = [f"<script>row {at} & $co" for at in range(300)]
    columns = {"id": np.arange(300), "text": texts, "score": score, "vector": points.tolist()}
    pd.DataFrame(columns).to_parquet(tmp_path / "in.parquet")
    output = job.run("deduplicate", "--input", tmp_path / "in.parquet", "--prefer", "score")
    rows = pd.read_parquet(output.folder / "decisions").sort_values("id")
    np.testing.assert_array_equal(rows["keep"], truth.greedy(points, 0.95, score))
    assert output.summary["thresholds"] == [
        {"similarity": each, "dropped": (~truth.greedy(points, each, score)).sum()}
        for each in (0.98, 0.97, 0.95, 0.93, 0.9)
    ]
    page, least = (output.folder / "report.html").read_text(), rows.nsmallest(1, "similarity")
    assert "<script" not in page
    assert all(html.escape(texts[int(least[c].item())]) in page for c in ("id", "duplicate_of"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["join", "--id-col", "kind"], "'kind' has the id 'a' in 2 rows"),
        (["join", "--n", "0"], "--n must be a whole number"),
        (["deduplicate", "--similarity", "95"], "--similarity must be a cosine"),
        (["deduplicate", "--prefer", "age"], "--prefer names 'age'"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(words, message, tmp_path, capsys):
    (tmp_path / "in.csv").write_text("kind,x,y\na,1.5,2\na,3.5,1\n")
    with pytest.raises(SystemExit):
        Job("local", tmp_path, capsys).run(*words, "--input", tmp_path / "in.csv")
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
