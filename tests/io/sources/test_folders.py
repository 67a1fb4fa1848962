"""Every file in a folder that could be a recording is read, or named with the reason why it is not."""

import json
import os

import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.folders import names_like
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources.listing import discover, read
from tests.miniatures.containers import write_brainvision, write_edf, write_text
from tests.miniatures.signals import noise

PLAIN = ReadOptions()
LABELS = ["C3", "C4"]


def recording_at(path):
    return write_edf(path, noise(path.name, 2, 1000), 100, LABELS)


def listed(folder):
    listing = discover(folder, PLAIN)
    return [entry.name for entry in listing.entries], dict(listing.skipped)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("night.trc", "Micromed"),
        ("night.E", "Nicolet"),
        ("all.zip", "unpack"),
        ("night.edf.gz", "unpack"),
        ("s01.pkl", "pickled"),
        ("night.h5", "NPZ"),
        ("night.fdt", "main file is missing"),
        ("night.edf.part", "did not finish"),
        ("night.xyzzy", "no known EEG format"),
        ("night", "no known EEG format"),
        ("night.dat", "no known EEG format"),
        ("night-ave.fif", "neither raw data nor epochs"),
        ("night_events.csv", "no recording beside it"),
        ("night_stim.csv", "list it in a manifest"),
        (".night.edf", "hidden"),
    ],
)
def test_a_file_that_is_not_read_is_named_with_its_reason(tmp_path, name, reason):
    recording_at(tmp_path / "day.edf")
    write_text(tmp_path / name, "a,b\n1,2\n")
    recordings, skipped = listed(tmp_path)
    assert recordings == ["day.edf"]
    assert list(skipped) == [name]
    assert reason in skipped[name]


def test_what_cannot_be_a_recording_goes_unmentioned(tmp_path):
    recording_at(tmp_path / "day.edf")
    for name in "README.md", "LICENSE", "plot.PNG", "run.py", "day.json", "._day.edf", ".DS_Store", ".git/a.edf":
        write_text(tmp_path / name, "1\n")
    assert listed(tmp_path) == (["day.edf"], {})


def test_a_description_with_room_for_a_signal_and_a_hidden_folder_are_named(tmp_path):
    write_text(tmp_path / "crown.json", json.dumps([[1.5] * 8] * 10_000))
    recording_at(tmp_path / ".old" / "day.edf")
    assert set(listed(tmp_path)[1]) == {"crown.json", ".old"}


def test_files_that_share_a_stem_are_each_read_with_a_warning(tmp_path):
    recording_at(tmp_path / "sub-01.edf")
    write_brainvision(tmp_path / "sub-01.vhdr", noise("other", 2, 1000), 100, LABELS)
    write_text(tmp_path / "sub-01.trc", "1\n")
    listing = discover(tmp_path, PLAIN)
    assert [entry.name for entry in listing.entries] == ["sub-01.edf", "sub-01.vhdr"]
    assert [name for name, _ in listing.skipped] == ["sub-01.trc"]
    (warning,) = listing.warnings
    assert "sub-01.edf and sub-01.vhdr" in warning


def test_a_nihon_kohden_file_is_no_part_of_a_brainvision_recording_of_its_name(tmp_path):
    header = write_brainvision(tmp_path / "a.vhdr", noise("a", 2, 1000), 100, LABELS)
    header.write_text(header.read_text().replace("=a.eeg", "=a.bin"))
    (tmp_path / "a.eeg").rename(tmp_path / "a.bin")
    (tmp_path / "a.eeg").write_bytes(b"EEG-1100A V01.00" + bytes(100))
    assert listed(tmp_path) == (["a.eeg", "a.vhdr"], {})


def test_reading_a_folder_from_python_tells_what_was_passed_over(tmp_path):
    write_text(tmp_path / "night.trc", "1\n")
    with pytest.raises(InputError, match=r"0 recordings.*night\.trc \(Micromed"):
        read(tmp_path)
    recording_at(tmp_path / "day.edf")
    assert any("night.trc" in warning for warning in read(tmp_path).warnings)


OTHER_MODALITIES = (
    "sub-01/nirs/sub-01_optodes.tsv",
    "sub-01/perf/sub-01_aslcontext.tsv",
    "sub-01/pet/sub-01_recording-manual_blood.tsv",
    "sub-01/ses-1/motion/sub-01_ses-1_task-go_tracksys-imu_motion.tsv",
    "sub-01/beh/sub-01_task-go_beh.tsv",
    "sub-01/eeg/sub-01_task-go_recording-eye1_physio.tsv.gz",
)


@pytest.mark.parametrize("is_declared", [True, False])
def test_bids_tables_of_other_modalities_are_named_but_need_no_warning(tmp_path, is_declared):
    recording_at(tmp_path / "sub-01/eeg/sub-01_task-go_eeg.edf")
    for name in OTHER_MODALITIES + (("dataset_description.json",) if is_declared else ()):
        write_text(tmp_path / name, "{}")
    listing = discover(tmp_path, PLAIN)
    assert len(listing.entries) == 1
    assert {name for name, _ in listing.skipped} == set(OTHER_MODALITIES)
    assert listing.passed_over(tmp_path) == []


def test_a_table_that_bids_does_not_know_is_a_recording_only_by_its_name_or_among_source_data(tmp_path):
    tables = "sub-01/eeg/sub-01_impedances.tsv", "sub-01/eeg/sub-01_task-go_eeg.tsv", "sourcedata/raw.tsv"
    for name in ("dataset_description.json", *tables):
        write_text(tmp_path / name, "{}")
    recordings, skipped = listed(tmp_path)
    assert recordings == [tables[1]]
    assert "a table in a BIDS data set" in skipped[tables[0]]
    assert listed(tmp_path / "sourcedata")[0] == ["raw.tsv"]


def test_a_folder_is_listed_again_only_when_it_changed(tmp_path, monkeypatch):
    (tmp_path / "a.fdt").touch()
    os.utime(tmp_path, (0, 0))
    assert names_like(tmp_path, "*.fdt") == ("a.fdt",)
    with monkeypatch.context() as patch:
        patch.delattr(os, "listdir")
        assert names_like(tmp_path, "*.fdt") == ("a.fdt",)
    (tmp_path / "b.fdt").touch()
    assert names_like(tmp_path, "*.fdt") == ("a.fdt", "b.fdt")
