import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.data.preprocessing import faults, preprocess
from jaxeeg.data.preprocessing.filters import MovingStandardizer
from jaxeeg.data.preprocessing.preprocess import Preprocessed
from jaxeeg.data.preprocessing.scales import ScaleGrid, percentile_95, usable_starts
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.windows import cleaned
from jaxeeg.errors import InputError
from jaxeeg.io.fingerprint import Fingerprint
from tests.support import noise, recording_of

UNFILTERED = {"highpass": None, "lowpass": None}


def run(recording, **settings):
    source = Preprocessed(recording, Preprocessing(**settings))
    return np.hstack(list(source.blocks())).astype(np.float32) * source.gain, source


def sine(frequency, sfreq, seconds=40):
    return 50 * np.sin(2 * np.pi * frequency * np.arange(round(seconds * sfreq)) / sfreq + 1)


@pytest.mark.parametrize("sfreq", [128, 160, 200, 250, 255.97, 500, 1000, 2048])
def test_a_rhythm_keeps_its_amplitude_and_phase_at_any_rate(sfreq):
    output, _ = run(recording_of([sine(11, sfreq) + 4000], sfreq))
    assert abs(output.shape[1] - 8000) <= 1
    np.testing.assert_allclose(output[0, 1000:7000], sine(11, 200)[1000:7000], atol=0.15)


@pytest.mark.parametrize(
    ("frequency", "settings", "gain"),
    [
        (74, {}, 1),
        (96, {}, 0),
        (130, {}, 0),
        (130, UNFILTERED, 0),
        (0.5, {}, 0.5),
        (50, {"notch": 50}, 0),
        (45, {"notch": 50}, 1),
    ],
)
def test_the_response(frequency, settings, gain):
    output, _ = run(recording_of([sine(frequency, 500)], 500), **settings)
    assert output[0, 2000:6000].std() / (50 / np.sqrt(2)) == pytest.approx(gain, abs=0.005)


def test_the_high_pass_is_a_butterworth_filter_run_both_ways():
    signal = noise(2, 12000).cumsum(1) / 10
    expected = scipy.signal.sosfiltfilt(scipy.signal.butter(4, 0.5, "highpass", fs=200, output="sos"), signal)
    np.testing.assert_allclose(
        run(recording_of(signal), lowpass=None)[0][:, 2000:-2000], expected[:, 2000:-2000], atol=0.05
    )


@pytest.mark.parametrize("sfreq", [160, 256, 500])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"highpass": None},
        {"highpass": None, "detrend": True},
        {"highpass": 4, "lowpass": 38, "reference": "average", "standardize": True},
    ],
)
def test_chunks_match_the_whole_file(monkeypatch, sfreq, settings):
    signal = noise(3, 150 * sfreq) + np.linspace(3000, 3200, 150 * sfreq, dtype=np.float32)
    signal[1, 40 * sfreq : 42 * sfreq] = 0
    whole, first = run(recording_of(signal, sfreq), **settings)
    monkeypatch.setattr(preprocess, "CHUNK_VALUES", 3 * 7777)
    chunked, second = run(recording_of(signal, sfreq), **settings)
    assert len(list(second.blocks())) > 2
    np.testing.assert_allclose(chunked, whole, atol=0.005 * np.nanstd(whole), rtol=2e-3)
    assert first.fingerprint == second.fingerprint
    assert first.fault_seconds["flat"] == pytest.approx(2)


def test_without_a_high_pass_the_offset_still_goes_and_the_trend_only_if_asked():
    line = np.linspace(-100, 100, 4000)
    signal = noise(1, 4000) / 20 + 30_000 + line
    np.testing.assert_allclose(run(recording_of(signal), **UNFILTERED)[0][0], line, atol=5)
    np.testing.assert_allclose(run(recording_of(signal), detrend=True, **UNFILTERED)[0][0], 0, atol=5)


