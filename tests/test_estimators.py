import copy

import jax
import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxeeg
from jaxeeg import EEGClassifier, EEGRegressor, Embedder, InputError
from jaxeeg.jobs.finetune.task import SupervisedTask
from tests.support import CHANNELS, MINUTE_TSP, noise

LABELS = np.array(["left", "right"] * 24)
TRIALS = noise(48 * 4, 400).reshape(48, 4, 400)
TRIALS[np.arange(48), np.arange(48) % 2] += 40 * np.sin(2 * np.pi * 10 * np.arange(400) / 200)
EEGNET = EEGClassifier("eegnet", sfreq=200, channels=CHANNELS, epochs=15, batch_size=16)
AGES, REGRESSOR = np.where(LABELS == "left", 1020.0, 1060.0), EEGRegressor(**EEGNET.get_params())


@pytest.fixture(scope="module")
def epochs():
    events = np.c_[np.arange(48) * 400, np.zeros(48, int), np.arange(48) % 2 + 7]
    return mne.EpochsArray(TRIALS * 1e-6, mne.create_info(list(CHANNELS), 200, "eeg"), events, verbose=False)


def test_it_works_in_a_pipeline_under_cross_validation():
    assert (
        cross_val_score(
            make_pipeline(FunctionTransformer(np.negative), EEGNET), TRIALS, LABELS, cv=3, error_score="raise"
        ).min()
        > 0.8
    )


def test_a_grid_search_over_epochs_objects(epochs):
    search = GridSearchCV(
        clone(EEGNET).set_params(sfreq=None, channels=None), {"learning_rate": [1e-8, 3e-3]}, cv=3, error_score="raise"
    )
    assert search.fit(epochs, LABELS).best_params_ == {"learning_rate": 3e-3}


def test_epochs_and_arrays_give_the_same_model(epochs):
    from_epochs, from_array = clone(EEGNET).fit(epochs), clone(EEGNET).fit(TRIALS, LABELS)
    assert from_epochs.classes_.tolist() == [7, 8]
    reordered = epochs.copy().reorder_channels(CHANNELS[::-1])
    np.testing.assert_allclose(
        from_epochs.predict_proba(reordered), copy.deepcopy(from_array).predict_proba(TRIALS), atol=1e-2
    )


def test_the_unit_of_an_array_does_not_matter():
    in_volts = clone(EEGNET).fit(TRIALS * 1e-6, LABELS).predict_proba(TRIALS * 1e-6)
    np.testing.assert_allclose(in_volts, clone(EEGNET).fit(TRIALS, LABELS).predict_proba(TRIALS), atol=1e-2)


def test_a_regressor_predicts_in_the_unit_of_its_labels():
    predicted = clone(REGRESSOR).fit(TRIALS[:32], AGES[:32]).predict(TRIALS[32:])
    assert predicted.shape == (16,) and abs(predicted - AGES[32:]).mean() < 8  # the mean's error is 20
    assert cross_val_score(EEGRegressor("tangent", sfreq=200), TRIALS, AGES, cv=3, error_score="raise").min() > 0.5


@pytest.mark.parametrize(
    ("labels", "message"),
    [([7.5] * 48, "label 7.5, and a constant"), ([1, "old"] * 24, r"y\[1\] is 'old'"), ([1, np.nan] * 24, r"y\[1\]")],
)
def test_a_regressor_refuses_bad_labels(labels, message):
    with pytest.raises(InputError, match=message):
        clone(REGRESSOR).fit(TRIALS, labels)


class OfTables:
    """scikit-learn's checks skip an estimator of trials, so each column of their tables becomes a channel."""

    @staticmethod
    def _as_trials(table):
        return np.exp(np.tanh(np.asarray(table, float) / 4))[..., None] * noise(1, 32)[0]

    def _checked(self, X, y):
        return super()._checked(self._as_trials(X), y)

    def _outputs(self, data):
        return super()._outputs(self._as_trials(data))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


class TableClassifier(OfTables, EEGClassifier):
    pass


class TableRegressor(OfTables, EEGRegressor):
    pass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_regressor_passes_the_checks_of_scikit_learn_that_the_classifier_passes():
    def checks(kind):
        found = check_estimator(kind("spectrum", sfreq=16), on_fail=None)
        return [{one["check_name"] for one in found if one["status"] == status} for status in ("passed", "failed")]

    (_, failed_too), (passed, failed) = map(checks, (TableClassifier, TableRegressor))
    assert failed <= failed_too
    assert {"check_regressors_train", "check_estimators_pickle", "check_fit_idempotent"} <= passed


