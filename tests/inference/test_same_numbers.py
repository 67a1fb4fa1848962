"""Every way to an embedding or a prediction gives the same numbers for the same samples."""

import mne
import numpy as np
import pytest

import jaxeeg
from jaxeeg.inference.predict import write_embeddings
from tests.support import CHANNELS, MINUTE_TSP, QUICK, noise, write_noise

CLOSE = {"rtol": 0, "atol": 5e-3}  # a store keeps three digits


def info_of(recording):
    return mne.create_info(list(recording.channels), recording.sfreq, "eeg")


def test_a_long_trial_is_the_mean_of_its_pieces(encoder):
    embedder = jaxeeg.Embedder(encoder, sfreq=200, channels=CHANNELS).fit()
    piece = noise(4, 1000)[None]
    once, thrice = (embedder.transform(np.tile(piece, times))[0] for times in (1, 3))
    assert np.linalg.norm(thrice - once) < 0.1 * np.linalg.norm(once)  # the filters see other edges


@pytest.mark.parametrize("seconds", [3, 5, 15])
def test_an_encoder_embeds_files_arrays_and_mne_objects_alike(encoder, tmp_path, seconds):
    file = write_noise(tmp_path / "one.edf", seconds)
    recording, model = jaxeeg.read(file), jaxeeg.load(encoder)
    write_embeddings(encoder, tmp_path / "out.npz", data=[file])
    windows = np.load(tmp_path / "out.npz")["embeddings"]
    np.testing.assert_array_equal(model.embed(file), windows)
    raw = mne.io.RawArray(recording.data * 1e-6, info_of(recording), verbose=False)
    np.testing.assert_allclose(model.embed(raw), windows, **CLOSE)
    epochs = mne.EpochsArray(recording.data[None] * 1e-6, info_of(recording), verbose=False)
    for whole in (
        model.embed(recording.data[None], channels=CHANNELS),
        model.embed(epochs),
        jaxeeg.Embedder(encoder).fit_transform(epochs),
    ):
        np.testing.assert_allclose(whole[0], windows.mean(0), **CLOSE)


def test_short_epochs_are_embedded_alike_whatever_lies_beside_them(encoder, tmp_path):
    model, long = jaxeeg.load(encoder), write_noise(tmp_path / "long.edf", 10)
    info = info_of(jaxeeg.read(long))
    raw = mne.concatenate_raws([mne.io.RawArray(noise(4, 600, seed) * 1e-6, info) for seed in range(3)])
    raw.save(tmp_path / "short_raw.fif")
    together = model.embed([tmp_path / "short_raw.fif", long])
    np.testing.assert_allclose(together, np.concatenate([model.embed(raw), model.embed(long)]), **CLOSE)
    assert len(together) == 5


def test_an_average_reference_goes_on_without_a_channel_that_tsp_can_spare(study, tmp_path):
    settings = {"network": MINUTE_TSP, "preprocessing": {"reference": "average"}, **QUICK, "epochs": 1}
    model = jaxeeg.load(jaxeeg.finetune(data=study, out=tmp_path / "run", **settings))
    assert len(model.predict(noise(3, 400)[None], channels=CHANNELS[:3])) == 1


def test_further_channels_shift_no_average_reference(study, tmp_path):
    settings = {"model": "spectrum", "preprocessing": {"reference": "average"}, "report": False}
    model = jaxeeg.load(jaxeeg.finetune(data=study, out=tmp_path / "run", **settings))
    file = write_noise(tmp_path / "wider.edf", 2, (*CHANNELS, "Fz", "Pz"))
    recording = jaxeeg.read(file)
    raw = mne.io.RawArray(recording.data * 1e-6, info_of(recording), verbose=False)
    np.testing.assert_allclose(model.embed(raw), model.embed(file), **CLOSE)
    np.testing.assert_allclose(
        model.embed(recording.data[None], channels=recording.channels), model.embed(file), **CLOSE
    )


def test_a_channel_marked_bad_counts_in_no_way(eegnet, tmp_path):
    recording, model = jaxeeg.read(write_noise(tmp_path / "one.edf", 2)), jaxeeg.load(eegnet)
    info = info_of(recording)
    info["bads"] = ["O1"]
    raw = mne.io.RawArray(recording.data * 1e-6, info, verbose=False)
    epochs = mne.EpochsArray(recording.data[None] * 1e-6, info, verbose=False)
    np.testing.assert_allclose(model.embed(epochs), model.embed(raw), **CLOSE)


def test_a_raw_says_which_windows_its_marks_left(eegnet, tmp_path):
    recording = jaxeeg.read(write_noise(tmp_path / "one.edf", 8))
    raw = mne.io.RawArray(recording.data * 1e-6, info_of(recording), verbose=False)
    raw.annotations.append(2.5, 1, "BAD_muscle")
    assert jaxeeg.load(eegnet).predict(raw).onset.tolist() == [0, 4, 6]


def test_epochs_of_a_lower_rate_may_include_their_last_instant(eegnet):
    assert len(jaxeeg.load(eegnet).predict(noise(4, 257)[None], sfreq=128)) == 1
