"""What a file marks as bad is no class, no labelled window and no pretraining signal."""

import json
import struct

import mne
import numpy as np
import pytest
import scipy.io

import jaxeeg
from jaxeeg.data.settings import Preprocessing
from jaxeeg.errors import InputError
from jaxeeg.io.formats.mne_objects import epochs_array
from tests.data.cut import everywhere, examples_in, missing, raw_of, saved, write_epochs
from tests.io.formats.writers import write_brainvision
from tests.miniatures import containers
from tests.support import CHANNELS, noise, store_of

SIGNAL = noise(4, 5000)  # 20 s at 250 Hz


def names_in(source):
    return {event.name for event in jaxeeg.read(source).events}


def test_a_run_keeps_the_trials_that_mne_keeps_and_counts_the_rest(tmp_path):
    kept = 0
    for person in range(5):
        trials = [(1 + 3 * n, 2, ("left", "right")[n % 2]) for n in range(24)]
        marks = [(1.5 + 3 * n, 0.5, ("BAD_muscle", "bad blink", "Bad")[n % 3]) for n in range(person, person + 16, 2)]
        marks = [(onset + 3 * (n % 2), *rest) for n, (onset, *rest) in enumerate(marks)]
        raw = raw_of(75, trials + marks, seed=person, first_samp=1000)
        events, _ = mne.events_from_annotations(raw, verbose="error")
        kept += len(mne.Epochs(raw, events, tmin=0, tmax=2, baseline=None, preload=True, verbose="error"))
        saved(raw, tmp_path / "eeg" / f"sub-{person}_raw.fif")
    run = jaxeeg.finetune(
        data=tmp_path / "eeg", out=tmp_path / "run", model="spectrum", split="subject:2", report=False
    )
    result = json.loads((run / "result.json").read_text())
    assert (kept, result["windows"], result["bad_windows"], result["classes"]) == (80, 80, 40, ["left", "right"])
    assert sum("40 of 120 windows overlap signal that is marked as bad" in text for text in result["warnings"]) == 1


@pytest.mark.parametrize("sfreq", [160, 250, 256.03])
def test_a_mark_costs_only_the_trial_that_it_lies_on(tmp_path, sfreq):
    notes = [(0.3125 + 2 * n, 2, "ab"[n % 2]) for n in range(8)] + [(4.3125, 2, "BAD_"), (11, 0, "BAD_pop")]
    examples = examples_in(saved(raw_of(18, notes, sfreq), tmp_path / "a_raw.fif"))
    assert examples.trials.tolist() == [0, 1, 3, 4, 6, 7]
    assert np.isfinite(examples.windows(examples.records[0].montage).read(np.arange(6))).all()


@pytest.mark.parametrize("highpass", [0.5, None])
def test_a_marked_artefact_is_no_pretraining_signal_and_does_not_ring(tmp_path, highpass):
    signal = noise(4, 10_000)
    signal[:, 5000:5500] += 20_000
    source = saved(raw_of(40, [(20, 2, "BAD_jump")], signal=signal), tmp_path / "a_raw.fif")
    (record,) = store_of(source, preprocessing=Preprocessing(highpass=highpass)).records
    assert record.place.usable == [[0, 11], [22, 31]]
    assert np.nanmax(np.abs(record.signal())) * record.place.gain < 120
    assert record.place.fault_seconds == {"marked": 8}


def test_a_mark_on_one_channel_costs_that_channel_and_one_on_most_the_window(tmp_path):
    notes = [(2 * n, 2, "ab"[n % 2]) for n in range(4)] + [(2.5, 1, "BAD_pop", ["C4"])]
    notes += [(6.5, 1, "bad", [name]) for name in CHANNELS[:3]]
    source = saved(raw_of(8, notes), tmp_path / "a_raw.fif")
    assert missing(source) == {"C3": [[6.5, 7.5]], "C4": [[2.5, 3.5], [6.5, 7.5]], "O1": [[6.5, 7.5]]}
    assert examples_in(source).trials.tolist() == [0, 1, 2]
    derived = store_of(source, tmp_path / "pairs", Preprocessing(channels=("O2-C4", "O2"))).records[0].signal()
    assert np.isnan(derived[600]).tolist() == [True, False]


