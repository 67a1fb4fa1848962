import datetime
import struct

import mne
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.errors import InputError
from jaxeeg.io.formats import companions, is_signal_file, read_file
from jaxeeg.io.formats.mne_objects import epochs_array, from_epochs, from_raw
from jaxeeg.io.recording import Event
from tests.io.formats.writers import noise, write_brainvision, write_nihon
from tests.miniatures.containers import write_cnt, write_egi, write_gdf

NAMES = ("Fz", "Cz", "Pz")
SIGNAL = noise(3, 1000)


def make_raw(first_samp=0):
    trigger = np.zeros(1000)
    trigger[500] = 3
    info = mne.create_info(["FZ", "Cz", "Pz", "VEOG", "STI 014"], 250, ["eeg"] * 4 + ["stim"])
    info["bads"] = ["Pz"]
    return mne.io.RawArray(np.vstack([SIGNAL * 1e-6, SIGNAL[0], trigger]), info, first_samp, verbose="error")


@given(
    dtype=st.sampled_from(["<f4", "<i2", "<i4"]),
    vectorized=st.booleans(),
    unit=st.sampled_from(["µV", "mV", "nV"]),
    start=st.integers(0, 999),
)
def test_brainvision_matches_mne(tmp_path_factory, dtype, vectorized, unit, start):
    path = tmp_path_factory.mktemp("vhdr") / "a.vhdr"
    write_brainvision(path, NAMES, SIGNAL, dtype=dtype, unit=unit, vectorized=vectorized)
    expected = mne.io.read_raw_brainvision(path, verbose="error").get_data(start=start) * 1e6
    np.testing.assert_allclose(read_file(path).read_samples(start, 1000), expected, rtol=1e-5)


def test_brainvision_markers_and_segments(tmp_path):
    markers = ["New Segment,,1,1,0", "Stimulus,S  1,251,1,0", "New Segment,,501,1,0", "Comment,a\\1b,751,125,0"]
    recording = read_file(write_brainvision(tmp_path / "a.vhdr", NAMES, SIGNAL, markers=markers))
    assert recording.events == (Event(1, 0, "Stimulus/S  1"), Event(3, 0.5, "Comment/a,b"))
    assert recording.gaps == ((500, 500),)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_renamed_and_resaved_brainvision_set_reads_its_own_samples(tmp_path, encoding):
    header = write_brainvision(tmp_path / "old.vhdr", NAMES, SIGNAL).read_text(encoding="utf-8")
    (tmp_path / "old.eeg").rename(tmp_path / "new.eeg")
    write_brainvision(tmp_path / "old.vhdr", NAMES, -SIGNAL)
    (tmp_path / "new.vhdr").write_text(header, encoding=encoding, newline="\r\n")
    np.testing.assert_allclose(read_file(tmp_path / "new.vhdr").data, SIGNAL, atol=1e-4)
    assert tmp_path / "new.eeg" in companions(tmp_path / "new.vhdr")


def eeglab(data, **fields):
    events = np.array([("go", 251.0, 0.0), ("boundary", 500.5, 9.0), (7, 751.0, 125.0)], "O,O,O")
    events.dtype.names = ("type", "latency", "duration")
    places = np.array([(name,) for name in NAMES], [("labels", "O")])
    return {"data": data, "srate": 250.0, "nbchan": 3, "pnts": 1000, "event": events, "chanlocs": places, **fields}


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize("name", ["inline.set", "split.set", "struct.mat"])
def test_eeglab(tmp_path, name, nested):
    (tmp_path / "split.fdt").write_bytes(SIGNAL.T.astype("<f4").tobytes())
    fields = eeglab("before_renaming.fdt" if name == "split.set" else SIGNAL)
    scipy.io.savemat(tmp_path / name, {"EEG": fields} if nested else fields, appendmat=False)
    recording = read_file(tmp_path / name)
    assert (recording.channels, recording.sfreq, recording.gaps) == (NAMES, 250, ((500, 500),))
    assert recording.events == (Event(1, 0, "go"), Event(3, 0.5, "7"))
    np.testing.assert_allclose(recording.read_samples(10, 900), SIGNAL[:, 10:900], atol=1e-4)


