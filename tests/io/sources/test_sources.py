import json
import os
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Event
from jaxeeg.io.sources.entries import subject_and_session
from jaxeeg.io.sources.listing import discover, read, read_entry
from tests.miniatures import WRITERS
from tests.miniatures.containers import write_brainvision, write_edf, write_set, write_text
from tests.miniatures.signals import noise

PLAIN = ReadOptions()


def recording_at(path, events=None):
    return write_edf(path, noise(path.name, 2, 1000), 100, ["C3", "C4"], events)


def names(listing):
    return [entry.name for entry in listing.entries]


@pytest.mark.parametrize(
    ("path", "subject", "session"),
    [
        ("sub-007/ses-post/eeg/x.edf", "007", "post"),
        ("Subject_03/session 2.edf", "03", "2"),
        ("rest/Subject1Session2.edf", "1", "2"),
        ("subjectB/rest.edf", "B", ""),
        ("patient-AB12_night.edf", "AB12", ""),
        ("SUBJECTS/subset1/patients2/classes3.edf", "", ""),
        ("subject_data/x.edf", "", ""),
    ],
)
def test_people_come_from_paths(path, subject, session):
    assert subject_and_session(path.split("/"), ()) == (subject, session)


def test_a_folder_above_the_source_names_a_person_only_by_its_whole_name():
    assert subject_and_session(["x.edf"], ["sub-4", "ses-1"]) == ("4", "1")
    assert subject_and_session(["x.edf"], ["subject1_project", "data"]) == ("", "")


def test_files_without_a_person_each_count_as_one_with_a_warning(tmp_path):
    for name in ("b/rest.edf", "a/rest.edf", "sub-01/one.edf", "sub-01/two.edf"):
        recording_at(tmp_path / "study" / name)
    listing = discover(tmp_path / "study", PLAIN)
    assert [entry.person for entry in listing.entries] == ["study/a/rest", "study/b/rest", "study/01", "study/01"]
    (warning,) = listing.warnings
    assert "a/rest.edf" in warning
    assert "one.edf" not in warning


def test_only_recordings_are_listed_and_the_source_is_untouched(tmp_path):
    recording_at(tmp_path / "a.edf")
    write_brainvision(tmp_path / "b.vhdr", noise(1, 2, 100), 100, ["C3", "C4"])
    for name in ("._a.edf", ".git/c.edf", "__MACOSX/a.edf", "README.txt", "photo.png", "a_events.csv", "z_events.tsv"):
        write_text(tmp_path / name, "onset\n")
    for name in ("run/config.toml", "run/metrics.jsonl", "run/predictions.csv"):
        write_text(tmp_path / name, "")
    write_text(tmp_path / "list.csv", "path\na.edf\n")
    (tmp_path / "loop").symlink_to(tmp_path)
    before = sorted(os.walk(tmp_path))
    listing = discover(tmp_path, PLAIN)
    assert names(listing) == ["a.edf", "b.vhdr"]
    assert [name for name, _ in listing.skipped] == ["list.csv", "loop", "run", "z_events.tsv"]
    assert [Path(name).name for name in listing.entries[0].companions] == ["a_events.csv"]
    assert sorted(os.walk(tmp_path)) == before
    assert json.loads(json.dumps([vars(entry) for entry in listing.entries]))[1]["name"] == "b.vhdr"


def test_a_link_keeps_its_own_name(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "S001R04.edf").symlink_to(recording_at(tmp_path / "objects" / "MD5E-s1.edf"))
    assert read(tmp_path / "data").subject == "S001"


