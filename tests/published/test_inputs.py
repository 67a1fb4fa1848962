"""What the foundation models make of channels and amplitudes."""

import jax
import numpy as np
import pytest

from jaxeeg.data.preprocessing import preprocess
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import ArrayWindows
from jaxeeg.errors import InputError
from jaxeeg.inference.arrays import as_trials, windows_of
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.models.contract import Inputs, Mode
from jaxeeg.models.foundation.labram import TOKEN_CHANNELS, token_rows
from jaxeeg.models.registry import FOUNDATIONS
from jaxeeg.models.scaling import inputs_of
from jaxeeg.plugins import NETWORKS
from tests.models.support import TINY, assert_close, build, perturb, quick_jit
from tests.support import CHANNELS, noise, recording_of


@pytest.mark.parametrize("model", FOUNDATIONS)
def test_neither_absent_channels_nor_the_files_order_move_a_token(model):
    network, names = perturb(build(model)), np.array(["Fp1", "F3", "C3", "O1", "PO3", "Cz"])
    signal = np.random.default_rng(0).standard_normal((2, 6, 400), np.float32)
    present = np.array([[1, 0, 1, 1, 1, 0], [1] * 6], bool)
    tokens = quick_jit(lambda *inputs: network.tokens(Inputs(*inputs), Mode()))
    padded, rows = tokens(signal, present, positions_of(names)), [4, 0, 3, 2]
    alone = tokens(signal[:, rows], present[:, rows], positions_of(names[rows]))
    assert_close(padded[0, np.array(rows)], alone[0], tolerance=1e-5)
    assert not np.allclose(padded[1, np.array(rows)], alone[1], atol=1e-3)


@pytest.mark.parametrize(("model", "unit"), [("cbramod", 100), ("labram", 100), ("reve", 1)])
def test_a_stored_window_reaches_the_network_in_its_own_unit(model, unit):
    signal = noise(3, 1400)[None] * np.array([1, 5, 0.3], np.float32)[:, None] * np.linspace(1, 4, 1400)
    montage = Montage(("C3", "Cz", "C4"), positions_of(("C3", "Cz", "C4")))
    scaled = ScaledWindows(ArrayWindows(signal, 200, montage, np.float16), 1000)
    given = build(model).signal_of(inputs_of(scaled.batch(np.arange(1), None), scaled.piece))
    np.testing.assert_allclose(given, signal / unit, rtol=2e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", FOUNDATIONS)
def test_looping_and_recomputing_change_nothing_in_training(model):
    inputs = Inputs(noise(3, 400)[None] / 20, np.ones((1, 3), bool), positions_of(("C3", "Cz", "C4")))
    sizes = TINY[model][1] | {"depth": 3}
    networks = [build(model, sizes | own) for own in ({}, {"scan_layers": True, "rematerialize": True})]
    assert_close(*(quick_jit(lambda net: net.tokens(inputs, Mode(jax.random.key(1))))(own) for own in networks))


def test_labram_finds_each_named_channel_and_says_what_it_does_with_others():
    names = ["Fp1", "T7", "P8", "I1", "T1", "F7-T7", "FCC3h", "C3-P3"]
    found = [[TOKEN_CHANNELS[row] for row in token_rows(positions_of(names), old)] for old in (False, True)]
    assert found[0][:6] == ["Fp1", "T7", "P8", "O9", "T1", "F7-T7"] and found[1][:3] == ["Fp1", "T3", "T6"]
    dropped, moved = NETWORKS["labram"].channel_notes([*names, "E7"], positions_of([*names, "E7"]))
    assert "drops E7, since" in dropped
    assert moved.endswith(f": FCC3h as {found[0][6]}, C3-P3 as {found[0][7]}.")
    with pytest.raises(InputError, match="none of E7, E8 has a position"):
        NETWORKS["reve"].channel_notes(["E7", "E8"], positions_of(["E7", "E8"]))
    with pytest.raises(InputError, match=r"at most 16 s.*last 30 s"):
        build("labram", samples=6000)


def test_a_name_wins_over_a_measured_position_but_not_over_a_caps_socket():
    recording = recording_of(noise(4, 400))
    usual = recording.positions.copy()
    recording.positions[0] += 0.015
    recording.positions[1] = positions_of(["Fz"])
    placed = preprocess.Preprocessed(recording, Preprocessing(template_positions=True)).positions
    np.testing.assert_array_equal(placed, [usual[0], *recording.positions[1:]])


def test_the_z_score_of_arrays_keeps_the_differences_between_trials():
    trials = noise(4, 400) * np.array([1, 3], np.float32)[:, None, None]
    windows = windows_of(as_trials(trials, 200, CHANNELS), Preprocessing(zscore=True)).read(np.arange(2))
    np.testing.assert_allclose(windows.std((0, 1)), 1, rtol=1e-4)
    np.testing.assert_allclose(windows[1].std(0) / windows[0].std(0), 3, rtol=1e-2)


def test_the_z_score_spans_the_recording_and_leaves_a_dead_channel_weak(monkeypatch):
    signal = noise(4, 12_000) * np.array([1, 5, 2, 0.001])[:, None] * np.repeat([1, 3], 6000)
    signal[0, 100:300] = np.nan
    monkeypatch.setattr(preprocess, "CHUNK_VALUES", 16_000)
    plain, scored = (preprocess.Preprocessed(recording_of(signal), Preprocessing(zscore=on)) for on in (False, True))
    before, after = (np.hstack(list(own.blocks())).astype(float) * own.gain for own in (plain, scored))
    expected = (before - np.nanmean(before, 1, keepdims=True)) / np.nanstd(before, 1, keepdims=True)
    np.testing.assert_allclose(after[:3], expected[:3], atol=1e-2)
    assert after[3].std() < 0.01 and scored.fault_seconds == plain.fault_seconds != dict.fromkeys(
        plain.fault_seconds, 0
    )
