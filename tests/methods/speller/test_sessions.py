import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.recording import Event
from jaxeeg.methods.speller.data.codebook import default_codebook
from jaxeeg.methods.speller.data.crops import crops_of
from jaxeeg.methods.speller.data.scheme import Scheme
from jaxeeg.methods.speller.data.sessions import SpelledTrial, trials_of
from tests.methods.speller.support import SCHEME, SFREQ, events_of, record_of, signal_of, write_session

WHOLE = [(label, [(8 * i + start, 8 * i + start + 2) for start in (1, 3, 5)]) for i, label in enumerate("AB7")]


def found(source, scheme=SCHEME):
    """Each trial's label, with its stages in seconds or else its damage."""
    return [
        (trial.label, trial.damage or [(span.start / SFREQ, span.stop / SFREQ) for span in trial.stages])
        for trial in trials_of(record_of(source), scheme, SFREQ)
    ]


def session(folder, events, **options):
    return write_session(folder / "day.edf", "AB7", events=events, **options)


def test_annotations(tmp_path):
    assert found(session(tmp_path, [*events_of("AB7"), Event(0.5, 0, "blink"), Event(0.6, 0, "101")])) == WHOLE


def test_numbered_triggers_whose_pulses_are_no_durations(tmp_path):
    codes = {"trial/A": 101, "trial/B": 102, "trial/7": 103, "stage1": 201, "stage2": 202, "stage3": 203}
    assert found(session(tmp_path, [Event(e.onset, 0.5, str(codes[e.name])) for e in events_of("AB7")])) == WHOLE


def test_an_event_file_with_a_labs_own_names(tmp_path):
    lines = [f"{event.onset},{event.name.replace('stage1', 'go')}" for event in events_of("AB7")]
    (tmp_path / "day_events.csv").write_text("\n".join(["onset,label", *lines]))
    assert found(session(tmp_path, []), SCHEME.replace(markers={"go": "stage1"})) == WHOLE


def test_a_manifest_with_a_row_for_each_trial(tmp_path):
    session(tmp_path, [])
    rows = ["path,label,onset,duration", "day.edf,A,1,6", "day.edf,B,9,", "day.edf,7,17,6"]
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    assert found(tmp_path / "manifest.csv") == WHOLE


def test_a_manifests_trial_of_another_length_is_not_cut_blindly(tmp_path):
    session(tmp_path, [])
    (tmp_path / "manifest.csv").write_text("path,label,onset,duration\nday.edf,trial,0,8\n")
    assert found(tmp_path / "manifest.csv") == [("", "it lasts 8 s, and trials.stage_seconds = 2 makes 6 s")]


@pytest.mark.parametrize(
    ("lost", "middle"),
    [
        ([4], ("", WHOLE[1][1])),
        ([5], ("B", "stage1 is missing")),
        ([7], ("B", "stage3 is missing")),
        ([4, 5], ("", "stage1 is missing")),
        ([5, 6, 7], ("B", "stage1 is missing")),
    ],
)
def test_lost_markers_leave_the_other_trials_in_place(tmp_path, lost, middle):
    events = [event for i, event in enumerate(events_of("AB7")) if i not in lost]
    assert found(session(tmp_path, events)) == [WHOLE[0], middle, WHOLE[2]]


def test_a_marker_sent_twice_counts_once(tmp_path):
    assert found(session(tmp_path, [*events_of("AB7"), Event(9.1, 0, "stage1"), Event(8.1, 0, "trial/B")])) == WHOLE


def test_a_recording_that_stops_early_has_a_short_stage(tmp_path):
    events = [event._replace(onset=event.onset + 0.5, duration=0) for event in events_of("AB7")]
    trials = found(session(tmp_path, events, signal=signal_of("AB7", 0)[:, : 22 * SFREQ]))
    assert trials[2] == ("7", "stage3 lasts 0.5 s, less than a window of 1 s")


def test_the_other_paradigm_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"day\.edf has the marker 'stage1' at 1 s.*--paradigm tasks"):
        found(session(tmp_path, None), SCHEME.replace(paradigm="direct"))


def test_a_stage_of_the_paper_has_eight_votes_and_no_crop_leaves_it():
    stages = tuple(range(start, start + 1792) for start in (0, 1792, 3584))
    crops = crops_of([SpelledTrial(None, 1, 0.0, "A", stages)], Scheme(codebook=default_codebook()), 256, 30)
    within = crops.examples.starts - 1792 * crops.stages
    assert within[crops.votes].tolist() == list(range(0, 800, 100)) * 3
    assert (within.min(), within.max()) == (0, 780)