@pytest.mark.parametrize("highpass", [0.5, None])
def test_trailing_zeros_after_an_offset_do_not_ring(highpass):
    signal = np.array([sine(10, 200, 20) + 5000] * 2)
    signal[:, -400:] = 0
    output, source = run(recording_of(signal), highpass=highpass)
    assert np.isnan(output[:, -400:]).all()
    assert np.abs(output[:, :-400]).max() < 80
    assert source.fault_seconds["flat"] == pytest.approx(4)


def test_each_kind_of_fault_is_marked_and_counted_on_its_own_channel():
    signal = noise(4, 4000)
    signal[0] = 7
    signal[1, 1000:1020] = 500
    signal[2, 2000], signal[2, 2001] = np.nan, np.inf
    output, source = run(recording_of(signal))
    assert [np.flatnonzero(row).tolist() for row in np.isnan(output[1:])] == [list(range(1000, 1020)), [2000, 2001], []]
    assert np.isnan(output[0]).all()
    assert source.fault_seconds == pytest.approx({"flat": 20, "clipped": 0.1, "non_finite": 0.01, "marked": 0})


def test_a_bad_sample_survives_downsampling_and_a_spike_stays_finite():
    signal = noise(2, 20_000)
    signal[0, 10_002], signal[1, 5000] = np.nan, 1e9
    output, _ = run(recording_of(signal, 1000))
    assert np.flatnonzero(~np.isfinite(output)).tolist() == [2000]


def test_a_channel_that_the_file_marks_as_bad_is_missing():
    output, _ = run(recording_of(noise(2, 2000), bad_channels=("C4",)))
    assert np.isnan(output).all(1).tolist() == [False, True]


def test_nothing_is_filtered_across_a_gap_or_a_seam():
    signal = noise(2, 9000)
    signal[:, 3000:3400], signal[:, 3400:6000], signal[:, 6000:] = (
        np.nan,
        signal[:, 3400:6000] + 1e4,
        signal[:, 6000:] - 1e4,
    )
    output, source = run(recording_of(signal, gaps=((3000, 3400), (6000, 6000))))
    assert np.flatnonzero(np.isnan(output[0])).tolist() == list(range(3000, 3400))
    assert np.nanmax(np.abs(output)) < 120
    grid = ScaleGrid(2, 200)
    grid.update(output.astype(np.float16))
    assert usable_starts(grid.scales(), source.gaps, 200) == [(0, 6), (17, 21), (30, 36)]


def test_pairs_are_derived_and_a_missing_electrode_is_named():
    signal = noise(4, 2000)
    output, source = run(recording_of(signal), channels=("O2", "C3-O1"), **UNFILTERED)
    expected = np.array([signal[3], signal[0] - signal[2]])
    np.testing.assert_allclose(output, expected - expected.mean(1, keepdims=True), atol=0.1)
    np.testing.assert_array_equal(source.positions[1], recording_of(signal).positions[[0, 2], 0])
    with pytest.raises(InputError, match="lacks the channels Fz-C3"):
        run(recording_of(signal), channels=("Fz-C3",))


def test_the_average_reference_leaves_out_bad_channels():
    signal = noise(4, 2000)
    signal[3] = 900
    output, _ = run(recording_of(signal), reference="average", **UNFILTERED)
    centred = signal[:3] - signal[:3].mean(1, keepdims=True)
    np.testing.assert_allclose(output[:3], centred - centred.mean(0), atol=0.1)


def test_moving_standardisation_matches_a_plain_loop():
    signal, rate = noise(2, 300).astype(float) + 5, 0.02
    means, expected = np.zeros_like(signal), np.zeros_like(signal)
    for now in range(300):
        weights = (1 - rate) ** np.arange(now, -1, -1)
        means[:, now] = signal[:, : now + 1] @ weights / weights.sum()
        variance = (signal - means)[:, : now + 1] ** 2 @ weights / weights.sum()
        expected[:, now] = (signal[:, now] - means[:, now]) / np.maximum(np.sqrt(variance), 1e-4)
    standardize = MovingStandardizer(2, rate)
    np.testing.assert_allclose(
        np.hstack([standardize(signal[:, :111]), standardize(signal[:, 111:])]), expected, atol=1e-5
    )
    stored, _ = run(recording_of(signal), standardize=True, standardize_rate=rate, **UNFILTERED)
    np.testing.assert_allclose(stored, expected, atol=5e-3)


