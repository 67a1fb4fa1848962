import datetime
import struct

import edfio
import mne
import numpy as np
import pytest

from jaxeeg.io.corpora import tasks_of
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry, Event, Mark
from jaxeeg.io.sources.events.event_files import is_event_file
from jaxeeg.io.sources.listing import discover, read
from tests.miniatures.containers import write_text
from tests.miniatures.signals import noise
from tests.miniatures.sleep import START, write_dated_edf, write_sleep_edf

STAGES = ((0, 30, "Sleep stage W"), (30, 30, "Sleep stage 2"), (60, 30, "Sleep stage R"))
PROFUSION = (
    "<CMPStudyConfig><EpochLength>30</EpochLength><ScoredEvents><ScoredEvent><Name>Arousal</Name><Start>40.5</Start>"
    "<Duration>3</Duration></ScoredEvent></ScoredEvents><SleepStages><SleepStage>0</SleepStage>"
    "<SleepStage>2</SleepStage><SleepStage>5</SleepStage></SleepStages></CMPStudyConfig>"
)
NSRR = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<PSGAnnotation><ScoredEvents><ScoredEvent><EventConcept>Recording Start '
    "Time</EventConcept><Start>0</Start><Duration>90</Duration></ScoredEvent><ScoredEvent><EventConcept>Stage 2 sleep|2"
    "</EventConcept><Start>30.0</Start><Duration>60.0</Duration></ScoredEvent></ScoredEvents></PSGAnnotation>"
)
TEMPLE = "# version = csv_v1.0.0\n# duration = 90.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"


def night_at(path, start=START):
    """90 s at 100 Hz."""
    rows = zip(noise(0, 2, 9000).astype(float), ("C3", "C4"), strict=True)
    signals = [edfio.EdfSignal(row, 100, label=label, physical_dimension="uV") for row, label in rows]
    return write_dated_edf(path, signals, start=start)


def listing_of(folder):
    listing = discover(folder, ReadOptions())
    return [entry.name for entry in listing.entries], [name for name, _ in listing.skipped]


def said(recording):
    return " ".join(recording.warnings)


def wfdb(*entries):
    """Each entry is (ticks since the last, code, text)."""
    content = b""
    for step, code, text in entries:
        content += struct.pack("<HhHH", 59 << 10, (step - 1) >> 16, (step - 1) & 0xFFFF, code << 10 | 1)
        content += struct.pack("<H", 63 << 10 | len(text)) + text + b"\0" * (len(text) % 2) if text else b""
    return content + b"\0\0"


@pytest.mark.parametrize(
    ("recording", "labels"),
    [
        ("SC4001E0-PSG.edf", "SC4001EC-Hypnogram.edf"),
        ("ST7011J0-PSG.edf", "ST7011JP-Hypnogram.edf"),
        ("SN001.edf", "SN001_sleepscoring.edf"),
        ("01-02-0001 PSG.edf", "01-02-0001 Base.edf"),
        ("night_eeg.edf", "Night_Annotations.EDF"),
        ("night.edf", "hypnogram_night.edf"),
        ("night.edf", "hypnogram.edf"),
        ("edfs/a/night.edf", "annotations/a/night.edf"),
    ],
)
def test_an_edf_of_annotations_labels_its_recording(tmp_path, recording, labels):
    night_at(tmp_path / recording)
    write_dated_edf(tmp_path / labels, notes=STAGES)
    assert listing_of(tmp_path) == ([recording], [])
    assert read(tmp_path / recording).events == STAGES


def test_labels_of_no_certain_recording_are_named(tmp_path):
    strays = ["SC4002EC-Hypnogram.edf", "hypnogram.edf", "night2-Hypnogram.edf"]
    for name in strays:
        write_dated_edf(tmp_path / name, notes=STAGES)
    recordings = [night_at(tmp_path / name) for name in ("SC4001E0-PSG.edf", "night1-PSG.edf")]
    assert listing_of(tmp_path) == ([path.name for path in recordings], strays)
    assert [read(path).events for path in recordings] == [(), ()]
    assert "hypnogram is missing" in said(read(recordings[0]))


@pytest.mark.parametrize(
    ("start", "spans", "warning"),
    [
        (START + datetime.timedelta(seconds=10), [(10, 30), (40, 30), (70, 20)], "10 s after"),
        (START - datetime.timedelta(seconds=40), [(0, 20), (20, 30)], "cut, by 10 s"),
        (START.replace(year=1985, month=1, day=1, second=10), [(10, 30), (40, 30), (70, 20)], "10 s after"),
        (START.replace(year=2001), [(0, 30), (30, 30), (60, 30)], "on 2001-04-24"),
        (None, [(0, 30), (30, 30), (60, 30)], ""),
        (START + datetime.timedelta(hours=30), [], "none of its annotations fall in the recording"),
    ],
)
def test_annotations_are_placed_by_their_start_time(tmp_path, start, spans, warning):
    write_dated_edf(tmp_path / "a_hypnogram.edf", notes=STAGES, start=start)
    recording = read(night_at(tmp_path / "a.edf"))
    assert [event[:2] for event in recording.events] == spans
    assert warning in said(recording) if warning else not recording.warnings


