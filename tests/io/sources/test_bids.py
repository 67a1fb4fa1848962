import json

import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources.listing import discover, read
from tests.miniatures.containers import write_bids_root, write_edf, write_rows, write_text
from tests.miniatures.signals import noise

PLAIN = ReadOptions()


def add(root, subject="01", task="go", labels=("Fz", "Cz", "Pz", "Oz")):
    path = root / f"sub-{subject}" / "ses-1" / "eeg" / f"sub-{subject}_ses-1_task-{task}_run-2_eeg.edf"
    write_bids_root(
        root, "Study", [("participant_id", "Age", "group"), ("sub-01", "n/a", "ill"), ("sub-02", 30, "well")]
    )
    return write_edf(path, noise(path.name, len(labels), 500), 100, labels, [(1.0, None, "S 1")])


def sidecar(path, ending):
    return path.with_name(path.name.replace("eeg.edf", ending))


def test_participants_and_names_become_attributes(tmp_path):
    for dataset in ("one", "two"):
        add(tmp_path / dataset)
    first, second = discover(tmp_path, PLAIN).entries
    assert (first.person, second.person, first.session) == ("one/01", "two/01", "1")
    assert first.attributes == {"group": "ill", "task": "go", "run": "2"}
    assert first.companions == ()


def test_an_unreadable_participants_table_costs_only_its_facts(tmp_path):
    add(tmp_path)
    write_text(tmp_path / "participants.tsv", "who\tage\nsub-01\t3\n")
    listing = discover(tmp_path, PLAIN)
    assert listing.entries[0].attributes == {"task": "go", "run": "2"}
    assert "participants.tsv" in listing.warnings[0]
    add(tmp_path, "03")
    assert "sub-03" in discover(tmp_path, PLAIN).warnings[0]


@pytest.mark.parametrize(("stated", "is_cut"), [(5.9, False), (3, False), ("n/a", False), (60, True)])
def test_a_recording_shorter_than_its_sidecar_says_may_be_truncated(tmp_path, stated, is_cut):
    path = add(tmp_path)
    write_text(sidecar(path, "eeg.json"), json.dumps({"RecordingDuration": stated}))
    assert read(path).warnings == ("Its _eeg.json gives 60 s, but it lasts 5 s. It may be truncated.",) * is_cut


def test_the_channel_table_gives_types_and_bad_channels(tmp_path):
    path = add(tmp_path)
    rows = [
        ("OZ", "EEG", "bad"),
        ("Fz", "EOG", "good"),
        ("Cz", "n/a", "n/a"),
        ("Pz", "scalp", "good"),
        ("T7", "EEG", ""),
    ]
    write_rows(sidecar(path, "channels.tsv"), [("name", "type", "status"), *rows])
    recording = read(path)
    assert (recording.channels, recording.bad_channels) == (("Cz", "Pz", "Oz"), ("Oz",))
    assert recording.ignored_channels == ("Fz",)
    assert any("not used: scalp" in warning for warning in recording.warnings)
    assert any("lacks: T7" in warning for warning in recording.warnings)


def test_the_nearest_event_table_applies_and_replaces_the_triggers(tmp_path):
    own, inheriting, other = add(tmp_path), add(tmp_path, "02"), add(tmp_path, task="rest")
    write_rows(tmp_path / "task-go_events.tsv", [("onset", "duration", "trial_type"), (1, 0, "shared")])
    write_rows(sidecar(own, "events.tsv"), [("onset", "duration", "trial_type"), (1, 0, "own")])
    assert [[event.name for event in read(path).events] for path in (own, inheriting, other)] == [
        ["own"],
        ["shared"],
        ["S 1"],
    ]
    assert discover(tmp_path, PLAIN).skipped == ()


def test_json_sidecars_are_merged_from_the_top_down(tmp_path):
    path = add(tmp_path)
    write_text(tmp_path / "task-go_eeg.json", '\ufeff{"SamplingFrequency": 250}')
    write_text(sidecar(path, "eeg.json"), '{"TaskName": "go"}')
    assert any("250 Hz" in warning for warning in read(path).warnings)
    write_text(sidecar(path, "eeg.json"), '{"SamplingFrequency": 100}')
    assert read(path).warnings == ()
    write_text(sidecar(path, "eeg.json"), '{"SamplingFrequency": ')
    with pytest.raises(InputError, match=r"_eeg\.json is not valid JSON"):
        read(path)


@pytest.mark.parametrize("system", ["CapTrak", "EEGLAB"])
def test_electrodes_place_channels_whatever_the_axes_and_unit(tmp_path, system):
    labels, places = ["s1", "s2", "s3"], positions_of(["Fp1", "C4", "O1"])[:, 0]
    path = add(tmp_path, labels=labels)
    stored = 1000 * (places if system == "CapTrak" else places[:, [1, 0, 2]] * [1, -1, 1])
    rows = [("name", *"xyz"), *((label, *point) for label, point in zip(labels, stored, strict=True))]
    stem = f"sub-01_ses-1_space-{system}"
    write_rows(path.with_name(f"{stem}_electrodes.tsv"), [*rows, ("ECG", "n/a", "n/a", "n/a")])
    write_text(path.with_name(f"{stem}_coordsystem.json"), json.dumps({"EEGCoordinateSystem": system}))
    np.testing.assert_allclose(read(path).positions[:, 0], places, atol=1e-6)


def test_derivatives_and_other_modalities_are_skipped_unless_asked_for(tmp_path):
    add(tmp_path)
    add(tmp_path / "derivatives" / "clean")
    write_text(tmp_path / "sourcedata" / "first.edf", "")
    write_text(tmp_path / "sub-01" / "ses-1" / "meg" / "sub-01_ses-1_task-go_meg.fif", "")
    listing = discover(tmp_path, PLAIN)
    assert len(listing.entries) == 1
    assert [name.split("/")[0] for name, _ in listing.skipped] == ["derivatives", "sourcedata", "sub-01"]
    assert len(discover(tmp_path / "derivatives", PLAIN).entries) == 1


def test_a_real_data_set(real_data):
    folder = real_data / "formats" / "mne-bids" / "tiny_bids"
    (entry,) = discover(folder, PLAIN).entries
    recording = read(folder)
    assert entry.attributes == {"age": "29", "sex": "F", "hand": "A", "task": "rest"}
    assert recording.ignored_channels == ("ECG", "HEOG", "VEOG", "GSR", "Temperature")
    assert [event.name for event in recording.events] == ["start_experiment", "show_stimulus"]
    np.testing.assert_allclose(recording.positions[0, 0], [-0.0374, 0.1110, 0.0499], atol=1e-4)