def test_a_mark_cannot_be_chosen_as_a_class(tmp_path):
    source = saved(raw_of(8, [(0, 2, "a"), (4, 2, "BAD_muscle")]), tmp_path / "a_raw.fif")
    with pytest.raises(InputError, match=r"names 'BAD_muscle', which .* would mark bad signal"):
        examples_in(source, events={"a": "a", "BAD_muscle": "b"})


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_edf(tmp_path, name):
    notes = [(1, 1, "go"), (4, 2, "BAD_muscle"), (8, 1, "bad_pop@@O1"), (18, 2, "BAD_ACQ_SKIP")]
    source = containers.write_edf(tmp_path / name, SIGNAL, 250, CHANNELS, notes)
    assert missing(source) == everywhere((4, 6), (18, 20)) | {"O1": [[4, 6], [8, 9], [18, 20]]}
    assert names_in(source) == {"go"}


def test_brainvision(tmp_path):
    markers = ["Stimulus,S  1,251,1,0", "Bad Interval,Userdefined,1001,500,0", "Bad Interval,Bad Min-Max,2001,250,3"]
    source = write_brainvision(tmp_path / "a.vhdr", CHANNELS, SIGNAL, markers=[*markers, "Comment,BAD_x,3001,250,0"])
    assert missing(source) == everywhere((4, 6), (12, 13)) | {"O1": [[4, 6], [8, 9], [12, 13]]}
    assert names_in(source) == {"Stimulus/S  1"}


def test_eeglab_epochs_marked_for_rejection(tmp_path):
    causes = np.zeros((4, 6))
    causes[0, 1] = causes[2, 3] = 1
    reject = {"rejmanual": [0, 1, 0, 0, 0, 0], "rejmanualE": causes, "rejthresh": [0, 0, 0, 0, 1, 0], "rejjp": []}
    source = write_epochs(tmp_path / "a.set", reject=reject)
    assert missing(source) == everywhere((3, 6), (12, 15)) | {"O1": [[3, 6], [9, 15]]}
    assert examples_in(source).trials.tolist() == [0, 2, 3, 5]


def test_eeglab_events(tmp_path):
    eeg = containers.eeglab_struct(SIGNAL, 250, CHANNELS)
    events = [
        (251.0, "go", 0.0, "Stimulus"),
        (1001.0, "BAD_x", 500.0, ""),
        (2001.0, "Userdefined", 250.0, "Bad Interval"),
    ]
    eeg["event"] = containers.records(["latency", "type", "duration", "code"], events)
    scipy.io.savemat(source := tmp_path / "a.set", eeg, appendmat=False)
    assert (missing(source), names_in(source)) == (everywhere((4, 6), (8, 9)), {"go"})


def test_fieldtrip_artefacts_count_samples_of_the_original_recording(tmp_path):
    trials = np.empty(2, object)
    trials[:] = np.split(SIGNAL, 2, axis=1)
    kinds = {
        "reject": "complete",
        "eog": {"artifact": [[11001, 11250]]},
        "visual": {"artifact": [[1, 1250], [5e3, 6e3]]},
    }
    data = {"trial": trials, "label": np.array(CHANNELS, object), "fsample": 250, "cfg": {"artfctdef": kinds}}
    source = containers.write_mat(tmp_path / "a.mat", {"data": {**data, "sampleinfo": [[1001, 3500], [10001, 12500]]}})
    assert missing(source) == everywhere((0, 1), (14, 15))


def test_gdf_artefacts_and_rejected_trials(tmp_path):
    events = [(250, 0x0103), (500, 0x8103), (1000, 768), (1000, 1023), (1250, 769), (2000, 768), (3000, 0x8101)]
    source = containers.write_gdf(tmp_path / "a.gdf", SIGNAL, 250, CHANNELS, events)
    assert (missing(source), names_in(source)) == (everywhere((1, 2), (4, 8)), {"768", "769", "33025"})


def test_a_gdf_rejection_without_trial_starts_does_not_cost_the_rest_of_the_file(tmp_path):
    source = containers.write_gdf(tmp_path / "a.gdf", SIGNAL, 250, CHANNELS, [(250, 769), (300, 1023), (2000, 770)])
    assert missing(source) == everywhere((1.2, 1.2))


