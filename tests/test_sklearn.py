"""``spark_ccl.sklearn.KMeans`` beside scikit-learn's own."""

import pickle
import warnings
from dataclasses import asdict
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import KMeans as Theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import spark_ccl
from spark_ccl.sklearn import KMeans
from tests import oracle

POINTS = oracle.blobs(900, 5, 6)
UNIFORM = np.random.default_rng(0).random((900, 3))


@pytest.mark.filterwarnings("ignore")
def test_it_passes_scikit_learns_checks():
    estimator = KMeans(3, n_init=2)
    if not hasattr(Theirs, "__sklearn_tags__"):
        for _, check in check_estimator(estimator, generate_only=True):
            if "sample_weights_invariance" not in str(check):
                check(estimator)
        return
    results = check_estimator(estimator, on_fail=None)
    failed = {each["check_name"] for each in results if each["status"] == "failed"}
    assert len(results) > 50
    assert {name for name in failed if "sample_weight_equivalence" not in name} == set()


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("tol", [0, 1e-2])
def test_from_the_same_centers_everything_equals_scikit_learns(tol, layout):
    weights, rows = np.random.default_rng(1).random(900), layout(UNIFORM)
    ours, theirs = (
        kind(8, init=UNIFORM[:8], n_init=1, tol=tol).fit(rows, sample_weight=weights)
        for kind in (KMeans, Theirs)
    )
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert (ours.n_iter_, ours.inertia_) == (theirs.n_iter_, pytest.approx(theirs.inertia_))
    np.testing.assert_array_equal(ours.predict(rows * 2), theirs.predict(rows * 2))
    np.testing.assert_allclose(ours.transform(rows), theirs.transform(rows))
    score = theirs.score(rows, sample_weight=weights)
    assert ours.score(rows, sample_weight=weights) == pytest.approx(score)


def test_n_init_keeps_the_best_of_the_starts_that_random_state_gives():
    random = np.random.RandomState(4)
    singles = [KMeans(20, random_state=random).fit(UNIFORM).inertia_ for _ in range(4)]
    assert len(set(singles)) == 4
    assert KMeans(20, n_init=4, random_state=4).fit(UNIFORM).inertia_ == min(singles)


def test_an_empty_cluster_gets_a_new_place_and_too_few_rows_a_warning():
    far = np.vstack([UNIFORM[:2], [[50, 50, 50]]])
    assert set(KMeans(3, init=far).fit_predict(UNIFORM)) == {0, 1, 2}
    with pytest.warns(ConvergenceWarning, match=r"clusters \(2\) found"):
        assert KMeans(3).fit(UNIFORM[[0, 1, 1, 0]]).cluster_centers_.shape == (3, 3)


def test_it_works_in_a_pipeline_a_grid_search_and_joblib(tmp_path):
    frame = pd.DataFrame(POINTS, columns=list("abcde"))
    pipeline = make_pipeline(StandardScaler(), KMeans(random_state=0))
    search = GridSearchCV(pipeline.set_output(transform="pandas"), {"kmeans__n_clusters": [2, 6]})
    joblib.dump(search.fit(frame).best_estimator_, tmp_path / "best")
    best = joblib.load(tmp_path / "best")
    assert list(best.transform(frame)) == [f"kmeans{at}" for at in range(6)]
    np.testing.assert_array_equal(best.predict(frame), best[-1].labels_)
    best[-1].result_.save(tmp_path / "model")
    assert spark_ccl.load(tmp_path / "model").columns == list("abcde")


def test_centers_that_the_user_sets_are_used():
    model = KMeans(3, random_state=0).fit(UNIFORM.astype(np.float32))
    assert model.cluster_centers_.dtype == np.float32
    model.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(model.predict(UNIFORM), 2 - model.labels_)


def test_partial_fit_gives_the_means_of_all_batches_and_can_grow():
    corners = 100 * np.eye(3)
    rows = corners[np.arange(900) % 3] + UNIFORM
    model = KMeans(3, init=corners)
    for batch in np.split(rows, 3):
        model.partial_fit(batch)
    means = [rows[at::3].mean(axis=0) for at in range(3)]
    np.testing.assert_allclose(model.cluster_centers_, means)
    model.set_params(n_clusters=4).partial_fit(UNIFORM - 100)
    np.testing.assert_allclose(model.cluster_centers_, [*means, UNIFORM.mean(axis=0) - 100])


def test_the_spark_class_points_here():
    with pytest.raises(ValueError, match=r"ndarray.*spark_ccl\.sklearn\.KMeans"):
        spark_ccl.KMeans().fit(POINTS)
    with pytest.raises(TypeError, match=r"spark_ccl\.sklearn\.KMeans"):
        spark_ccl.KMeans(n_clusters=3)


