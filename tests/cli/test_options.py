"""Flags, the config file, and what they do to the fit."""

import re
import tomllib

import numpy as np
import pytest

import spark_ccl
from spark_ccl.cli.flags import Parser
from spark_ccl.cli.main import main
from spark_ccl.cli.request import parse
from spark_ccl.errors import InputError
from spark_ccl.settings import OPTIONS
from tests.cli.running import ROOT, as_csv, blob_means, blobs, by_first, lloyd

POINTS = blobs()
UNIFORM = np.random.default_rng(3).uniform(0, 100, (400, 3)).round(2)
FILES = ["cluster", "--input", "in.csv", "--output", "out"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "Give --k"),
        (["--k", "3", "--standardise"], "the closest is --standardize"),
        (["--k", "0"], "--k must be a whole number"),
        (["--k", "9..2"], "rising range"),
        (["--k", "0..5"], "--k must be"),
        (["--k", "3", "--max-iter", "many"], "--max-iter must be a whole number"),
        (["--k", "3", "--tol", "nan"], "--tol must be"),
        (["--k", "3", "--ccl", "fast"], "dynamic, static, exact, off"),
        (["--k", "3", "--table", "t"], "not both"),
        (["--k", "3", "--output", ""], "--output is empty"),
        (["--k", "3", "--input", "my", "file.csv"], "Put quotes"),
        (["--k", "3", "--encoding", "klingon"], "no text encoding"),
        (["--k", "2..5", "--init", "centers.csv"], "fixes k"),
        (["--k", "3", "--config", "nowhere.toml"], "cannot be read"),
    ],
)
def test_a_wrong_flag_is_one_line(words, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*FILES, *words])
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("command", ["cluster", "predict", "update"])
def test_the_help_and_the_manual_cover_every_flag(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    flags = {action.option_strings[0] for action in Parser(command).flags.values()}
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for text in (capsys.readouterr().out, manual):
        assert flags <= set(re.findall(r"--[a-z-]+", text))


def test_flags_override_the_config(tmp_path):
    config = tmp_path / "job.toml"
    config.write_text(
        'table = "t"\nk = "2..9"\nmax_iter = 7\nseed = -4\nrefine = true\nheader = false\n'
        'columns = ["a", "b"]\nexclude = ["c", "-d"]\n'
    )
    request = parse([*FILES, "--config", str(config), "--no-refine", "--features-col", "v"])
    assert request.settings == {"k": 9, "max_iter": 7, "seed": -4, "refine": False}
    assert (request.ks, request.source.name) == (range(2, 10), "in.csv")
    assert (request.selection.columns, request.selection.exclude) == (None, ["c", "-d"])
    assert request.source.hints.header is False


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max-itr = 3", "the closest is max_iter"),
        ('refine = "yes"', "true or false"),
        ("seed = [1]", "single value"),
        ("k = ", "not valid TOML"),
    ],
)
def test_a_wrong_config_names_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=f"job.toml.*{cause}"):
        parse([*FILES, "--config", str(tmp_path / "job.toml")])


def test_the_shipped_config_shows_every_option_and_the_true_defaults():
    path = ROOT / "conf/job.toml"
    shown = tomllib.loads(re.sub(r"(?m)^# (?=[a-z-]+ = )", "", path.read_text()))
    assert {key.replace("-", "_") for key in shown} == set(Parser("cluster").flags) - {"config"}
    settings = parse([*FILES, "--config", str(path)]).settings
    assert settings == {name: OPTIONS[name].default for name in settings} | {"k": 1000}


def test_settings_reach_the_fit_and_the_summary(local):
    path = local.file("in.csv", as_csv(list("xyz"), UNIFORM))
    words = ["--ccl", "static", "--ccl-size", 4, "--algorithm", "elkan", "--max-iter", 2]
    out = local.cluster(path, *words, k=12)
    summary = out.summary
    assert (summary["rows"], summary["dimensions"], summary["k"]) == (400, 3, 12)
    assert (summary["iterations"], summary["converged"]) == (2, False)
    assert (summary["algorithm"], summary["ccl_size"]) == ("elkan", 4)
    assert summary["settings"]["ccl"] == "static"
    assert {"cost", "moved", "distances"} <= set(summary["history"][1])
    assert re.findall(r"(?m)^round (\d+): cost", out.said) == ["1", "2"]
    out.assert_true_for(UNIFORM)


