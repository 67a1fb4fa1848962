import datetime

import edfio
import openpyxl
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.sources.listing import read
from tests.miniatures.containers import write_rows, write_text
from tests.miniatures.signals import noise
from tests.miniatures.sleep import START, write_dated_edf

BOTH = ((2.5, 1.0, "left"), (4.0, 0.5, "right"))


def recording_at(path, start=START):
    signal = edfio.EdfSignal(noise(0, 1, 6000)[0].astype(float), 100, label="Cz", physical_dimension="uV")
    return write_dated_edf(path, [signal], start=start)


def run_with(folder, pairs, name="sub-01_task-a", headings=("trial_type", "value")):
    stem = folder / name.partition("_")[0] / "eeg" / name
    write_rows(
        stem.with_name(f"{name}_events.tsv"),
        [("onset", "duration", *headings), *((n, 0, *p) for n, p in enumerate(pairs))],
    )
    return recording_at(stem.with_name(f"{name}_eeg.edf"))


def names_in(path):
    return [event.name for event in read(path).events]


@pytest.mark.parametrize(
    ("kinds", "values", "expected", "warning"),
    [
        ("S S S", "1 2 1", "1 2 1", "so they are named by `value`"),
        ("S S S S", "8.57 12 8.57 12", "8.57 12 8.57 12", "so they are named by `value`"),
        ("S n/a S note", "1 2 3 n/a", "1 2 3 note", "so they are named by `value`"),
        ("S S S BAD_x", "1 2 boundary 9", "1 2", "so they are named by `value`"),
        ("n/a n/a", "1 2", "1 2", None),
        ("left right", "1 2", "left right", None),
        ("rest rest", "1 1", "rest rest", None),
        ("cue cue key", "1 2 9", "cue cue key", "`value` tells more kinds apart"),
        ("go go go", "0.41 0.52 0.38", "go go go", None),
        ("go go go go go", "1 2 3 4 5", "go go go go go", None),
        ("go n/a stop", "0.41 0.52 0.38", "go event stop", None),
    ],
)
def test_the_column_that_tells_events_apart_names_them(tmp_path, kinds, values, expected, warning):
    recording = read(run_with(tmp_path, zip(kinds.split(), values.split(), strict=True)))
    assert [event.name for event in recording.events] == expected.split()
    assert [warning in text for text in recording.warnings if "named by" in text] == [True] * bool(warning)


@pytest.mark.parametrize("kind", ["event_type", "type"])
def test_other_constant_kinds_give_way_too(tmp_path, kind):
    assert names_in(run_with(tmp_path, [("Markers", "a"), ("Markers", "b")], headings=(kind, "value"))) == ["a", "b"]


def test_a_label_never_gives_way(tmp_path):
    assert names_in(run_with(tmp_path, [("rest", 1), ("rest", 2)], headings=("label", "value"))) == ["rest", "rest"]


@pytest.mark.parametrize(
    ("own", "sibling", "name", "expected"),
    [
        ([("S", 1), ("S", 1)], [("S", 1), ("S", 2)], "sub-02_task-a", ["1", "1"]),
        ([("S", 1), ("S", 1)], [("S", 2)], "sub-01_task-b", ["1", "1"]),
        ([("left", 1), ("left", 2)], [("right", 3)], "sub-02_task-a", ["left", "left"]),
        ([("go", 0.4), ("go", 0.5)], [("go", 0.3), ("go", 0.6), ("go", 0.7)], "sub-02_task-a", ["go", "go"]),
        ([("S", n) for n in range(5)], [("S", 1), ("S", 2)] * 3, "sub-02_task-a", list("01234")),
        ([("S", 1), ("S", 2)], [("rest", 3)], "sub-01_task-rest", ["1", "2"]),
    ],
)
def test_a_run_with_one_condition_is_named_like_its_siblings(tmp_path, own, sibling, name, expected):
    run_with(tmp_path, sibling, name)
    assert names_in(run_with(tmp_path, own)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "Onset (s),Duration (s),Condition\n2.5,1,left\n4,0.5,right\n",
        "Start,End,Label\n2.5,3.5,left\n4,4.5,right\n",
        "Start of the study\n\nBegin [ms];Stop;Class\n2500;3500;left\n4000;4500;right\n",
        "onset_ms,duration_ms,Event Name\n2500,1000,left\n4000,500,right\n",
        "startTime,stopTime,annotation\n2.5,3.5,left\n4,4.5,right\n",
        "start_sample,end_sample,label\n250,350,left\n400,450,right\n",
        "onset (samples),onset (s),offset,label\n1,2.5,3.5,left\n2,4,4.5,right\n",
        "time,duration,label\n00:00:02.5,00:00:01,left\n00:00:04,0.5,right\n",
        "time,end,label\n16:13:02.5,16:13:03.5,left\n16:13:04,16:13:04.5,right\n",
        "onset,duration,label\n1989-04-24 16:13:02.5,1,left\n1989-04-24 16:13:04,0.5,right\n",
        "Date, Time, Recording onset, Duration, Annotation\n1.1.01, 1.02, 2.5, 1, left\n1.1.01, 1.02, 4, .5, right",
    ],
)
def test_headings_as_people_type_them(tmp_path, text):
    write_text(tmp_path / "a_events.csv", text)
    assert read(recording_at(tmp_path / "a.edf")).events == BOTH