def test_eeglab_epochs_lie_end_to_end(tmp_path):
    trials = np.stack(np.split(SIGNAL, 4, axis=1), axis=2)
    scipy.io.savemat(tmp_path / "a.set", eeglab(trials, trials=4, pnts=250), appendmat=False)
    recording = read_file(tmp_path / "a.set")
    assert recording.gaps == ((250, 250), (500, 500), (750, 750))
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-4)


def test_eeglab_without_its_data_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.set", eeglab("a.fdt"), appendmat=False)
    with pytest.raises(InputError, match=r"a\.set keeps its signal in a\.fdt, which is missing"):
        read_file(tmp_path / "a.set")


def test_fieldtrip_trials_of_unequal_length(tmp_path):
    trials = np.empty(2, object)
    trials[:] = [SIGNAL[:, :300], SIGNAL[:, 300:]]
    scipy.io.savemat(tmp_path / "a.mat", {"ft": {"trial": trials, "label": np.array(NAMES, object), "fsample": 250}})
    recording = read_file(tmp_path / "a.mat")
    assert (recording.channels, recording.gaps) == (NAMES, ((300, 300),))
    np.testing.assert_allclose(recording.read_samples(290, 310), SIGNAL[:, 290:310], atol=1e-4)


@given(width=st.sampled_from([2, 4]), stated=st.sampled_from([1000, 0, 500, 2000]), seed=st.integers(0, 99))
def test_neuroscan_sample_width_comes_from_the_samples(tmp_path_factory, width, stated, seed):
    signal = noise(3, 1000, seed)
    path = write_cnt(tmp_path_factory.mktemp("cnt") / "a.cnt", signal, 250, NAMES, width)
    content = bytearray(path.read_bytes())
    struct.pack_into("<i", content, 864, stated)
    path.write_bytes(content)
    recording = read_file(path)
    np.testing.assert_allclose(recording.data, signal, atol=0.03)
    assert bool(recording.warnings) == (stated not in (0, 1000))


def test_neuroscan_matches_mne(tmp_path):
    path = write_cnt(tmp_path / "a.cnt", noise(12, 1000), 250, [*NAMES, *(f"P{n}" for n in range(1, 10))])
    event = struct.pack("<HBBI", 42, 0, 0, 900 + 75 * 12 + 251 * 48).ljust(19, b"\0")
    path.write_bytes(path.read_bytes()[:-9] + struct.pack("<Bii", 2, 19, 0) + event)
    raw, recording = mne.io.read_raw_cnt(path, verbose="error"), read_file(path)
    np.testing.assert_allclose(recording.data, raw.get_data() * 1e6, rtol=1e-5)
    assert recording.events == (Event(raw.annotations.onset[0], 0, "42"),)


@pytest.mark.parametrize(("unit", "factor"), [(b"uV", 1), (b"mV", 1e3), (b"\xb5V", 1)])
def test_gdf_units_and_events(tmp_path, unit, factor):
    path = write_gdf(tmp_path / "a.gdf", SIGNAL, 250, NAMES, [(250, 769)])
    path.write_bytes(path.read_bytes().replace(b"uV      ", unit.ljust(8)))
    recording = read_file(path)
    np.testing.assert_allclose(recording.data / factor, SIGNAL, atol=0.05)
    assert [(event.onset, event.name) for event in recording.events] == [(1, "769")]


def test_egi_names_its_last_row_cz(tmp_path):
    write_egi(tmp_path / "a.raw", noise(129, 100), 500)
    recording = read_file(tmp_path / "a.raw")
    assert (recording.channels[0], recording.channels[-1], len(recording.channels)) == ("E1", "Cz", 129)
    np.testing.assert_allclose(recording.data, noise(129, 100), atol=1e-3)


