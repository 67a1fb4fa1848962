"""New data that is unlike the training data: dead channels, other units, filters and references."""

import pickle

import mne
import numpy as np
import pytest
import scipy.signal

import jaxeeg
from jaxeeg.data.simulate import write_edf
from jaxeeg.io.recording import Event
from tests.compatibility.stored import FIXTURES
from tests.support import result_of

NAMES = ["C3", "C4", "Cz", "Fz", "Pz", "O1", "O2", "F3"]
TIME = np.arange(400) / 200


def trials(seed, count=96, common=6):
    """The class is a rhythm on C3 or C4. All channels share a signal, and each two neighbours another."""
    random, labels = np.random.default_rng(seed), np.arange(count) % 2
    signal = random.normal(0, 7, (count, 8, 400)) + random.normal(0, common, (count, 1, 400))
    signal += random.normal(0, 9, (count, 4, 400)).repeat(2, axis=1)
    signal[np.arange(count), labels] += 12 * np.sin(2 * np.pi * 10 * TIME + random.uniform(0, 7, (count, 1)))
    return signal.astype(np.float32), labels


def dead(signal, hum=0.0):
    return np.concatenate([signal[:, :7], np.broadcast_to(hum * np.sin(TIME), signal[:, 7:].shape)], axis=1)


def fitted(model, signal, labels):
    options = {} if model in ("tangent", "spectrum") else {"epochs": 5}
    return jaxeeg.EEGClassifier(model, sfreq=200, channels=NAMES[: signal.shape[1]], **options).fit(signal, labels)


@pytest.mark.parametrize("model", ["tangent", "spectrum"])
def test_a_dead_channel_costs_no_more_than_leaving_it_out(model):
    common = 6 if model == "spectrum" else 60  # which it could not cancel
    (train, labels), (test, truth) = trials(0, common=common), trials(1, 200, common)
    whole, mended = fitted(model, train, labels), fitted(model, dead(train), labels)
    without = mended.score(dead(test), truth)
    assert without > 0.9
    assert whole.score(dead(test), truth) > without - 0.04
    assert whole.score(dead(test, hum=0.2), truth) > without - 0.04
    assert fitted(model, dead(train, hum=0.2), labels).score(test, truth) > without - 0.04
    np.testing.assert_allclose(mended.predict_proba(test), mended.predict_proba(dead(test)), atol=1e-6)


def test_a_network_loses_nothing_with_a_channel_that_only_repeats_another():
    (train, labels), (test, _) = trials(0), trials(1, 32)
    for signal in (train, test):
        signal[:, 7] = signal[:, 6] - 0.5 * signal[:, 5]
    whole, mended = fitted("eegnet", train, labels), fitted("eegnet", dead(train), labels)
    np.testing.assert_allclose(whole.predict_proba(dead(test)), whole.predict_proba(test), atol=0.005)
    np.testing.assert_array_equal(mended.predict_proba(test), mended.predict_proba(dead(test)))


def test_a_channel_that_is_dead_in_one_of_two_training_sessions_does_no_harm():
    (train, labels), (test, truth) = trials(0), trials(1, 200)
    intact = fitted("tangent", train, labels).score(test, truth)
    train[:64] = dead(train[:64])
    model = fitted("tangent", train, labels)
    assert min(model.score(test, truth), model.score(dead(test), truth)) > intact - 0.04


def write_session(path, signal, labels):
    events = [Event(2.0 * i, 2.0, ("left", "right")[label]) for i, label in enumerate(labels)]
    write_edf(path, np.hstack(list(signal)), NAMES, 200, events)
    return path


@pytest.mark.parametrize("session", [1, 2])
def test_tangent_survives_a_session_with_a_flat_channel(tmp_path, session):
    for number in (1, 2):
        signal, labels = trials(number)
        write_session(
            tmp_path / "eeg" / f"sub-01_ses-{number}.edf", dead(signal) if number == session else signal, labels
        )
    run = jaxeeg.finetune(data=tmp_path / "eeg", out=tmp_path / "run", model="tangent", split="session", report=False)
    assert result_of(run)["balanced_accuracy"] > 0.9
    assert any("F3" in warning for warning in result_of(run)["warnings"])