@pytest.mark.parametrize("kind", ["classes", "numbers"])
def test_a_second_fit_compiles_nothing(kind):
    estimator, first, second = (EEGNET, LABELS, LABELS) if kind == "classes" else (REGRESSOR, AGES, AGES * 3 + 1)
    clone(estimator).fit(TRIALS, first).predict(TRIALS)
    events = []

    def listen(name, seconds, **details):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        clone(estimator).set_params(seed=1, epochs=3, learning_rate=0.1).fit(TRIALS[:40], second[:40]).predict(
            TRIALS[:5]
        )
        assert not any("backend_compile" in name for name in events)
        jax.jit(lambda value: value + 1)(0)
        assert any("backend_compile" in name for name in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_every_row_is_trained_on_once_an_epoch(monkeypatch):
    counted, rows_at = [], SupervisedTask._rows

    def noted(self, step):
        rows, counts = rows_at(self, step)
        counted.extend(rows[counts])
        return rows, counts

    monkeypatch.setattr(SupervisedTask, "_rows", noted)
    clone(EEGNET).set_params(epochs=3).fit(TRIALS[:41], LABELS[:41])
    assert np.bincount(counted).tolist() == [3] * 41


@pytest.mark.parametrize("model", ["spectrum", "tangent"])
def test_classical_pipelines_take_three_classes_and_a_dead_channel(model):
    trials, labels = TRIALS.copy(), np.r_[[0, 1] * 16, [2] * 16]
    trials[32:, 2] *= 4
    trials[5, 3] = 0
    fitted = EEGClassifier(model, sfreq=200).fit(trials, labels)
    assert fitted.score(trials, labels) > 0.9
    np.testing.assert_allclose(fitted.predict_proba(trials).sum(1), 1)


@pytest.mark.parametrize(
    ("channels", "sfreq", "samples"), [(1, 128, 100), pytest.param(256, 500, 3000, marks=pytest.mark.slow)]
)
def test_tsp_takes_any_channels_rate_and_length(channels, sfreq, samples, caplog):
    trials = noise(4 * channels, samples).reshape(4, channels, samples)
    fitted = EEGClassifier("tsp", sfreq=sfreq, epochs=1, batch_size=4, settings={"network": MINUTE_TSP}).fit(
        trials, [0, 1, 0, 1]
    )
    assert np.isfinite(fitted.predict_proba(trials)).all()
    assert fitted.member_.card.samples == np.ceil(samples * 200 / sfreq)
    assert "gives them learned codes" in caplog.text


def test_an_embedder_feeds_a_linear_model(encoder, epochs):
    embedder = Embedder(encoder, sfreq=200, channels=CHANNELS)
    pipeline = make_pipeline(embedder, StandardScaler(), LogisticRegression())
    with_and_without_a_rhythm = np.concatenate([TRIALS, noise(48 * 4, 400, seed=1).reshape(TRIALS.shape)])
    assert (
        cross_val_score(pipeline, with_and_without_a_rhythm, np.arange(96) // 48, cv=3, error_score="raise").mean()
        > 0.8
    )
    np.testing.assert_allclose(clone(embedder).fit_transform(TRIALS), jaxeeg.load(encoder).embed(epochs), atol=1e-2)


def test_a_run_applies_to_arrays_and_starts_an_estimator(eegnet):
    assert (jaxeeg.load(eegnet).predict(TRIALS)["predicted"] == LABELS).mean() > 0.9
    barely_moved = EEGClassifier(pretrained=eegnet, sfreq=200, epochs=1, batch_size=16, learning_rate=1e-9)
    assert barely_moved.fit(TRIALS, LABELS).score(TRIALS, LABELS) > 0.9


@pytest.mark.parametrize(
    ("changes", "trials", "labels", "message"),
    [
        ({}, TRIALS[:, 0], LABELS, "trials, channels, samples"),
        ({}, TRIALS, LABELS[:5], "one label for each"),
        ({}, TRIALS[::2], LABELS[::2], "two or more"),
        ({}, TRIALS, AGES + 0.5, "use jaxeeg.EEGRegressor"),
        ({"channels": ["T3", "T7", "O1", "O2"]}, TRIALS, LABELS, "each a different name"),
        ({"model": "tsp", "sfreq": None}, TRIALS, LABELS, "needs the rate"),
    ],
)
def test_bad_input(changes, trials, labels, message):
    with pytest.raises(InputError, match=message):
        clone(EEGNET).set_params(**changes).fit(trials, labels)


def test_predicting_needs_a_fit_and_the_same_length():
    with pytest.raises(NotFittedError):
        clone(EEGNET).predict(TRIALS)
    with pytest.raises(InputError, match=r"last 1\.5 s, and the model takes 2 s"):
        clone(EEGNET).fit(TRIALS, LABELS).predict(TRIALS[..., :300])
