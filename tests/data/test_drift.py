"""At a rate just off a round number, an event stays on its signal."""

import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.preprocessing import preprocess
from jaxeeg.data.preprocessing.preprocess import Preprocessed
from jaxeeg.data.settings import Preprocessing
from tests.io.formats.writers import edf_header
from tests.miniatures import containers
from tests.support import recording_of


def stored(recording):
    source = Preprocessed(recording, Preprocessing())
    return np.hstack(list(source.blocks())).astype(np.float32) * source.gain


def wave(times):
    return 50 * np.sin(2 * np.pi * 3.1 * times) + 30 * np.sin(2 * np.pi * 41.7 * times)


@pytest.mark.parametrize("sfreq", [256.03, 499.9, 1000.004, 199.99, 200.004, 400.003, 128.001])
def test_after_an_hour_each_sample_is_at_its_time(sfreq):
    (signal,) = stored(recording_of([wave(np.arange(round(3610 * sfreq)) / sfreq)], sfreq))
    assert abs(len(signal) - 722_000) <= 1
    # One sample's shift would be an error of 40.
    np.testing.assert_allclose(signal[2000:720_000], wave(np.arange(2000, 720_000) / 200), atol=1)


def test_chunks_gaps_and_faults_stay_in_place(monkeypatch):
    monkeypatch.setattr(preprocess, "CHUNK_VALUES", 77_777)
    sfreq = 200.004
    signal = wave(np.arange(round(1010 * sfreq)) / sfreq)
    signal[round(900 * sfreq) : round(901 * sfreq)] = np.nan
    (output,) = stored(recording_of([signal], sfreq, gaps=((round(950 * sfreq), round(952 * sfreq)),)))
    edges = np.flatnonzero(np.diff(np.isnan(output))) + 1
    np.testing.assert_allclose(edges, [180_000, 180_200, 190_000, 190_400], atol=1)
    np.testing.assert_allclose(output[2000:178_000], wave(np.arange(2000, 178_000) / 200), atol=0.2)


def timestamped(path, sfreq, decimals):
    times = np.arange(60_000) / sfreq
    table = np.c_[times, wave(times), wave(times + 1)]
    np.savetxt(path, table, (f"%.{decimals}f", "%.1f", "%.1f"), ",", header="time,C3,C4", comments="")
    return path


@pytest.mark.parametrize(("sfreq", "decimals"), [(256.03, 6), (199.99, 3), (499.9, 4), (256, 3)])
def test_timestamps_give_their_own_rate(tmp_path, sfreq, decimals):
    assert jaxeeg.read(timestamped(tmp_path / "a.csv", sfreq, decimals)).sfreq == sfreq


def test_a_given_rate_that_the_timestamps_drift_from_is_warned_of(tmp_path):
    (warning,) = jaxeeg.read(timestamped(tmp_path / "a.csv", 256.03, 6), sfreq=256).warnings
    assert "they give 256.03 Hz" in warning and "off by up to 0.027 s" in warning


@pytest.mark.parametrize("kind", ["EDF+C", "EDF+D"])
def test_edf_records_keep_the_time_of_their_annotations(tmp_path, kind):
    sfreq, samples = 256.03, np.random.default_rng(0).integers(-999, 999, (3600, 256)).astype("<i2")
    notes = [b"+%.4f\x14\x14\0" % (record * 256 / sfreq) for record in range(3600)]
    notes[-1] += b"+%.4f\x14go\x14\0" % (921_400 / sfreq)
    header = edf_header(["Cz", "EDF Annotations"], [256, 20], 3600, units=["uV", ""], reserved=kind)
    body = b"".join(row.tobytes() + note.ljust(40, b"\0") for row, note in zip(samples, notes, strict=True))
    (tmp_path / "a.edf").write_bytes(header + body)
    recording = jaxeeg.read(tmp_path / "a.edf")
    assert recording.events[0].onset * recording.sfreq == pytest.approx(921_400, abs=0.1)


def test_onsets_made_with_another_rate_follow_their_samples(tmp_path):
    source = containers.write_edf(tmp_path / "a.edf", wave(np.arange(256 * 600) / 256)[None], 256, ["Cz"])
    rows = [(round(sample / 256.03, 4), sample, "go") for sample in (100, 70_000, 150_000)]
    containers.write_rows(tmp_path / "a_events.tsv", [("onset", "sample", "label"), *rows])
    assert [round(event.onset * 256) for event in jaxeeg.read(source).events] == [100, 70_000, 150_000]