@given(st.integers(1, 300), st.sampled_from([np.float16, np.float32]), st.integers(0, 99))
def test_the_percentile_is_numpys(samples, dtype, seed):
    signal = noise(3, samples, seed).astype(dtype)
    np.testing.assert_allclose(
        percentile_95(signal), np.percentile(np.abs(signal.astype(float)), 95, axis=-1), rtol=1e-5
    )


def test_the_scale_grid_covers_five_seconds_from_each_second_however_it_is_fed():
    signal = (noise(3, 2500) * np.linspace(1, 5, 2500)).astype(np.float16)
    signal[1, 1450], signal[2] = np.nan, signal[2] * 1e-6
    grid = ScaleGrid(3, 200)
    for block in np.split(signal, [7, 1100, 1101, 2222], axis=1):
        grid.update(block)
    scales = grid.scales()
    expected = [np.percentile(np.abs(signal[0, 200 * second :][:1000].astype(float)), 95) for second in range(8)]
    np.testing.assert_allclose(scales[:, 0], expected, rtol=1e-3)
    assert (scales[:, 1] == 0).tolist() == [False] * 3 + [True] * 5
    assert (scales[:, 2] == 1 / 64).all()


@pytest.mark.parametrize("sfreq", [1, 2, 7, 200])
def test_the_scale_grid_is_exact_when_one_second_holds_every_peak(sfreq):
    signal = noise(2, 12 * sfreq).astype(np.float16)
    signal[0, 6 * sfreq : 7 * sfreq] *= 100
    grid = ScaleGrid(2, sfreq)
    grid.update(signal)
    plain = [percentile_95(signal[:, second * sfreq :][:, : 5 * sfreq]) for second in range(8)]
    np.testing.assert_array_equal(grid.scales(), np.float16(plain))


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf, 65504, -65504])
def test_any_value_that_is_not_finite_makes_its_channel_bad(dtype, value):
    block = noise(2, 50).T[None].astype(dtype)
    block[0, 7, 1] = value
    assert cleaned(block)[1].tolist() == [[True, bool(np.isfinite(value))]]


@pytest.mark.parametrize(("dead", "expected"), [(0, [(0, 3)]), (2, [(0, 3)]), (3, [])])
def test_only_a_majority_of_bad_channels_costs_a_window(dead, expected):
    scales = np.ones((8, 4))
    scales[:, :dead] = 0
    assert usable_starts(scales, [], 200) == expected


@given(st.lists(st.lists(st.integers(0, 1), min_size=30, max_size=30), min_size=1, max_size=3))
def test_flat_runs_match_a_plain_scan(rows):
    signal = np.repeat(np.float32(rows), 2, axis=1)
    marks = faults.find_faults(signal, 32)
    expected = np.zeros(signal.shape, bool)
    for row, start in np.ndindex(len(signal), 53):
        expected[row, start : start + 8] |= np.ptp(signal[row, start : start + 8]) == 0
    np.testing.assert_array_equal(np.zeros_like(expected) if marks is None else marks > 0, expected)


@given(st.lists(st.integers(0, 500), max_size=4))
def test_a_fingerprint_ignores_chunks_unit_and_channel_order_but_not_the_signal(cuts):
    def mark(*chunks):
        fingerprint = Fingerprint()
        for chunk in chunks:
            fingerprint.update(chunk)
        return fingerprint.hexdigest()

    signal = noise(3, 500).round()
    assert mark(*np.split(signal[::-1] * 1000 + 7, sorted(cuts), axis=1)) == mark(signal) != mark(noise(3, 500, seed=1))