def test_a_callable_init_is_tried_several_times_and_the_best_start_wins():
    starts = []

    def init(rows, count, random_state):
        starts.append(rows[random_state.choice(len(rows), count, replace=False)])
        return starts[-1]

    ours = KMeans(12, init=init, n_init=4, tol=0, random_state=0, ccl="exact").fit(UNIFORM)
    costs = [Theirs(12, init=start, n_init=1, tol=0).fit(UNIFORM).inertia_ for start in starts]
    assert len(set(costs)) == 4
    assert ours.inertia_ == pytest.approx(min(costs), rel=1e-4)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"n_init": 0}, "n_init must be"),
        ({"tol": -1}, "tol must be"),
        ({"init": POINTS[:2]}, "number of clusters 3"),
        ({"init": POINTS[:3, :2]}, "features of the data 5"),
    ],
)
def test_a_bad_param_is_named(params, words):
    with pytest.raises(ValueError, match=words):
        KMeans(3, **params).fit(POINTS)


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_to_sklearn_gives_their_class_with_our_labels(distance):
    frame = pd.DataFrame(POINTS.astype(np.float32), columns=list("abcde"))
    ours = KMeans(6, distance=distance, random_state=0).fit(frame)
    result = spark_ccl.cluster(frame, 6, distance=distance)
    for theirs, rows, labels in (
        (ours.to_sklearn(), frame, ours.labels_),
        (result.to_sklearn(), frame.astype(float), result.labels),
    ):
        assert type(theirs) is Theirs and b"spark_ccl" not in pickle.dumps(theirs)
        np.testing.assert_array_equal(theirs.predict(rows), labels)
        assert len(theirs.get_feature_names_out()) == theirs.n_clusters == 6
        assert theirs.fit(rows).cluster_centers_.shape == (6, 5)


def test_to_sklearn_loses_neither_scaling_nor_prices_in_silence():
    with pytest.raises(ValueError, match="scales or fills its input, which scikit-learn's"):
        spark_ccl.cluster(POINTS, 3, standardize=True).to_sklearn()
    with pytest.warns(UserWarning, match="no place for prices"):
        spark_ccl.cluster(UNIFORM**4, 9, balance=1.05).to_sklearn()


def test_a_pickle_names_only_the_public_class_and_keeps_the_whole_result():
    model = KMeans(9, balance=1.05, random_state=0).fit(pd.DataFrame(UNIFORM**4, columns=[*"abc"]))
    stored = pickle.dumps(model)
    assert stored.count(b"spark_ccl") == 1
    np.testing.assert_equal(asdict(pickle.loads(stored).result_), asdict(model.result_))
    earlier = KMeans.__new__(KMeans)
    earlier.__setstate__(model.__getstate__() | {"result_": model.result_})
    np.testing.assert_array_equal(earlier.result_.centers, model.result_.centers)


def test_partial_fit_goes_on_from_centers_that_were_set_or_reordered():
    model = KMeans(2)
    model.cluster_centers_ = np.array([[100.0], [0.0]])
    model.partial_fit([[1.0], [3.0], [5.0], [90.0]])
    np.testing.assert_allclose(model.cluster_centers_, [[90], [3]])
    model.cluster_centers_ = model.cluster_centers_[::-1]
    model.partial_fit([[7.0], [92.0]])
    np.testing.assert_allclose(model.cluster_centers_, [[(3 * 3 + 7) / 4], [(90 + 92) / 2]])
    model.cluster_centers_ = model.cluster_centers_ + 1
    model.partial_fit([[10.0], [95.0]])
    np.testing.assert_allclose(model.cluster_centers_, [[(4 * 5 + 10) / 5], [(2 * 92 + 95) / 3]])


@pytest.mark.parametrize("params", [{"n_init": 2, "random_state": 1}, {}])
def test_a_checkpoint_resumes_every_start(params, tmp_path, capsys):
    model = KMeans(8, checkpoint=tmp_path, verbose=1, **params)
    centers = model.fit(UNIFORM).cluster_centers_
    assert capsys.readouterr().out
    np.testing.assert_array_equal(model.fit(UNIFORM).cluster_centers_, centers)
    assert not capsys.readouterr().out, "no round runs again"


@pytest.mark.parametrize(
    "convert", [lambda c: c.map(Decimal), lambda c: c.astype(str).astype("category")]
)
def test_decimals_and_categories_of_numbers_are_read_as_scikit_learn_does(convert):
    frame = pd.DataFrame(UNIFORM.round(2)).apply(convert)
    ours, theirs = (
        kind(4, init=UNIFORM[:4], n_init=1, tol=0).fit(frame) for kind in (KMeans, Theirs)
    )
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    np.testing.assert_array_equal(ours.predict(frame), theirs.predict(frame))


def test_a_text_with_no_known_word_need_not_stop_the_others():
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts = ["red wine", "white wine", "sail boat", "motor boat"]
    pipeline = make_pipeline(TfidfVectorizer(), KMeans(2, distance="cosine", random_state=0))
    wine, _, boat, _ = pipeline.fit_predict(texts)
    with pytest.raises(ValueError, match=r'zero vector.*missing="drop"'):
        pipeline.predict(["wine", "opera", "boat"])
    assert pipeline.predict(["wine", "opera", "boat"], missing="drop").tolist() == [wine, -1, boat]


def test_a_fit_adds_no_warning_filter_that_another_thread_could_keep():
    during = []

    def init(rows, count, random_state):
        during.extend(warnings.filters)
        return rows[:count]

    KMeans(3, init=init, n_init=1).fit(UNIFORM)
    assert during == warnings.filters
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        KMeans(3).fit(UNIFORM[[0, 1, 1, 0]])
    assert [each.category for each in caught] == [ConvergenceWarning]
