import json

import numpy as np
import pytest

from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources import summary
from jaxeeg.io.sources.listing import discover
from jaxeeg.io.sources.summary import summarise
from tests.miniatures import WRITERS
from tests.miniatures.containers import write_edf, write_text
from tests.miniatures.signals import noise

PLAIN = ReadOptions()
KEYS = {"path", "corpus", "subject", "session", "sfreq", "duration", "channels", "ignored_channels", "std_uv"}
KEYS |= {"events", "marks", "breaks", "warnings"}


def described(path, options=PLAIN):
    return json.loads(json.dumps(summarise(discover(path, options), options)["recordings"][0], allow_nan=False))


def test_a_recording_is_described_by_the_documented_keys(tmp_path):
    events = [(1.0, None, "go"), (2.0, None, "go"), (3.0, 1, "BAD_blink"), (4.0, None, "EDGE boundary")]
    found = described(write_edf(tmp_path / "a.edf", noise(0, 3, 500), 100, ["T3", "Cz", "ECG"], events))
    assert set(found) == KEYS
    assert (found["sfreq"], found["duration"], found["events"]) == (100, 5, {"go": 2})
    assert (found["marks"], found["breaks"]) == ({"BAD_blink": 1}, 1)
    assert (found["channels"], found["ignored_channels"]) == (["T7", "Cz"], ["ECG"])
    assert set(described(write_text(tmp_path / "b.edf", ""))) == {*KEYS, "error"}


def test_the_amplitude_is_exact_in_chunks_despite_offsets_and_missing_samples(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "_CHUNK_VALUES", 4 * 37)
    options = ReadOptions(sfreq=100, channels=("C3", "Cz", "C4", "Pz"))
    signal = noise(0, 4, 1000) + np.linspace(60000, 60100, 1000, dtype=np.float32)
    signal[:, 100:300] = signal[3] = np.nan
    np.save(tmp_path / "a.npy", signal)
    expected = np.median(np.nanstd(signal[:3].astype(float), axis=1))
    assert described(tmp_path / "a.npy", options)["std_uv"] == pytest.approx(expected)
    np.save(tmp_path / "a.npy", signal * np.nan)
    assert described(tmp_path / "a.npy", options)["std_uv"] is None


def test_a_folder_is_summed_up(tmp_path):
    WRITERS["eegmat"](tmp_path, people=2, seconds=9)
    (tmp_path / "copy.edf").write_bytes((tmp_path / "Subject00_1.edf").read_bytes())
    write_edf(tmp_path / "other.edf", noise(0, 2, 2700), 100, ["C3", "C4"])
    write_text(tmp_path / "empty.edf", "")
    progress = []
    found = json.loads(json.dumps(summarise(discover(tmp_path, PLAIN), PLAIN, progress.append), allow_nan=False))
    assert (found["count"], found["people"], found["hours"]) == (6, 4, pytest.approx(0.02))
    assert [(len(montage["channels"]), montage["count"]) for montage in found["montages"]] == [(19, 5), (2, 1)]
    assert [rate["sfreq"] for rate in found["rates"]] == [500, 100]
    assert found["labels"] == {"eegmat: arithmetic": {"arithmetic": 2, "rest": 2}}
    assert found["duplicates"] == [["Subject00_1.edf", "copy.edf"]]
    assert [item["name"] for item in found["skipped"]] == ["empty.edf", "subject-info.csv"]
    assert progress[-1] == len(found["recordings"]) == 7


def test_a_manifests_labels_are_counted_and_late_rows_named(tmp_path):
    write_edf(tmp_path / "a.edf", noise(0, 2, 500), 100, ["C3", "C4"])
    manifest = write_text(tmp_path / "list.csv", "path,label,onset\na.edf,x,1\na.edf,x,2000\n")
    found = summarise(discover(manifest, PLAIN), PLAIN)
    assert found["labels"] == {"manifest": {"x": 2}}
    assert "2000" in found["recordings"][0]["warnings"][0]