def test_gdf_artefacts_with_a_channel_and_a_length(tmp_path):
    source = containers.write_gdf(tmp_path / "a.gdf", SIGNAL, 250, CHANNELS, [(250, 0x0105)])
    content = bytearray(source.read_bytes())
    content[-14] = 3
    source.write_bytes(content + struct.pack("<HI", 2, 500))
    assert missing(source) == {"C4": [[1, 3]]}


def test_neuroscan_rejected_blocks_and_pauses(tmp_path):
    source = containers.write_cnt(tmp_path / "a.cnt", SIGNAL, 250, CHANNELS)
    events = [(7, 0, 251), (0, 0xC0, 1001), (0, 0xD0, 1501), (0, 0xE0, 3000), (0, 0xC0, 4501)]
    table = b"".join(struct.pack("<HBBI", code, 0, flag, 1200 + 16 * at) for code, flag, at in events)
    source.write_bytes(source.read_bytes()[:-9] + struct.pack("<Bii", 1, len(table), 0) + table)
    assert (missing(source), names_in(source)) == (everywhere((4, 6), (18, 20)), {"7"})
    assert jaxeeg.read(source).gaps == ((3000, 3000),)


@pytest.mark.parametrize("stem", ["sub-01_task-a_eeg", "night"])
def test_event_files_add_marks_and_leave_those_of_the_recording(tmp_path, stem):
    source = containers.write_edf(
        tmp_path / f"{stem}.edf", SIGNAL, 250, CHANNELS, [(1, 1, "BAD_a"), (15, 1, "BAD_b@@C3")]
    )
    rows = [("onset", "duration", "trial_type", "channel"), (3, 0, "go", "n/a"), (4, 2, "BAD_c", "n/a")]
    rows += [(8, 1, "bad", "O1, O2"), (15, 1, "BAD_b", "n/a")]
    containers.write_rows(tmp_path / f"{stem.removesuffix('_eeg')}_events.tsv", rows)
    both = [[1, 2], [4, 6]]
    assert missing(source) == {"C3": [*both, [15, 16]], "C4": both, "O1": [*both, [8, 9]], "O2": [*both, [8, 9]]}
    assert names_in(source) == {"go"}


def test_a_marker_column(tmp_path):
    rows = [(n / 250, *SIGNAL[:, n], "BAD_move" if 250 <= n < 500 else "") for n in range(1000)]
    source = containers.write_rows(tmp_path / "a.csv", [("time", *CHANNELS, "marker"), *rows], ",")
    assert (missing(source), names_in(source)) == (everywhere((1, 2)), set())


def epochs_of(raw, **options):
    events = np.array([[raw.first_samp + 1000 * n + 250, 0, 1 + n % 2] for n in range(4)])
    names = {"good": 1, "bad": 2}
    return mne.Epochs(raw, events, names, -1, 0.996, baseline=None, preload=True, verbose="error", **options)


def test_epochs_that_were_not_rejected_keep_their_marks_and_their_conditions(tmp_path):
    raw = raw_of(20, [(4.5, 1, "BAD_x"), (10, 2, "BAD_between")], first_samp=700)
    source = saved(epochs_of(raw, reject_by_annotation=False).resample(125), tmp_path / "a-epo.fif")
    assert missing(source) == everywhere((2.5, 3.5))
    examples = examples_in(source)
    assert (examples.trials.tolist(), examples.classes) == ([0, 2, 3], ("bad", "good"))


def test_epochs_in_memory_lose_their_bad_channels_but_no_trial(caplog):
    raw = raw_of(20, [(4.5, 1, "BAD_x"), (8.5, 1, "BAD_pop", ["C3"])])
    raw.info["bads"] = ["O2"]
    silent = ~epochs_array(epochs_of(raw, reject_by_annotation=False))[0].any(axis=2)
    assert np.argwhere(silent).tolist() == [[0, 3], [1, 3], [2, 0], [2, 3], [3, 3]]
    assert "1 of the 4 Epochs overlap" in caplog.text