def test_a_workbook_of_events(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Cues"], ["Start (ms)", "End (ms)", "Condition"], [2500, 3500, "left"], [4000, 4500, "right"]):
        book.active.append(row)
    book.save(tmp_path / "a_events.xlsx")
    assert read(recording_at(tmp_path / "a.edf")).events == BOTH
    book.active["D2"] = "Path"
    book.save(tmp_path / "a_events.xlsx")
    assert "as a manifest does" in read(tmp_path / "a.edf").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,begin,label\n1,2,a\n", "'start', 'begin' seem to give the same thing"),
        ("onset (ms),duration,label\n1000,2,a\n", "'duration' has no unit"),
        ("onset (frames),label\n1,a\n", "unit of .*frames"),
        ("latency,type\n1,a\n", "may count samples"),
        ("start,end,label\n5,1,a\n", "line 2: the end 1 lies before"),
        ("time,label\n09:00:00,a\n", "09:00:00 could be times of day"),
        ("time,label\n00:00:20,a\n", "00:00:20 could be times of day"),
        ("time,label\n2020-01-01 00:00:20,a\n", "starts at 1989"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    write_text(tmp_path / "a_events.csv", text)
    with pytest.raises(InputError, match=rf"a_events\.csv.*{message}"):
        read(recording_at(tmp_path / "a.edf", datetime.datetime(1989, 4, 24, 0, 0, 10)))


def test_minutes_and_seconds_are_not_taken_for_hours(tmp_path):
    write_text(tmp_path / "a_events.csv", "time,label\n00:30.25,a\n")
    with pytest.raises(InputError, match=r"a_events\.csv.*00:30\.25"):
        read(recording_at(tmp_path / "a.edf"))


@pytest.mark.parametrize(
    ("files", "events", "warning"),
    [
        ({"a_events.csv": "time,label\n1989-04-24T16:13:02+02:00,a\n"}, [(2, 0, "a")], "time zone was ignored"),
        ({"a_events.csv": "onset,offset,label\n2,-50,a\n"}, [(2, 0, "a")], "does not fit as the events' end"),
        (
            {"a_events.csv": "onset,label\n2,a\n", "a_markers.csv": "time,label\n3,b\n"},
            [(2, 0, "a"), (3, 0, "b")],
            "several tables were joined: *events.csv, *markers.csv",
        ),
        ({"a_labels.csv": "subject,onset,label\n1,2,a\n2,3,b\n"}, [], "more than one subject"),
    ],
)
def test_what_was_assumed_or_left_out_is_said(tmp_path, files, events, warning):
    for name, text in files.items():
        write_text(tmp_path / name, text)
    recording = read(recording_at(tmp_path / "a.edf"))
    assert list(recording.events) == events
    assert warning in " ".join(recording.warnings)


def test_remarks_do_not_replace_a_constant_kind(tmp_path):
    rows = [("rest", "blinked"), ("rest", "door opened")]
    assert names_in(run_with(tmp_path, rows, headings=("trial_type", "comment"))) == ["rest", "rest"]


def test_a_row_without_a_name_takes_its_code(tmp_path):
    rows = [("go", 1), ("n/a", 2), ("stop", 3), ("go", 4), ("go", 5)]
    assert names_in(run_with(tmp_path, rows)) == ["go", "2", "stop", "go", "go"]


def test_a_label_for_each_sample_gives_stretches(tmp_path):
    write_rows(tmp_path / "a_labels.csv", [("sample", "label"), *((n, "ab"[n >= 200]) for n in range(500))])
    assert read(recording_at(tmp_path / "a.edf")).events == ((0, 2, "a"), (2, 3, "b"))


def test_times_that_may_follow_the_signal_s_clock_are_refused(tmp_path):
    samples = ((f"{5 + n / 100:.2f}", value) for n, value in enumerate(noise(0, 1, 3000)[0]))
    write_rows(tmp_path / "a.csv", [("time", "Cz"), *samples])
    write_text(tmp_path / "a_events.csv", "time,label\n7,a\n")
    with pytest.raises(InputError, match=r"follow the clock in a\.csv, which starts at 5\."):
        read(tmp_path / "a.csv")