CHANGES = {
    "in amplitude": lambda signal: signal / 100,
    "in amplitude:": lambda signal: signal * 10,
    "times as much in Cz": lambda signal: signal * np.where(np.arange(8) == 2, 20, 1)[:, None],
    "at 45-55 Hz": lambda signal: signal + 100 * np.sin(2 * np.pi * 50 * TIME),
    "the filters": lambda signal: scipy.signal.sosfiltfilt(scipy.signal.butter(4, 30, fs=200, output="sos"), signal),
    "the same reference": lambda signal: signal - signal.mean(axis=1, keepdims=True),
    "order and names": lambda signal: signal[:, [0, 2, 4, 6, 1, 3, 5, 7]],
    "no signal in F3": dead,
    "no signal in F3 in 8 of 16 windows": lambda signal: np.concatenate([signal[:8], dead(signal[8:])]),
    "4 of 16 windows over 50 times": lambda signal: signal * np.where(np.arange(16) < 4, 0.005, 1)[:, None, None],
    "most channels are flat": lambda signal: signal * (np.arange(16) > 3)[:, None, None],
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unlike")
    for person in range(2):
        write_session(folder / "eeg" / f"sub-{person}.edf", *trials(person, 32))
    return jaxeeg.finetune(data=folder / "eeg", out=folder / "run", model="spectrum", split="final", report=False)


@pytest.mark.parametrize("expected", [None, *CHANGES])
def test_each_difference_is_warned_of_on_every_way_in(run, tmp_path, caplog, expected):
    signal, labels = trials(5, 16)
    signal, info = CHANGES[expected](signal) if expected else signal, mne.create_info(NAMES, 200, "eeg")
    model, estimator = jaxeeg.load(run), fitted("spectrum", *trials(0, 32))
    file = write_session(tmp_path / "new.edf", signal, labels)
    for use in (
        lambda: model.predict(file),
        lambda: model.embed(signal),
        lambda: model.predict(mne.EpochsArray(signal * 1e-6, info, verbose=False)),
        lambda: model.predict(mne.io.RawArray(np.hstack(list(signal)) * 1e-6, info, verbose=False)),
        lambda: estimator.predict(signal),
    ):
        caplog.clear()
        use()
        assert expected in caplog.text if expected else "WARNING" not in caplog.text


def test_a_unit_for_a_store_is_said_to_have_no_effect(run, tmp_path, caplog):
    store = jaxeeg.prepare(write_session(tmp_path / "new.edf", *trials(5, 4)), tmp_path / "store")
    jaxeeg.load(run).predict(store, unit="mV")
    assert "read.unit has no effect" in caplog.text


def test_evaluate_warns_too(run, tmp_path, caplog):
    signal, labels = trials(5, 16)
    jaxeeg.evaluate(run, data=write_session(tmp_path / "new.edf", signal / 10, labels), out=tmp_path / "scores")
    assert "in amplitude" in (tmp_path / "scores" / "evaluation.json").read_text()


def test_an_offset_and_another_start_are_warned_of(caplog):
    (signal, labels), info = trials(0, 32), mne.create_info(NAMES, 200, "eeg")
    model = jaxeeg.EEGClassifier("spectrum").fit(mne.EpochsArray(signal * 1e-6, info, verbose=False), labels)
    model.predict(mne.EpochsArray(signal * 1e-6 + 4e-3, info, tmin=-0.5, verbose=False))
    assert "in offset" in caplog.text and "Set tmin = 0." in caplog.text


def test_epochs_are_held_against_the_start_of_windows_cut_from_files(run, caplog):
    jaxeeg.load(run).predict(mne.EpochsArray(trials(0, 4)[0] * 1e-6, mne.create_info(NAMES, 200, "eeg"), tmin=-1))
    assert "begin -1 s after their events" in caplog.text


def test_a_model_finds_its_own_stretch_in_a_file_of_mne_epochs(run, tmp_path, caplog):
    signal, labels = trials(5, 16)
    padded = np.concatenate([signal[::-1, :, :200], signal, signal[::-1]], axis=2) * 1e-6  # between the other class
    events = np.column_stack([1000 * np.arange(16), 0 * labels, labels])
    epochs = mne.EpochsArray(padded, mne.create_info(NAMES, 200, "eeg"), events, -1, {"left": 0, "right": 1})
    epochs.save(tmp_path / "new-epo.fif")
    table = jaxeeg.load(run).predict(tmp_path / "new-epo.fif")
    assert table.onset.tolist() == list(range(1, 80, 5))
    np.testing.assert_allclose(table.p_left, jaxeeg.load(run).predict(signal).p_left, atol=0.03)
    assert jaxeeg.evaluate(run, data=tmp_path / "new-epo.fif", out=tmp_path / "scores")[0]["accuracy"] > 0.9
    assert "left out" not in caplog.text


def test_an_estimator_that_an_earlier_release_saved_still_predicts():
    signal, labels = trials(0, 32)
    model = fitted("spectrum", signal, labels)
    expected = model.predict_proba(signal)
    for later in ("start", "profile", "dead_channels", "factors", "tuned_on"):
        del vars(model.member_.card)[later]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(signal), expected)


def test_a_model_without_a_profile_still_notices_another_unit(caplog):
    recording, model = jaxeeg.read(FIXTURES / "0.1.0" / "new.edf"), jaxeeg.load(FIXTURES / "0.1.0" / "export-tangent")
    signal = recording.data[None, :, :400]
    model.predict(signal, channels=recording.channels)
    assert "amplitude" not in caplog.text
    model.predict(signal / 10, channels=recording.channels)
    assert "in amplitude" in caplog.text


def test_one_class_for_every_window_is_warned_of(run, tmp_path, caplog):
    signal, labels = trials(5, 32)
    alike, model = signal[labels == 0], jaxeeg.load(run)
    model.predict(write_session(tmp_path / "true.edf", alike, labels[:16] * 0))
    assert "WARNING" not in caplog.text
    model.predict(alike)
    assert "all 16 windows the same class, left" in caplog.text

    write_session(tmp_path / "eeg" / "sub-01_ses-1.edf", signal, labels)
    write_session(tmp_path / "eeg" / "sub-01_ses-2.edf", alike, labels[:16])
    tuned = jaxeeg.finetune(
        data=tmp_path / "eeg", out=tmp_path / "run", model="spectrum", split="session", report=False
    )
    assert any("all 16 windows the same class" in warning for warning in result_of(tuned)["warnings"])