def test_two_nights_are_one_person_and_the_waking_day_is_left_out(tmp_path):
    entries = discover(write_sleep_edf(tmp_path, people=["SC412"], stages="W2"), ReadOptions()).entries
    assert [(entry.subject, entry.session) for entry in entries] == [("SC412", "1"), ("SC412", "2")]
    assert read(entries[0].path).events == STAGES[:2]  # without the unscored rest of the day
    stages = [(0, 30000, "W"), (30000, 60, "4"), (30060, 30, "?"), (30090, 9000, "W")]
    events = [Event(onset, duration, f"Sleep stage {stage}") for onset, duration, stage in stages]
    trials = tasks_of("sleep-edf")[0].trials(Entry(path="", name="", corpus="", subject=""), events)
    assert [trial[:3] for trial in trials] == [(28200, 1800, "W"), (30000, 60, "N3"), (30090, 1770, "W")]


@pytest.mark.parametrize(
    ("name", "content", "events"),
    [
        ("a.edf.XML", PROFUSION, [*STAGES[:2], (40.5, 3, "Arousal"), STAGES[2]]),
        ("a-nsrr.xml", NSRR, [(30, 60, "Stage 2 sleep|2")]),
        ("a_1.txt", "0\r\n2\r\n5\r\n\r\n", [(0, 30, "0"), (30, 30, "2"), (60, 30, "5")]),
        ("a.csv", "Epoch,Stage\n1,W\n2,N2\n3,REM\n", [(0, 30, "W"), (30, 30, "N2"), (60, 30, "REM")]),
        ("a_hypno.txt", "[Hypnogram]\n" + "W\n" * 9, [(10 * n, 10, "W") for n in range(9)]),
        (
            "a.tse",
            "version = tse_v1.0.0\n\n0.0 10.5 bckg 1.0\n10.5 20 fnsz 1.0\n",
            [(0, 10.5, "bckg"), (10.5, 9.5, "fnsz")],
        ),
        ("a.csv", TEMPLE + "FP1-F7,1.5,4.0,cpsz,1.0\nF7-T3,1.5,4.0,cpsz,1.0\n", [(1.5, 2.5, "cpsz")]),
        ("a.csv_bi", TEMPLE + "TERM,1.5,4.0,seiz,1.0\n", [(1.5, 2.5, "seiz")]),
        ("a-eve.txt", "   300      0   7\n   450      0   8\n", [(3, 0, "7"), (4.5, 0, "8")]),
        ("a_markers.csv", "time,label\n3,go\n", [(3, 0, "go")]),
        (
            "a.txt",
            "RemLogic Event Export\nPatient:\tA\n\nSleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]\n"
            "W\t16:13:30\tSLEEP-S0\t30\n",
            [(30, 30, "SLEEP-S0")],
        ),
        (
            "a.edf.seizures",
            wfdb((0, 22, b"## time resolution: 1000"), (0, 0, b""), (70000, 32, b""), (5000, 33, b"")),
            [(70, 5, "seizure")],
        ),
        ("a.edf.st", wfdb((3000, 22, b"SLEEP-S2 30 S2 C4-A1")), [(30, 30, "SLEEP-S2")]),
    ],
)
def test_each_kind_of_annotation_file_is_read(tmp_path, name, content, events):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    night_at(tmp_path / "a.edf")
    assert listing_of(tmp_path) == (["a.edf"], [])
    assert list(read(tmp_path).events) == events


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a-nsrr.xml", '<!DOCTYPE x [<!ENTITY e "Wake">]>' + PROFUSION, "DOCTYPE"),
        ("a-nsrr.xml", NSRR[:-30], "cannot be read"),
        ("a-nsrr.xml", NSRR.replace("30.0", "soon"), "'soon'"),
        ("a_annotations.xml", "<Other/>", "neither NSRR nor Profusion"),
        ("a_labels.txt", "1\n2\n" * 9, "18 labels without times"),
        ("a_hypnogram.txt", "a drawing of the night\n", "no column"),
        ("a-Hypnogram.edf", "", "no EDF"),
        ("a.edf.seizures", "text", "lacks the end"),
    ],
)
def test_an_annotation_file_that_cannot_be_read_is_named(tmp_path, name, content, reason):
    write_text(tmp_path / name, content)
    night_at(tmp_path / "a.edf")
    recording = read(tmp_path)
    assert recording.events == ()
    assert f"{name} are not used" in said(recording)
    assert reason in said(recording)