def test_a_range_for_k_chooses_it(job):
    out = job.cluster(job.file("in.csv", as_csv(list("xyz"), POINTS)), k="2..5")
    assert (out.summary["k"], out.summary["choice"]["ks"]) == (3, [2, 3, 4, 5])
    assert re.search(r"(?m)^ +3 .* best$", out.said)
    assert "The choice of k" in (out.folder / "report.html").read_text()
    np.testing.assert_allclose(by_first(out.centers), blob_means(POINTS))


def test_a_range_says_when_there_are_no_clusters(local):
    np.save(local.folder / "in.npy", np.random.default_rng(0).normal(size=(500, 10)))
    out = local.cluster(local.folder / "in.npy", k="2..4")
    assert "shows no clusters" in out.said and out.summary["k"] == 1


def test_given_centers_lead_to_plain_lloyds_result(job):
    path = job.file("in.csv", as_csv(list("xyz"), UNIFORM[:60]))
    start = job.file("start.csv", as_csv(list("zyx"), UNIFORM[:4, ::-1]))
    out = job.run("cluster", "--input", path, "--init", start, "--ccl", "exact", "--min-gain", 0)
    np.testing.assert_allclose(out.centers, lloyd(UNIFORM[:60], UNIFORM[:4]))


@pytest.mark.parametrize("start", ["centers.csv", "model", "."])
def test_yesterdays_output_is_todays_start(local, start):
    names = ["size", "=y", "größe"]
    old = local.cluster(local.file("old.csv", as_csv(names, UNIFORM)), "--standardize")
    today = local.file("new.csv", as_csv(names[::-1], POINTS))
    out = local.cluster(today, "--init", old.folder / start, "--max-iter", 0, "--standardize")
    np.testing.assert_allclose(out.centers, old.centers)


def test_starting_centers_that_do_not_fit_are_refused(local):
    path = local.file("in.csv", as_csv(list("xyz"), POINTS))
    assert "k-means++" in local.refuses(path, "--init", "kmeans++")
    assert "clustered: z" in local.refuses(path, "--init", local.file("a.csv", "x,y\n1,2\n"))
    assert "has 2 values" in local.refuses(path, "--init", local.file("b.txt", "1.5 2\n"))
    assert "Set --k to 4" in local.refuses(path, "--init", local.file("c.txt", "1.5 2 3\n" * 4))


def test_refine_escapes_a_local_minimum(local):
    path = local.file("in.csv", as_csv(list("xyz"), POINTS))
    start = local.file("start.txt", as_csv([], [*POINTS[[0, 3]], POINTS[1:3].mean(axis=0)]))
    stuck, freed = (local.cluster(path, "--init", start, *more) for more in ([], ["--refine"]))
    assert stuck.summary["cost"] > 10 * freed.summary["cost"]
    np.testing.assert_allclose(by_first(freed.centers), blob_means(POINTS))


def test_a_checkpoint_is_resumed(local):
    path = local.file("in.csv", as_csv(list("xyz"), UNIFORM))
    words = ["--ccl", "exact", "--checkpoint", local.folder / "saved"]
    first, again = (local.cluster(path, *words, k=9) for _ in range(2))
    assert "round 1:" in first.said and "round 1:" not in again.said
    assert f"Resuming after round {first.summary['iterations']}" in again.said
    np.testing.assert_allclose(again.centers, first.centers)


def test_fewer_distinct_points_than_k_is_said(local):
    out = local.cluster(local.file("in.csv", "x\n1.5\n1.5\n4.5\n"), k=10)
    assert sorted(out.centers[:, 0]) == [1.5, 4.5]
    assert "distinct" in out.said and "distinct" in out.summary["notes"][0]


def test_the_version_is_shown(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"spark-ccl {spark_ccl.__version__}\n"


def test_a_fit_that_starts_from_a_model_measures_as_that_model_did(local):
    path = local.file("in.csv", as_csv(list("xyz"), blobs() + 7000))
    first = local.cluster(path, "--distance", "cosine", "--columns", "x", "z")
    again = local.cluster(path, "--init", first.folder)
    assert "Using --distance cosine, as the model" in again.said
    assert again.column("prediction") == first.column("prediction")
    assert again.column("distance") == pytest.approx(first.column("distance"), abs=1e-12)
    overruled = local.cluster(path, "--init", first.folder, "--distance", "euclidean")
    assert "was fitted with --distance cosine, unlike this run" in overruled.said
