import gzip
import os
import sys

import mne
import numpy as np
import pytest
import scipy.io

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats import companions, is_recording_folder, is_signal_file, read_file
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Event
from tests.io.formats import maker_writers as makers
from tests.io.formats.writers import noise, write_brainvision, write_edf

NAMES = ("Fz", "Cz", "Pz")
SIGNAL = np.round(noise(3, 1000) * 4) / 4
PARTS = [(0, SIGNAL[:, :400]), (500, SIGNAL[:, 400:])]
PAUSED = np.insert(SIGNAL, [400] * 100, np.nan, axis=1)


def write_neuralynx(path):
    for row, name in enumerate(NAMES):
        file = path.with_name(f"CSC{row + 9}.ncs")
        makers.write_neuralynx(file, name, [(0, SIGNAL[row, :512]), (512, SIGNAL[row, 512:])])


def write_ahdr(path):
    header = write_brainvision(path.with_suffix(".vhdr"), NAMES, np.vstack([SIGNAL, SIGNAL[0]]))
    header.with_suffix(".vmrk").rename(path.with_suffix(".amrk"))
    header.rename(path).write_bytes(path.read_bytes().replace(b".vmrk", b".amrk"))


# The main file, how to write it, and its companions. The first of these files holds samples.
FORMATS = {
    "a.rec": (lambda path: write_edf(path, NAMES, SIGNAL), ["a.rec"]),
    "a.data": (lambda path: makers.write_nicolet(path, NAMES, SIGNAL), ["a.data", "a.head"]),
    "a.nedf": (lambda path: makers.write_nedf(path, NAMES, SIGNAL), ["a.nedf"]),
    "a.dat": (lambda path: makers.write_curry(path, NAMES, SIGNAL), ["a.dat", "a.dap", "a.rs3"]),
    "a.cdt": (lambda path: makers.write_curry(path, NAMES, SIGNAL), ["a.cdt", "a.cdt.dpa"]),
    "a.lay": (lambda path: makers.write_persyst(path, NAMES, SIGNAL), ["a.dat", "a.lay"]),
    "a.ns2": (lambda path: makers.write_nsx(path, NAMES, [(7, SIGNAL)]), ["a.ns2"]),
    "a.gdf": (lambda path: makers.write_gdf_2(path, NAMES, SIGNAL, types=[3] * 3), ["a.gdf"]),
    "a.ahdr": (write_ahdr, ["a.eeg", "a.ahdr", "a.amrk"]),
    "CSC9.ncs": (write_neuralynx, ["CSC10.ncs", "CSC9.ncs", "CSC11.ncs"]),
}


def assert_signal(recording, expected):
    np.testing.assert_allclose(recording.data, expected, atol=0.03)
    for start, stop in [(4, 9), (397, 603), (expected.shape[1] - 1, expected.shape[1])]:
        np.testing.assert_array_equal(recording.read_samples(start, stop), recording.data[:, start:stop])


@pytest.mark.parametrize("name", FORMATS)
def test_a_recording_is_found_once_with_its_own_files(tmp_path, name):
    write, files = FORMATS[name]
    write(tmp_path / name)
    for stranger in ("a.fdt", "a.evt", "a.log", "a.info"):
        (tmp_path / stranger).write_text("x")
    assert [file.name for file in tmp_path.iterdir() if is_signal_file(file)] == [name]
    assert {name, *(file.name for file in companions(tmp_path / name))} == set(files)
    recording = read_file(tmp_path / name)
    assert (recording.channels, recording.sfreq, recording.gaps, recording.warnings) == (NAMES, 250, (), ())
    assert_signal(recording, SIGNAL)


@pytest.mark.parametrize("name", FORMATS)
def test_cut_samples_are_refused(tmp_path, name):
    write, (samples, *_) = FORMATS[name]
    write(tmp_path / name)
    os.truncate(tmp_path / samples, (tmp_path / samples).stat().st_size - 101)
    with pytest.raises(InputError, match=f"{samples} is truncated"):
        read_file(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "lost"),
    [("a.data", ".head"), ("a.dat", ".dap"), ("a.dat", ".rs3"), ("a.cdt", ".cdt.dpa"), ("a.lay", ".dat")],
)
def test_a_missing_companion_is_named(tmp_path, name, lost):
    FORMATS[name][0](tmp_path / name)
    (tmp_path / f"a{lost}").unlink()
    with pytest.raises(InputError, match=rf"{name} .*\{lost}"):
        read_file(tmp_path / name)


