import edfio
import mne
import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.formats import is_signal_file, open_file, read_file

SIGNAL_FILES = {  # and how many EEG channels each has
    "edfio/short_psg.edf": 2,
    "edfio/test_subsecond.edf": 1,
    "gdf/record-[2012.07.06-19.02.16].gdf": 8,
    "mne-bids/tiny_bids/sub-01/ses-eeg/eeg/sub-01_ses-eeg_task-rest_eeg.vhdr": 64,
    "mne-python/brainvision/test.vhdr": 26,
    "mne-python/brainvision/test_old_layout_latin1_software_filter.vhdr": 25,
    "mne-python/edf/duplicate_channel_labels.edf": 2,
    "mne-python/edf/test.bdf": 66,
    "mne-python/edf/test.edf": 136,
    "mne-python/edf/test_bdf_stim_channel.bdf": 3,
    "mne-python/edf/test_uneven_samp.edf": 2,
    "mne-python/egi/test_egi.raw": 256,
    "mne-python/egi/test_egi.txt": 256,
    "pyedflib/test_utf8.edf": 1,
}


def independently(path):
    """The rate, and the leading rows of the file in microvolts."""
    if path.suffix in (".edf", ".bdf"):
        signals = (edfio.read_edf if path.suffix == ".edf" else edfio.read_bdf)(path).signals
        scale = {"V": 1e6}
        return signals[0].sampling_frequency, [each.data * scale.get(each.physical_dimension, 1) for each in signals]
    if path.suffix == ".raw":  # the maker's own text export
        return 250, np.loadtxt(path.with_suffix(".txt"))[1:]
    if path.suffix == ".gdf":  # the same session as FIF, whose values are a million times as large
        fif = path.parents[2] / "ssvep_exoskeleton/subject01" / f"{path.stem}_raw.fif"
        return 256, mne.io.read_raw_fif(fif, verbose="error").get_data()
    read = mne.io.read_raw_egi if path.suffix == ".txt" else mne.io.read_raw
    raw = read(path.with_suffix(".raw") if path.suffix == ".txt" else path, verbose="error")
    return raw.info["sfreq"], raw.get_data() * 1e6


@pytest.mark.parametrize("name", SIGNAL_FILES)
def test_agrees_with_an_independent_reader(real_data, name):
    path = real_data / "formats" / name
    recording, (sfreq, rows) = read_file(path), independently(path)
    assert (recording.sfreq, recording.n_samples, len(recording.channels)) == (sfreq, len(rows[0]), SIGNAL_FILES[name])
    for ours, theirs in zip(recording.data[:64], rows, strict=False):
        if len(theirs) == len(ours):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-4 * theirs.std())
        else:
            assert ours.std() == pytest.approx(theirs.std(), rel=0.05)


def test_no_signal_file_is_left_out(real_data):
    folder = real_data / "formats"
    found = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if is_signal_file(path)}
    assert found == {*SIGNAL_FILES, "edfio/SC4001EC-Hypnogram.edf"}
    with pytest.raises(InputError, match=r"Hypnogram\.edf holds annotations and no signal"):
        read_file(folder / "edfio/SC4001EC-Hypnogram.edf")


@pytest.mark.parametrize(
    "name", ["eegmmidb/S001/S001R04.edf", "formats/edfio/test_subsecond.edf", "formats/pyedflib/test_utf8.edf"]
)
def test_annotations_agree_with_edfio(real_data, name):
    ours, theirs = open_file(real_data / name).events, edfio.read_edf(real_data / name).annotations
    assert sorted((round(event.onset, 6), event.duration, event.name) for event in ours) == sorted(
        (round(note.onset, 6), note.duration or 0, note.text) for note in theirs
    )


def test_muse_jitter_is_no_gap_and_hardly_moves_the_rate(real_data):
    recordings = [read_file(path) for path in (real_data / "muse").rglob("*.csv")]
    assert {(each.gaps, each.channels) for each in recordings} == {((), ("TP9", "AF7", "AF8", "TP10"))}
    assert all(256 <= each.sfreq < 256.03 for each in recordings)  # only some clocks are steady enough to show it