def test_egi_mff(tmp_path, capfd):
    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    samples = BinWriter(sampling_rate=250, data_type="EEG")
    samples.add_block(noise(33, 500).astype(np.float32))
    writer = Writer(str(tmp_path / "a.mff"))
    writer.addxml("fileInfo", recordTime=datetime.datetime(2020, 1, 1, microsecond=1, tzinfo=datetime.UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(samples)
    writer.write()
    recording = read_file(tmp_path / "a.mff")
    np.testing.assert_allclose(recording.data, noise(33, 500), atol=1e-3)
    assert recording.channels[-1] == "Cz" and capfd.readouterr() == ("", "")
    assert tmp_path / "a.mff" / "signal1.bin" in companions(tmp_path / "a.mff")


def test_nihon_kohden_keeps_the_midline_and_marks_its_blocks(tmp_path):
    signal = noise(4, 1000)
    recording = read_file(write_nihon(tmp_path / "a.EEG", [0, 16, 17, 18], [signal[:, :400], signal[:, 400:]]))
    assert (recording.channels, recording.gaps) == (("Fp1", *NAMES), ((400, 400),))
    np.testing.assert_allclose(recording.data, signal, atol=0.1)


@pytest.mark.parametrize("name", ["[a]_raw.fif", "[a].fif.gz"])
def test_fif_with_its_file_of_events_prints_nothing(tmp_path, capfd, recwarn, name):
    make_raw(first_samp=100).save(tmp_path / name, verbose="error")
    mne.write_events(tmp_path / "[a]-eve.fif", np.array([[350, 0, 2], [600, 0, 3]]), verbose="error")
    recording = read_file(tmp_path / name)
    assert recording.events == (Event(1, 0, "2"), Event(2, 0, "3"))
    assert (recording.channels, recording.bad_channels) == (NAMES, ("Pz",))
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-3)
    assert companions(tmp_path / name) == (tmp_path / "[a]-eve.fif",)
    assert (capfd.readouterr(), recwarn.list) == (("", ""), [])


def test_a_split_fif_is_one_recording(tmp_path):
    raw = mne.io.RawArray(noise(3, 150_000) * 1e-6, mne.create_info(list(NAMES), 250, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", split_size="2MB", verbose="error")
    raw.crop(0, 4).save(tmp_path / "b.fif", verbose="error")
    raw.save(tmp_path / "b-1.fif", verbose="error")
    assert sorted(file.name for file in tmp_path.iterdir() if is_signal_file(file)) == ["a_raw.fif", "b-1.fif", "b.fif"]
    assert companions(tmp_path / "a_raw.fif") == (tmp_path / "a_raw-1.fif",)
    assert read_file(tmp_path / "a_raw.fif").n_samples == 150_000


def test_raw_keeps_its_seams_and_annotations():
    raw = mne.concatenate_raws([make_raw(100), make_raw()], verbose="error")
    raw.annotations.append(raw.first_time + 1, 0.5, "cue")
    recording = from_raw(raw)
    assert recording.gaps == ((1000, 1000),)
    assert recording.events == (Event(1, 0.5, "cue"), Event(2, 0, "3"), Event(6, 0, "3"))
    assert recording.ignored_channels == ("VEOG", "STI 014")


def test_epochs(tmp_path):
    events = np.array([[0, 0, 1], [500, 0, 2]])
    epochs = mne.Epochs(make_raw(), events, {"left": 1, "right": 2}, 0, 0.996, baseline=None, verbose="error")
    recording = from_epochs(epochs)
    assert (recording.events, recording.gaps) == ((Event(0, 1, "left"), Event(1, 1, "right")), ((250, 250),))
    trials, channels, positions, sfreq = epochs_array(epochs)
    good = SIGNAL * [[1], [1], [0]]
    np.testing.assert_allclose(trials, [good[:, :250], good[:, 500:750]], atol=1e-3)
    assert (channels, positions.shape, sfreq, trials.dtype) == (NAMES, (3, 2, 3), 250, np.float32)
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    assert read_file(tmp_path / "a-epo.fif").events == recording.events