@pytest.mark.parametrize("name", ["a.rec", "a.dat", "a.data", "a.lay"])
def test_another_file_with_such_a_suffix_is_no_recording(tmp_path, name):
    (tmp_path / name).write_text("0,12.5,13.5,6\n")
    assert not is_signal_file(tmp_path / name)
    with pytest.raises(InputError, match=f"{name} (has n|does not start)"):
        read_file(tmp_path / name)


def test_an_asc_table_is_read_only_when_named(tmp_path):
    np.savetxt(tmp_path / "a.asc", SIGNAL.T, "%.2f", "\t", header="\t".join(NAMES), comments="")
    assert not is_signal_file(tmp_path / "a.asc")
    assert_signal(read_file(tmp_path / "a.asc", ReadOptions(sfreq=250)), SIGNAL)


def test_companions_of_easy_and_eeglab_files(tmp_path):
    for name in ("a.easy", "a.info", "a.dat", "b.dat", "old.fdt"):
        (tmp_path / name).write_text("1")
    for name, data in {"a.set": SIGNAL, "b.set": "b.dat", "c.set": "old.fdt"}.items():
        scipy.io.savemat(tmp_path / name, {"EEG": {"data": data, "srate": 250}}, appendmat=False)
    found = [[file.name for file in companions(tmp_path / name)] for name in ("a.easy", "a.set", "b.set", "c.set")]
    assert found == [["a.info"], [], ["b.dat"], ["old.fdt"]]


@pytest.mark.parametrize(("motion", "stimulator"), [(0, False), (3, False), (3, True)])
def test_nedf_matches_mne(tmp_path, motion, stimulator):
    signal = SIGNAL[:, :998]  # the last block is incomplete
    path = makers.write_nedf(
        tmp_path / "a.nedf", NAMES, signal, triggers=[(250, 7)], motion=motion, stimulator=stimulator
    )
    recording = read_file(path)
    assert_signal(recording, signal)
    assert recording.events == (Event(1, 0, "7"),)
    if motion:  # MNE cannot do without
        np.testing.assert_allclose(recording.data, mne.io.read_raw_nedf(path, verbose="error")[:3][0] * 1e6, rtol=1e-6)


@pytest.mark.parametrize("name", ["a.dat", "a.cdt"])
@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("by_channel", [False, True])
def test_curry_layouts(tmp_path, name, text, by_channel):
    labels, places = ("Pz", "FCz", "Fz", "Cz"), (3, 0, 1, 2)
    layout = {"text": text, "by_channel": by_channel, "places": places}
    recording = read_file(makers.write_curry(tmp_path / name, labels, SIGNAL, events=[(250, 4)], **layout))
    assert (recording.channels, recording.events) == (NAMES, (Event(1, 0, "4"),))
    assert_signal(recording, SIGNAL)


def test_curry_epochs_have_their_event_after_the_baseline(tmp_path):
    recording = read_file(makers.write_curry(tmp_path / "a.cdt", NAMES, SIGNAL, trials=2))
    assert (recording.events, recording.gaps) == ((Event(0.2, 0, "7"), Event(2.2, 0, "8")), ((500, 500),))


def test_curry_trigger_codes_lose_the_resting_bits(tmp_path):
    trigger = 65280 + 5 * (np.arange(1000) == 250)
    path = makers.write_curry(tmp_path / "a.cdt", (*NAMES, "Trigger"), np.vstack([SIGNAL, trigger]))
    assert read_file(path).events == (Event(1, 0, "5"),)


def test_cut_curry_events_are_refused(tmp_path):
    path = makers.write_curry(tmp_path / "a.cdt", NAMES, SIGNAL, events=[(250, 4), (500, 5)])
    os.truncate(tmp_path / "a.cdt.cef", 50)
    with pytest.raises(InputError, match=r"a\.cdt\.cef is truncated"):
        read_file(path)


