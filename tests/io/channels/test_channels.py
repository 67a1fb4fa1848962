import dataclasses
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.errors import InputError
from jaxeeg.io.assemble import assemble
from jaxeeg.io.channels.electrodes import positions_of, template
from jaxeeg.io.channels.names import canonical_name, canonical_names
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import from_array
from tests.io.formats.writers import noise

NOT_EEG = [
    *("EOG-left", "VEOGu", "HEO", "EEG ROC-REF", "EEG EKG1-REF", "ECG ECG", "EMG submental", "EEG X1:ECG-Pz", "Erbs"),
    *("Status", "STI 014", "Trigger", "Marker0", "EEG.Counter", "COUNTER", "Sample Index", "TIME_STAMP_s", "OrbOcc"),
    *("CQ.Cz", "CQ_AF3", "EQ.Fz", "HSI_TP9", "Delta_TP9", "POW.Cz.Theta", "EEG.RawCq", "HeadBandOn", "EXG1"),
    *("MOT.AccX", "Gyro_X", "Accel Channel 0", "Right AUX", "label", "Class", "EEG A2-A1", "PHOTIC-REF", "PULSE RATE"),
]


def assembled(labels, *, options=None, kinds=None, bad=(), **facts):
    raw_file = from_array(Path("a.edf"), noise(len(labels), 200), sfreq=100, labels=labels, unit="uV")
    raw_file = dataclasses.replace(
        raw_file, kinds=tuple((kinds or {}).get(label, "") for label in labels), bad=tuple(bad)
    )
    return assemble(raw_file, options or ReadOptions(), **facts)


def sockets(count):
    return [f"{'ABCDEFGH'[index // 32]}{index % 32 + 1}" for index in range(count)]


def distance(recording, channel, electrode):
    return np.linalg.norm(recording.positions[recording.channels.index(channel), 0] - template()[electrode])


@given(
    name=st.sampled_from(sorted(template())),
    prefix=st.sampled_from(["", "EEG ", "EEG-", "eeg.", "EEG_", "RAW_", " "]),
    suffix=st.sampled_from(["", ".", "..", "-REF", "-Ref", "-le", "-AVG", "_ref", "-A1A2", " (uV)", "  "]),
    case=st.sampled_from([str, str.upper, str.lower, str.title]),
)
def test_any_spelling_of_an_electrode(name, prefix, suffix, case):
    assert canonical_name(prefix + case(name) + suffix) == name


@given(st.text(max_size=20))
def test_any_label_gives_a_placed_name_or_none(label):
    name = canonical_name(label)
    assert name is None or np.isfinite(positions_of([name])).all()


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("EEG Fp1-CPz", "Fp1"),
        ("EEG T3-LE", "T7"),
        ("t6", "P8"),
        ("C3:M2", "C3"),
        ("FP1-F7", "Fp1-F7"),
        ("EEG T3-T5", "T7-P7"),
        ("T8-P8-1", "T8-P8"),
        ("EEG C3P-REF", None),
        ("CQ.Cz", None),
        ("EEG A2-A1", None),
    ],
)
def test_single_labels(label, name):
    assert canonical_name(label) == name


def test_a_shared_second_electrode_is_a_reference_and_a_chain_is_bipolar():
    assert canonical_names(["EEG P3-Pz", "EEG C3-Pz", "EEG T3-Pz"]) == ["P3", "C3", "T7"]
    assert canonical_names(["C3-A2", "C4-A1", "O1-A2"]) == ["C3", "C4", "O1"]
    assert canonical_names(["C3-A2", "C3-A1"]) == ["C3-A2", "C3-A1"]
    chain = ["A1-T7", "T7-C3", "C3-Cz", "Fz-Cz", "Cz-C4", "C4-T8", "T8-A2"]
    assert canonical_names(chain) == chain


@pytest.mark.parametrize("eeg", [["Fz"], ["left", "right"]])
def test_other_signals_are_never_eeg_whatever_their_type(eeg):
    recording = assembled([*NOT_EEG, *eeg], kinds=dict.fromkeys(NOT_EEG, "EEG"))
    assert (recording.channels, recording.ignored_channels) == (tuple(eeg), tuple(NOT_EEG))


