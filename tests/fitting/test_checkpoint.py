import builtins
import errno
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spark_ccl
from spark_ccl.errors import InputError
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from tests import fits, oracle

POINTS = oracle.blobs(600, 3, 20)
SAMPLE = Path(__file__).parent / "checkpoint_version_1"
SAMPLE_POINTS = np.array([[x * x % 17, x] for x in range(40)], float)


class Stop(Exception):
    pass


def interrupted(points, phase, done, **values):
    def progress(step):
        if (step.phase, step.done) == (phase, done):
            raise Stop

    with pytest.raises(Stop), fits.engine_for(None, points) as engine:
        fit(engine, Settings.of(values), progress)


@pytest.mark.parametrize(
    ("phase", "values"),
    [
        ("rounds", {"ccl": "exact"}),
        ("rounds", {"ccl": "static", "ccl_size": 2}),
        ("refine", {"refine": True}),
    ],
)
def test_a_fit_resumes_after_its_last_saved_round(tmp_path, phase, values):
    values = {"k": 25, "init": "random", "min_gain": 0, **values}
    expected = spark_ccl.cluster(POINTS, **values)
    interrupted(POINTS, phase, 2, checkpoint=tmp_path, **values)
    steps = []
    with fits.engine_for(None, POINTS[::-1], partitions=3) as engine:
        result = fit(engine, Settings.of({"checkpoint": tmp_path, **values}), steps.append)
    first = next(step.round for step in steps if step.round)
    assert (first.phase, first.number) == (phase, 3)
    np.testing.assert_allclose(result.centers, expected.centers, atol=1e-11)
    assert len(result.history) == len(expected.history)
    again = spark_ccl.cluster(POINTS, checkpoint=tmp_path, **values)
    assert again.history == result.history
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]


def test_it_is_refused_for_other_data_or_settings(tmp_path):
    spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)
    saved = (tmp_path / "checkpoint.npz").read_bytes()
    nudged = POINTS.copy()
    nudged[7, 1] += 1e-9
    for points, values, cause in [
        (nudged, {}, "other data"),
        (POINTS, {"weights": np.arange(600)}, "other data"),
        (POINTS, {"seed": 4}, "seed 0, not 4"),
        (POINTS, {"init": POINTS[:5]}, "init unset, not given"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*delete it or give another checkpoint"):
            spark_ccl.cluster(points, 5, checkpoint=tmp_path, **values)
    assert (tmp_path / "checkpoint.npz").read_bytes() == saved


def test_a_damaged_newer_or_pickled_one_gets_a_clear_error(tmp_path):
    spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)
    path = tmp_path / "checkpoint.npz"
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for broken in (b"", b"text", whole[:200], whole[:250] + b"?" + whole[251:]):
        path.write_bytes(broken)
        with pytest.raises(InputError, match="is damaged"):
            spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)
    np.savez(path, about=arrays["about"], centers=arrays["centers"].astype(object))
    with pytest.raises(InputError, match="is damaged"):
        spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)
    np.savez(path, about=np.frombuffer(json.dumps({"format_version": 2}).encode(), np.uint8))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)


def test_a_save_that_was_cut_short_leaves_the_one_before(tmp_path):
    interrupted(POINTS, "rounds", 2, k=25, checkpoint=tmp_path)
    (tmp_path / "checkpoint.partial").write_bytes(b"half a file")
    result = spark_ccl.cluster(POINTS, 25, checkpoint=tmp_path)
    np.testing.assert_allclose(result.centers, spark_ccl.cluster(POINTS, 25).centers, atol=1e-11)


def test_an_unusable_folder_is_refused_before_any_round(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path / "file")
    with pytest.raises(InputError, match="not the URI"):
        spark_ccl.cluster(POINTS, 5, checkpoint="s3a://bucket/folder")


def test_the_saved_sample_of_version_1_resumes(tmp_path):
    """The sample is this fit, stopped after round 2."""
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    saved = json.loads(np.load(tmp_path / "checkpoint.npz")["about"].tobytes())
    seeds = SAMPLE_POINTS[:4]
    result = spark_ccl.cluster(SAMPLE_POINTS, init=seeds, min_gain=0, checkpoint=tmp_path)
    assert [each.as_dict() for each in result.history[:2]] == saved["history"]
    np.testing.assert_allclose(result.centers, oracle.lloyd(SAMPLE_POINTS, seeds, 50))


def resave(folder, change):
    """Change the settings in a saved checkpoint."""
    arrays = dict(np.load(folder / "checkpoint.npz"))
    about = json.loads(arrays["about"].tobytes())
    about["settings"] = change(about["settings"])
    arrays["about"] = np.frombuffer(json.dumps(about).encode(), np.uint8)
    np.savez(folder / "checkpoint.npz", **arrays)


def test_a_setting_that_it_lacks_counts_as_the_default(tmp_path):
    first = spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)
    resave(tmp_path, lambda old: {name: old[name] for name in old if name != "ccl_size"})
    assert spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path).history == first.history
    with pytest.raises(InputError, match="ccl_size unset, not 3"):
        spark_ccl.cluster(POINTS, 5, ccl_size=3, checkpoint=tmp_path)


def test_it_resumes_with_more_rounds_but_not_with_fewer(tmp_path):
    values = {"init": POINTS[:25], "ccl": "exact", "min_gain": 0, "checkpoint": tmp_path}
    first = spark_ccl.cluster(POINTS, max_iter=2, **values)
    result = spark_ccl.cluster(POINTS, max_iter=5, **values)
    assert result.history[:2] == first.history
    assert result.iterations == 5
    np.testing.assert_allclose(result.centers, oracle.lloyd(POINTS, POINTS[:25], 5))
    with pytest.raises(InputError, match="max_iter 5, not 4"):
        spark_ccl.cluster(POINTS, max_iter=4, **values)


@pytest.mark.parametrize("ccl", ["dynamic", "static"])
def test_more_rounds_go_on_from_refined_centers(tmp_path, ccl):
    points = fits.DYNAMIC_POINTS
    values = {"init": points[: fits.DYNAMIC_K], "ccl": ccl, "ccl_size": 2, "checkpoint": tmp_path}
    first = spark_ccl.cluster(points, max_iter=2, refine=True, **values)
    result = spark_ccl.cluster(points, max_iter=50, refine=True, **values)
    assert result.method == ccl
    phases = [each.phase for each in result.history]
    assert result.iterations > 2 and phases == sorted(phases, reverse=True)
    assert result.history[2].cost <= first.cost * (1 + 1e-9)
    assert result.cost == pytest.approx(oracle.cost(points, result.centers))


class ForwardOnly(io.FileIO):
    """Like a file on a mounted object store: a seek works, and the write after it does not."""

    def write(self, data):
        if self.tell() != Path(self.name).stat().st_size:
            raise OSError(errno.EOPNOTSUPP, "Operation not supported")
        return super().write(data)


def test_it_needs_only_sequential_writes(tmp_path, monkeypatch):
    plain, opened = builtins.open, []

    def forward_only(path, mode="r", *rest, **options):
        if mode != "wb" or not str(path).startswith(str(tmp_path)):
            return plain(path, mode, *rest, **options)
        opened.append(path)
        return ForwardOnly(path, mode)

    monkeypatch.setattr(builtins, "open", forward_only)
    result = spark_ccl.cluster(POINTS, 5, checkpoint=tmp_path)
    assert len(opened) > result.iterations
    np.testing.assert_array_equal(np.load(tmp_path / "checkpoint.npz")["centers"], result.centers)