def test_persyst_comments_and_pauses(tmp_path):
    times = ["0=86399", "250=0.001", "500=60"]  # midnight is no pause
    path = makers.write_persyst(tmp_path / "a.lay", NAMES, SIGNAL, comments=["1.0,0.5,0,65543,eyes, open"], times=times)
    recording = read_file(path)
    assert (recording.events, recording.gaps) == ((Event(1, 0.5, "eyes, open"),), ((500, 500),))


def test_eximia_is_in_microvolts(tmp_path):
    counts = np.vstack([np.zeros((4, 1000)), noise(60, 1000) * 10]).round()
    (tmp_path / "a.nxe").write_bytes(counts.T.astype("<i2").tobytes())
    recording = read_file(tmp_path / "a.nxe")
    assert (recording.sfreq, recording.channels[:2]) == (1450, ("Fp1", "Fpz"))
    assert_signal(recording, counts[4:] * 5000 / 65535)


@pytest.mark.parametrize("version", [2, 3])
def test_a_pause_in_nsx_keeps_the_clock(tmp_path, version):
    recording = read_file(makers.write_nsx(tmp_path / "a.ns2", NAMES, PARTS, version=version))
    assert (recording.sfreq, recording.gaps) == (250, ((400, 500),))
    assert_signal(recording, PAUSED)


def test_neuralynx_pauses_events_and_a_second_recording(tmp_path):
    for row, name in enumerate(NAMES):
        records = [(0, SIGNAL[row, :400]), (500, SIGNAL[row, 400:912]), (1012, SIGNAL[row, 912:])]
        makers.write_neuralynx(tmp_path / f"CSC{row}.ncs", name, records)
    makers.write_neuralynx(tmp_path / "CSC0_0001.ncs", "Fz", [(9000, SIGNAL[0, :500])])
    events = [(0, 0, "Starting Recording"), (250, 3, "TTL Input on board 0"), (260, 0, "TTL Input"), (750, 0, "rest")]
    makers.write_neuralynx_events(tmp_path / "Events.nev", events)
    assert sorted(file.name for file in tmp_path.iterdir() if is_signal_file(file)) == ["CSC0.ncs", "CSC0_0001.ncs"]
    recording = read_file(tmp_path / "CSC2.ncs")
    assert (recording.events, recording.gaps) == ((Event(1, 0, "3"), Event(3, 0, "rest")), ((400, 500),))
    assert_signal(recording, PAUSED)


def test_mef_events_stay_in_place_after_a_pause(tmp_path, capfd):
    path = makers.write_mef(tmp_path / "a.mefd", NAMES, PARTS, [(750, "rest")])
    capfd.readouterr()
    recording = read_file(path)
    assert (recording.channels, recording.events, recording.gaps) == (NAMES, (Event(3, 0, "rest"),), ((400, 500),))
    assert_signal(recording, PAUSED)
    assert is_recording_folder(path) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("ending", [".tdat", ".tidx", ".tmet"])
def test_a_cut_mef_file_is_refused(tmp_path, ending):
    file = next(makers.write_mef(tmp_path / "a.mefd", NAMES, PARTS).rglob(f"*{ending}"))
    os.truncate(file, file.stat().st_size - 56)
    with pytest.raises(InputError, match=f"{file.name} is truncated"):
        read_file(tmp_path / "a.mefd")


@pytest.mark.parametrize(("name", "package", "extra"), [("a.cnt", "antio", "ant"), ("a.mefd", "pymef", "mef")])
def test_a_missing_package_names_its_extra(tmp_path, monkeypatch, name, package, extra):
    makers.write_ant(tmp_path / "a.cnt", NAMES, SIGNAL)
    makers.write_mef(tmp_path / "a.mefd", NAMES, PARTS)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf'{name} needs the package {package}.*pip install "\.\[{extra}\]"'):
        read_file(tmp_path / name)


def test_ant_segments_are_seams(tmp_path):
    path = makers.write_ant(tmp_path / "a.cnt", NAMES, SIGNAL)
    (tmp_path / "a.seg").write_text("NumberSegments= 3\n4.5e+004 0.5 300\n4.6e+004 0.5 200\n")
    recording = read_file(path)
    assert (recording.channels, recording.gaps) == (NAMES, ((500, 500), (800, 800)))
    assert recording.warnings == ("a.evt is missing, so events may be lacking.",)
    assert_signal(recording, SIGNAL)
    os.truncate(path, path.stat().st_size - 1)
    with pytest.raises(InputError, match=r"a\.cnt is truncated"):
        read_file(path)