def test_unknown_labels_are_ignored_among_known_ones_and_otherwise_kept():
    recording = assembled(["Fz", "Cz", "Pz", "X1"])
    assert (recording.channels, recording.ignored_channels) == (("Fz", "Cz", "Pz"), ("X1",))
    assert [warning.partition(".")[0] for warning in recording.warnings] == [
        "Ignored because they name no known electrode: X1"
    ]
    recording = assembled(["EEG-Fz", "EEG-0", "EEG-1", "EEG-2", "EEG-3", "Cannula"])
    assert (len(recording.channels), recording.ignored_channels) == (5, ("Cannula",))
    assert "4 channels name no known electrode" in recording.warnings[1]
    assert np.isnan(recording.positions[1:]).all()


def test_two_labels_for_one_electrode_are_not_merged():
    recording = assembled(["T3", "Cz", "EEG T7-REF"])
    np.testing.assert_allclose(recording.data, noise(3, 200)[:2], atol=1e-4)
    assert recording.ignored_channels == ("EEG T7-REF",)
    assert "both resolve to T7" in recording.warnings[0]


def test_keep_orders_the_rows_and_sidecars_mark_them():
    recording = assembled(["FZ", "CZ", "PZ", "OZ"], keep=["Pz", "Fz", "Oz"], kinds={"OZ": "MISC"}, bad=["FZ"])
    assert (recording.channels, recording.bad_channels) == (("Pz", "Fz"), ("Fz",))
    np.testing.assert_allclose(recording.data, noise(4, 200)[[2, 0]], atol=1e-4)
    assert recording.warnings == ("The file lacks the expected channels Oz.",)


def test_given_names_never_replace_the_files_own():
    recording = assembled(["Fz", "Cz"], options=ReadOptions(channels=("O1", "O2")))
    assert recording.channels == ("Fz", "Cz")
    assert "was not used" in recording.warnings[0]


def test_biosemi_sockets_are_not_taken_for_10_20_sites():
    recording = assembled([*sockets(128), "EXG1", "Status"])
    assert recording.channels == tuple(sockets(128))
    assert distance(recording, "A1", "Cz") < 0.025
    assert distance(recording, "C3", "C3") > 0.06
    assert assembled(sockets(64)).channels[::47] == ("Fp1", "Cz")


def test_egi_nets_share_the_head_frame():
    recording = assembled([f"E{number}" for number in range(1, 130)])
    assert recording.channels[-1] == "Cz"
    pairs = {"E22": "Fp1", "E11": "Fz", "E24": "F3", "E122": "F8", "E58": "P7", "E92": "P4", "E70": "O1"}
    distances = [distance(recording, *pair) for pair in pairs.items()]  # the net only comes near the 10-20 sites
    assert np.median(distances) < 0.02
    assert max(distances) < 0.04


def test_a_montage_places_the_rest(tmp_path):
    assert distance(assembled(["E36", "E104"], options=ReadOptions(montage="gsn-hydrocel-129")), "E36", "C3") < 0.03
    (tmp_path / "cap.csv").write_text("Name;X;Y;Z\nleft;-70,5;0;60\nright;70,5;0;60\n")
    recording = assembled(["Left", "Right"], options=ReadOptions(montage=str(tmp_path / "cap.csv")))
    np.testing.assert_allclose(recording.positions[:, 0], [[-0.0705, 0, 0.06], [0.0705, 0, 0.06]])
    with pytest.raises(InputError, match="Did you mean 'biosemi128'"):
        assembled(["a"], options=ReadOptions(montage="biosemi129"))
    with pytest.raises(InputError, match="names none of the channels"):
        assembled(["a"], options=ReadOptions(montage="biosemi128"))


def test_measured_positions_in_another_frame_are_turned_into_the_head_frame():
    names = ["Fp1", "Cz", "T7", "T8", "Oz"]
    turned = {name: 1000 * np.array([y, -x, z]) for name in names for x, y, z in [template()[name]]}
    np.testing.assert_allclose(assembled(names, positions=turned).positions, positions_of(names), atol=1e-6)


def test_positions_are_those_that_mne_gives():
    names = ["Fp1", "Cz", "T8", "Oz", "M1"]
    info = mne.create_info(names, 100, "eeg").set_montage("colin27_1005")
    np.testing.assert_allclose(positions_of(names)[:, 0], [each["loc"][:3] for each in info["chs"]], atol=1e-6)
    np.testing.assert_array_equal(positions_of(["Fp1-Cz"])[0], positions_of(["Fp1", "Cz"])[:, 0])
    assert (np.sign(positions_of(["CB1", "CB2", "T1", "T2"])[:, 0, 0]) == [-1, 1, -1, 1]).all()