@pytest.mark.parametrize(
    ("files", "names"),
    [
        ({"edfs/a_1.txt": "0\n2\n5\n", "edfs/a_2.txt": "0\n1\n5\n"}, ["0", "2", "5"]),
        (
            {"annotations-events-nsrr/a-nsrr.xml": NSRR, "annotations-events-profusion/a-profusion.xml": PROFUSION},
            ["Stage 2 sleep|2"],
        ),
        ({"edfs/a.csv_bi": TEMPLE + "TERM,1,4,seiz,1\n", "edfs/a.csv": TEMPLE + "FP1-F7,1,4,cpsz,1\n"}, ["seiz"]),
    ],
)
def test_of_two_scorings_one_is_used_and_both_are_named(tmp_path, files, names):
    first, second = (write_text(tmp_path / name, text).name for name, text in files.items())
    night_at(tmp_path / "edfs/a.edf")
    recording = read(tmp_path)
    assert [event.name for event in recording.events] == names
    assert f"{first} and {second} both give" in said(recording)


@pytest.mark.parametrize("name", ["a-annot.fif", "a_annotations.csv", "a_annotations.txt"])
@pytest.mark.parametrize(("date", "first_sample"), [(START.replace(tzinfo=datetime.UTC), 700), (None, 0)])
def test_annotations_saved_by_mne(tmp_path, name, date, first_sample):
    info = mne.create_info(["C3", "C4"], 100, "eeg")
    raw = mne.io.RawArray(noise(0, 2, 2000) * 1e-6, info, first_samp=first_sample, verbose="error")
    raw.set_meas_date(date).save(tmp_path / "a_raw.fif", verbose="error")
    raw.set_annotations(mne.Annotations([2.5, 6], [1, 2], ["go", "BAD_x"], ch_names=[[], ["C4"]]))
    raw.annotations.save(tmp_path / name, verbose="error")
    recording = read(tmp_path)
    assert (recording.events, recording.marks) == ((Event(2.5, 1, "go"),), (Mark(6, 2, "BAD_x", ("C4",)),))


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("eeg_with_annotations.csv", "time,C3,C4,label"),
        ("a_labels.csv", "time,left,right,label"),
        ("a.csv", "time,value"),
        ("a.csv", "time,C3,onset,label"),
        ("annotations.csv", "path,onset,duration,label"),
    ],
)
def test_signals_and_manifests_are_no_event_files(tmp_path, name, heading):
    row = ",".join(map(str, np.arange(heading.count(",") + 1)))
    assert not is_event_file(write_text(tmp_path / name, f"{heading}\n{row}\n"))


@pytest.mark.parametrize(
    ("heading", "step"), [("time,E1,label", 0.5), ("onset,duration,EXG Channel 0,label", 1), ("time,left,label", 0.01)]
)
def test_samples_with_labels_are_no_event_file_whatever_their_name(tmp_path, heading, step):
    rows = (",".join([f"{n * step:g}", *"1" * heading.count(",")]) for n in range(9))
    assert not is_event_file(write_text(tmp_path / "a_annotations.csv", "\n".join([heading, *rows])))


def test_a_channel_that_begins_with_zeros_is_no_hypnogram(tmp_path):
    assert not is_event_file(write_text(tmp_path / "a.txt", "0\n" * 3000 + "12.5\n-30.25\n" * 100))


def test_stages_saved_by_numpy_are_whole_numbers(tmp_path):
    np.savetxt(tmp_path / "a_hypnogram.txt", [0, 2, 5])
    assert [event.name for event in read(night_at(tmp_path / "a.edf")).events] == ["0", "2", "5"]


@pytest.mark.parametrize(
    ("owners", "bystanders"),
    [
        ({"a_1.edf": "a_events_1.csv", "a_2.edf": "a_events2.csv"}, ["a.edf"]),
        ({"a.edf": "a.edf_events.csv"}, ["a.rec"]),
        ({"a_eeg.edf": "a_eeg_events.csv", "a.edf": "a_events.csv"}, []),
        ({"a_base.edf": "a_base.csv"}, ["a.edf"]),
        ({"a.edf": "a_events.csv", "A.edf": "A_events.csv"}, []),
    ],
)
def test_an_event_file_goes_to_the_recording_with_the_best_claim(tmp_path, owners, bystanders):
    for name in (*owners, *bystanders):
        night_at(tmp_path / name)
    if len(list(tmp_path.iterdir())) < len(owners):
        pytest.skip("the file system ignores letter case")
    for name, labels in owners.items():
        write_text(tmp_path / labels, f"onset,duration,label\n1,2,{name}\n")
    found = {name: [event.name for event in read(tmp_path / name).events] for name in (*owners, *bystanders)}
    assert found == {name: [name] for name in owners} | {name: [] for name in bystanders}