def test_egi_counts_are_scaled_and_a_held_line_is_one_event(tmp_path):
    lines = {b"DIN1": np.arange(1000) == 250, b"rest": np.arange(1000) >= 750}
    recording = read_file(makers.write_simple_binary(tmp_path / "a.raw", SIGNAL, lines=lines))
    assert recording.events == (Event(1, 0, "DIN1"), Event(3, 1, "rest"))
    assert_signal(recording, SIGNAL)


def test_egi_segments_are_named_by_their_category(tmp_path):
    recording = read_file(makers.write_simple_binary(tmp_path / "a.raw", SIGNAL, lines={}, categories=[b"go", b"stop"]))
    assert (recording.events, recording.gaps) == ((Event(0, 2, "go"), Event(2, 2, "stop")), ((500, 500),))
    assert_signal(recording, SIGNAL)


def test_gdf_2_matches_mne_but_an_instant_has_no_duration(tmp_path):
    path = makers.write_gdf_2(tmp_path / "a.gdf", NAMES, SIGNAL, types=[3] * 3, events=[(250, 769, 0), (500, 770, 125)])
    recording, raw = read_file(path), mne.io.read_raw_gdf(path, verbose="error")
    np.testing.assert_allclose(recording.data, raw.get_data() * 1e6, atol=1e-4)
    assert recording.events == (Event(1, 0, "769"), Event(2, 0.5, "770"))
    assert raw.annotations.onset.tolist() == [1, 2]


def test_gdf_2_with_mixed_types_and_rates_and_described_events(tmp_path):
    layout = {"types": [279, 3, 16, 3], "version": "2.51", "descriptions": [b"left", b"right"], "event_rate": 1000}
    signals, events = [*SIGNAL, SIGNAL[0, :40]], [(1000, 2, 500), (2000, 769, 0)]
    recording = read_file(makers.write_gdf_2(tmp_path / "a.gdf", (*NAMES, "ECG"), signals, events=events, **layout))
    assert (recording.sfreq, recording.events) == (250, (Event(1, 0.5, "right"), Event(2, 0, "769")))
    assert_signal(recording, SIGNAL)


def test_brainvision_text_with_a_named_line_for_each_channel(tmp_path):
    path = write_brainvision(tmp_path / "a.vhdr", NAMES, SIGNAL, step=1, vectorized=True)
    path.write_bytes(path.read_bytes().replace(b"=BINARY", b"=ASCII") + b"[ASCII Infos]\nSkipColumns=1\n")
    lines = (" ".join([name, *map(str, row)]).replace(".", ",") for name, row in zip(NAMES, SIGNAL, strict=True))
    (tmp_path / "a.eeg").write_text("\n".join(lines))
    assert_signal(read_file(path), SIGNAL)


def test_the_inputs_of_an_meg_system_are_not_eeg(tmp_path):
    info = mne.create_info(["MLC11", "HLC0011", "UADC001"], 250, ["mag", "misc", "misc"])
    mne.io.RawArray(SIGNAL * 1e-6, info, verbose="error").save(tmp_path / "a_raw.fif", verbose="error")
    with pytest.raises(InputError, match="has no EEG channel"):
        read_file(tmp_path / "a_raw.fif")


def test_which_meg_files_are_recordings(tmp_path):
    for name in ("run.ds/run.res4", "study.ds/a.edf", "bti/c,rfhp0.1Hz", "bti/hs_file"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("x")
    assert [folder.name for folder in tmp_path.iterdir() if is_recording_folder(folder)] == ["run.ds"]
    assert [file.name for file in (tmp_path / "bti").iterdir() if is_signal_file(file)] == ["c,rfhp0.1Hz"]
    with pytest.raises(InputError, match="lacks the file named config"):
        read_file(tmp_path / "bti/c,rfhp0.1Hz")


def test_an_oversized_fif_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    (tmp_path / "a.fif.gz").write_bytes(gzip.compress(bytes(2**24), 1))
    monkeypatch.setattr(limits, "MAX_STREAMED_BYTES", 2**20)
    monkeypatch.delattr(gzip, "open")
    with pytest.raises(InputError, match=r"a\.fif\.gz unpacks to more than"):
        read_file(tmp_path / "a.fif.gz")