def test_broken_files_are_listed_and_each_names_itself_when_read(tmp_path):
    whole = recording_at(tmp_path / "good.edf").read_bytes()
    (tmp_path / "cut.edf").write_bytes(whole[: len(whole) // 2])
    write_set(tmp_path / "lone.set", noise(1, 2, 100), 100, ["C3", "C4"], fdt=True).with_suffix(".fdt").unlink()
    (tmp_path / "gone.edf").symlink_to(tmp_path / "nowhere")
    for name in ("empty.edf", "empty.csv", "ADHD_part1/v1p.mat", "Preprocessed_EEG/1_20131027.mat", "A01T.gdf"):
        write_text(tmp_path / name, "")
    entries = {entry.name: entry for entry in discover(tmp_path, PLAIN).entries}
    assert read_entry(entries.pop("good.edf"), PLAIN).duration == 10
    assert len(entries) == 8
    for entry in entries.values():
        with pytest.raises(InputError, match=Path(entry.path).name):
            read_entry(entry, PLAIN)


def test_each_folder_is_listed_a_fixed_number_of_times(tmp_path, monkeypatch):
    for subject in range(200):
        for ending in ("eeg.edf", "events.tsv", "channels.tsv"):
            (tmp_path / f"sub-{subject}_task-a_{ending}").touch()
    listed, listdir, scandir = [], os.listdir, os.scandir
    monkeypatch.setattr(os, "listdir", lambda folder: listed.append(folder) or listdir(folder))
    monkeypatch.setattr(os, "scandir", lambda folder: listed.append(folder) or scandir(folder))
    assert [len(entry.companions) for entry in discover(tmp_path, PLAIN).entries] == [2] * 200
    assert len(listed) <= 3


def test_the_listing_is_the_same_under_any_hash_seed_and_imports_nothing_heavy(tmp_path):
    WRITERS["tuev"](tmp_path, train=2, test=1)
    script = (
        "import sys, pathlib; from jaxeeg.io.sources.listing import discover, ReadOptions;"
        "print(discover(pathlib.Path(sys.argv[1]), ReadOptions()),"
        "{'jax', 'mne', 'pandas', 'scipy'} & set(sys.modules))"
    )
    for seed in "12":
        printed = subprocess.check_output(
            [sys.executable, "-c", script, tmp_path], env={**os.environ, "PYTHONHASHSEED": seed}, text=True
        )
        assert printed == f"{discover(tmp_path, PLAIN)} set()\n"


def test_read_takes_paths_and_mne_objects(tmp_path):
    signal = noise(0, 2, 400)
    np.save(tmp_path / "bare.npy", signal / 1000)
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(["T3", "Cz"], 100, "eeg"), verbose="error")
    epochs = mne.make_fixed_length_epochs(raw, 2, verbose="error")
    bare = read(str(tmp_path / "bare.npy"), sfreq=100, channels=["T3", "Cz"], unit="mV")
    for recording in (bare, read(raw), read(epochs)):
        assert (recording.channels, recording.sfreq) == (("T7", "Cz"), 100)
        np.testing.assert_allclose(recording.data, signal, atol=1e-3)


def test_read_names_what_is_wrong(tmp_path):
    recording_at(tmp_path / "a.edf")
    recording_at(tmp_path / "b.edf")
    for source, settings, message in [
        (tmp_path, {}, "holds 2 recordings"),
        (tmp_path / "c.edf", {}, r"c\.edf does not exist"),
        (tmp_path / "a.edf", {"sfreq": -1}, "sfreq=-1"),
        (np.zeros((2, 9)), {}, "ndarray"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source, **settings)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("night_raw_events.csv", b"onset,duration,label\n2.5,1,left\n4,0,blink\n"),
        (
            "night_events.tsv",
            b"onset\tduration\ttrial_type\tvalue\n2.5\t1\tleft\t7\n4\tn/a\tn/a\tblink\nn/a\t0\tx\t1\n",
        ),
        ("Night-Events.CSV", "Marks\r\n\r\n Onset ;DURATION;Event\r\n4;;blink\r\n2,5;1; left\r\n".encode("utf-16")),
        ("night.events.csv", b"sample,duration,code\n250,1,left\n400,,blink\n"),
    ],
)
def test_an_event_file_adds_to_the_annotations_without_repeating_them(tmp_path, name, content):
    recording_at(tmp_path / "night_raw.edf", [(1.0, None, "start"), (4.0, None, "blink")])
    (tmp_path / name).write_bytes(content)
    assert read(tmp_path).events == (Event(1, 0, "start"), Event(2.5, 1, "left"), Event(4, 0, "blink"))


def test_an_event_file_works_beside_a_file_without_a_rate(tmp_path):
    np.save(tmp_path / "a.npy", noise(0, 2, 400))
    write_text(tmp_path / "a_events.csv", "sample,label\n100,go\n200,boundary\nn/a,lost\n")
    recording = read(tmp_path, sfreq=50)
    assert (recording.events, recording.gaps) == ((Event(2, 0, "go"),), ((200, 200),))
    assert any("no onset, and were left out: 4" in warning for warning in recording.warnings)
    with pytest.raises(InputError, match="--sfreq"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,label\n1,a\nsoon,b\n", "line 3.*'soon'"),
        ("onset,label\n1,a\n,b\n", "line 3.*onset is empty"),
        ("onset,duration,label\n1,-2,a\n", "line 2.*-2"),
        ("onset,label\n0,a\n2500,b\n", "2500.*milliseconds"),
        ("when,label\n1,a\n", "no column 'onset'"),
        ("onset,mood\n1,a\n", "mood.*'label'"),
    ],
)
def test_a_bad_event_file_is_named(tmp_path, text, message):
    write_text(tmp_path / "a_events.csv", text)
    with pytest.raises(InputError, match=rf"a_events\.csv.*{message}"):
        read(recording_at(tmp_path / "a.edf"))
